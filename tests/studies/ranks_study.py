"""Run on four ranks: a study whose cases take groups of one, two and four, against the same study on one rank."""

import signal
import sys
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from ranks_halo import check_halos

import hpc_heston as hh
from hpc_heston.solver.timeloop import March
from hpc_heston.studies import fields, rank_groups

folder, rank = Path(sys.argv[1]), MPI.COMM_WORLD.rank
rank_groups._AMPLE, rank_groups._SCANT, fields.STRIP = 2**10, 2**10, 2**9
warnings.simplefilter("ignore", hh.HestonWarning)
job = {
    "model": {"kappa": 2, "theta": 0.09, "sigma": 0.5, "rho": -0.6, "rate": 0.03},
    "option": {"type": "put", "strike": 100, "maturity": 0.5},
    "grid": {"spot_points": 33, "variance_points": 17, "time_steps": 8},
    "output": {"spots": [80, 125], "variances": [0.04, 0.2], "snapshots": [0.25]},
    # The last variant shuts a spot out of its mesh, so its cases fail.
    "study": {"levels": 3, "variants": [{}, {"model.rho": 0.3}, {"grid.spot_max": 120}]},
}

# One rank of one group of two hears a signal. Every rank must stop.
apply = March._apply


def interrupted(march, *event):
    if march.steps == 16 and rank == 1:
        signal.raise_signal(signal.SIGTERM)
    apply(march, *event)


March._apply = interrupted
try:
    hh.study(job, folder / "many.h5", progress=False)
except hh.Stopped:
    March._apply = apply
else:
    raise AssertionError("the study went on")

many = hh.study(job, folder / "many.h5", progress=False)
assert [row["status"] for row in many.rows] == ["ok"] * 6 + ["failed"] * 3
assert [row["ranks"] for row in many.rows[:6]] == [1, 2, 4] * 2, many.table("json")
assert any("resumed_at_step" in many.solution(row).info for row in (1, 4))
if rank == 0:
    one = hh.study(job, folder / "one.h5", progress=False, comm=MPI.COMM_SELF)
    for name in ("l2_error", "max_error", "l2_order", "rate_median"):
        np.testing.assert_allclose(*([row[name] for row in study.rows] for study in (many, one)), rtol=1e-6)
    np.testing.assert_allclose(many.error(5).values, one.error(5).values, atol=1e-10)

# Two problems for four ranks: each reference is solved by one rank, and all compare with it.
job["option"] |= {"exercise": "american", "maturity": 0.3}
job["study"] = {"levels": [[17, 9, 4]], "sweep": {"model.rate": [0.03, 0.08], "method.order": [2, 4]}}
american = hh.study(job, folder / "american.h5", progress=False)
assert all(0 < row["reference_l2_error"] < row["l2_error"] < 0.2 for row in american.rows), american.table()
check_halos()
print("agreed")
