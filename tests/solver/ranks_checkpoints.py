"""Run by test_checkpoints.py on two ranks: every method is stopped twice, each time on other ranks."""

import os
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from across_ranks import teams
from checkpoint_support import AMERICAN, stop_at
from mpi4py import MPI

import hpc_heston as hh
from hpc_heston.methods import METHODS
from hpc_heston.results import checkpoint_file
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.timeloop import March

warnings.simplefilter("ignore", hh.HestonWarning)  # about these coarse meshes
WORLD = MPI.COMM_WORLD
MODEL = hh.Heston(2, 0.09, 0.5, -0.6, 0.05)
GRID = hh.Grid(23, 17, 12)
EUROPEAN = hh.Option("put", 10, 0.25)
MOVING = MODEL.replace(sigma=hh.Curve([0, 0.2], [0.4, 0.6], "linear"))
BERMUDAN = hh.Option("put", 10, 0.25, "bermudan", exercise_times=[0.0625, 0.125], cash_dividends=[(0.1875, 0.2)])
KNOCK_IN = hh.Option("put", 10, 0.25, barrier_low=8, knock="in")
SNAPSHOTS = {"snapshots": [0.05, 0.2, 0.25]}
# What each method is tried on, besides a European put. A method that is not here fails the test.
CASES = {
    "adi": [(MODEL, AMERICAN, {}), (MOVING, BERMUDAN, SNAPSHOTS), (MODEL, KNOCK_IN, SNAPSHOTS)],
    "implicit": [
        *((MODEL, AMERICAN, {"early_exercise": rule}) for rule in ("splitting", "penalty", "psor", "vi")),
        (MOVING, BERMUDAN, {"scheme": "bdf2", **SNAPSHOTS}),
        (MODEL, KNOCK_IN, {"scheme": "theta"}),
    ],
    "ts": [(MODEL, AMERICAN, {}), (MOVING, BERMUDAN, SNAPSHOTS)],
    "canonical-explicit": [(MODEL, AMERICAN, {}), (MODEL, BERMUDAN, SNAPSHOTS)],
    "canonical-etd": [(MODEL, AMERICAN, {})],
    "updownwind": [(MODEL, AMERICAN, {}), (MODEL, BERMUDAN, SNAPSHOTS)],
    "compact": [(MODEL, AMERICAN, {}), (MOVING, BERMUDAN, SNAPSHOTS)],
}
# Iterative solvers stop at their tolerance, which other ranks reach by another path.
DIRECT = ("adi", "canonical-explicit")


def check(method, model, option, options, path):
    grid = GRID if method in ("adi", "implicit", "ts", "compact") else GRID.replace(time_steps=None)
    options = options | {"error": False}
    whole = hh.solve(model, option, grid, method, comm=ALONE, progress=False, **options)
    steps = whole.read("steps/time").size
    stops = [1, steps // 2]
    # On the same ranks, any state that was not saved would show, however small its effect.
    own = path.with_suffix(f".{WORLD.rank}")
    stop_at(stops[WORLD.rank], model, option, grid, method, comm=ALONE, checkpoint=own, **options)
    again = hh.solve(model, option, grid, method, comm=ALONE, checkpoint=own, progress=False, **options)
    np.testing.assert_allclose(again.read("value"), whole.read("value"), 0, 1e-12, err_msg=f"{method} with {options}")
    for step, (size, spot_ranks) in zip(stops, [(1, 1), (2, 2)], strict=True):
        for comm in teams([size]):
            split = grid.replace(spot_ranks=spot_ranks)
            stop_at(step, model, option, split, method, comm=comm, checkpoint=path, **options)
    resumed = hh.solve(model, option, grid.replace(spot_ranks=1), method, checkpoint=path, progress=False, **options)
    assert resumed.info["resumed_at_step"] == stops[-1] and resumed.names == whole.names
    for name in whole.names:
        where = f"{name} of {method} with {options} for {option!r}"
        if name.startswith("steps/") and name != "steps/time":
            assert resumed.read(name)[0] == whole.read(name)[0], where  # one rank took the first step of both
        else:
            np.testing.assert_allclose(
                resumed.read(name), whole.read(name), 0, 1e-10 if method in DIRECT else 1e-7, err_msg=where
            )


folder = Path.cwd()
for method in METHODS:
    for number, case in enumerate([(MODEL, EUROPEAN, {}), *CASES[method]]):
        check(method, *case, folder / f"{method}-{number}.checkpoint")

# Ranks that cannot see rank 0's disk, reading in several slabs.
whole = hh.solve(MODEL, AMERICAN, GRID, comm=ALONE).read("value")
with tempfile.TemporaryDirectory(dir=folder) as private, mock.patch.object(checkpoint_file, "SLAB", 100):
    os.chdir(private)
    stop_at(5, MODEL, AMERICAN, GRID, checkpoint="local.checkpoint")
    assert os.path.exists("local.checkpoint") == (WORLD.rank == 0)
    np.testing.assert_allclose(
        hh.solve(MODEL, AMERICAN, GRID, checkpoint="local.checkpoint").read("value"), whole, 0, 1e-10
    )
    os.chdir(folder)

# Damage within the last rank's block is refused by all of them.
path = folder / "damaged.checkpoint"
stop_at(5, MODEL, AMERICAN, GRID, checkpoint=path)
if WORLD.rank == 0:
    import h5py

    with h5py.File(path, "r+") as opened:
        opened["leg0_value"][-1, -1] += 1e-9
WORLD.Barrier()
with pytest.raises(hh.InputError, match="damaged"):
    hh.solve(MODEL, AMERICAN, GRID, checkpoint=path)

# A step on a small grid is nearly all messages, whose time is unknown. So the clock is read often, whatever the work.
advance, end = March._advance, round(time.time()) + 10_000


def advance_then_hurry(march, last):
    advance(march, last)
    if WORLD.rank == 1:
        mock.patch("time.time", lambda: end).start()


os.environ["HPC_HESTON_DEADLINE"] = str(end)
with mock.patch.object(March, "_advance", advance_then_hurry), pytest.raises(hh.Stopped, match="limit, at step 32 of"):
    hh.solve(MODEL, EUROPEAN, GRID.replace(time_steps=5000), checkpoint=folder / "late.checkpoint", error=False)
