"""Run by test_registry.py on four ranks."""

import warnings

import numpy as np
import pytest
from combinations import COMBINATIONS, RULES
from mpi4py import MPI

import hpc_heston as hh
from hpc_heston.runtime.team import ALONE

model = hh.Heston(1.15, 0.0348, 0.39, -0.64, 0.04, 0.01)
grid = hh.Grid(23, 21, 3)  # every split is uneven, and some ranks own nothing of the coarsest grid
put, american = hh.Option("put", 1, 0.5), hh.Option("put", 1, 0.5, "american")
SAME = 100 * 1e-10  # the solver's tolerance is on the mean over the nodes, and for one solve

world = MPI.COMM_WORLD
pair = world.Split(world.rank // 2)


def assert_same(turn, model, option, **options):
    """On one, two and four ranks, taking the process grids in turn. The two pairs are cut differently."""
    options = options | {"error": False}
    alone = hh.solve(model, option, grid, comm=ALONE, **options).read("value") if world.rank in (0, 2) else None
    for comm, spot_ranks in ((pair, 1 + world.rank // 2), (world, (2, 1, 4)[turn % 3])):
        value = hh.solve(model, option, grid.replace(spot_ranks=spot_ranks), comm=comm, **options).read("value")
        if comm.rank == 0:
            np.testing.assert_allclose(value, alone, 0, SAME, err_msg=f"{options} on {comm.size} ranks, {spot_ranks}")


for turn, options in enumerate(COMBINATIONS):
    assert_same(turn, model, put, **options)
for turn, rule in enumerate(RULES["implicit"], 2):
    assert_same(turn, model, american, method="implicit", early_exercise=rule, damping=1)
assert_same(0, model, american, method="ts", step_tolerance=1e-2)
for turn, rule in enumerate(("splitting", "penalty", "vi")):
    assert_same(turn, model, american, method="implicit", early_exercise=rule, damping=1, petsc_options="-pc_type mg")

# ADI's factors are those of whole lines however they are cut, so a few iterations, far from converged, agree too.
for rule in ("splitting", "penalty"):
    loose = {"early_exercise": rule, "damping": 1, "solver_tolerance": 1e-4}
    for turn in range(3):
        assert_same(turn, model, american.replace(maturity=10), method="implicit", **loose)

moving = model.replace(sigma=hh.Curve([0, 0.3], [0.3, 0.6], "linear"), rate=hh.Curve([0, 0.2], [0.01, 0.05]))
dated = hh.Option("put", 1, 0.5, "bermudan", exercise_times=[0.3], barrier_high=1.3, rebate=0.02)
knock_in = hh.Option("put", 1, 0.5, barrier_low=0.8, barrier_high=1.25, knock="in")
assert_same(0, moving, dated, method="implicit", scheme="bdf2")
assert_same(2, model, knock_in, method="implicit")

# Failures come on every rank, and leave the next solve unharmed.
for method in ("implicit", "ts"):
    with pytest.raises(hh.SolveError, match="step 1 of 3: DIVERGED"):
        hh.solve(model, put, grid, method, petsc_options="-ksp_max_it 1")
    for bad in ("-ksp_type nonesuch", "-mg_levels_sub_pc_type nonesuch"):
        with pytest.raises(hh.InputError, match="petsc_options.*nonesuch"):
            hh.solve(model, put, grid, method, petsc_options=bad)
with warnings.catch_warnings(record=True) as heard:
    warnings.simplefilter("always", hh.HestonWarning)
    tuned = hh.solve(model, put, grid, "implicit", petsc_options="-pc_type asm -sub_pc_type lu -ksp_tpye cg")
said = [str(one.message) for one in heard if one.category is hh.HestonWarning]
assert len(said) == (world.rank == 0) and all("nothing read -ksp_tpye;" in text for text in said), said
np.testing.assert_allclose(
    tuned.read("value"), hh.solve(model, put, grid, "implicit", comm=ALONE).read("value"), 0, SAME
)
