"""The short cuts of Newton's method for early exercise: freeing many nodes at once, and rough solves."""

from contextlib import closing

import numpy as np
import pytest
from unsplit_support import AMERICAN, MODEL, PUT, laid_out, total

import hpc_heston as hh
from hpc_heston.methods.petsc.algebra import exercise, inequality
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.algebra.linear import LinearSolver
from hpc_heston.methods.petsc.algebra.release import still_held
from hpc_heston.methods.petsc.implicit.matrices import Matrices
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.runtime.partition import Partition


def test_a_pull_frees_nodes_from_either_side_until_it_is_used_up_or_meets_a_free_node():
    force = np.array([[1, 1, 1, 1, -2.5, 0, 1], [0, -1.5, 1, 1, 1, -0.5, -9], [1, 1, 0, 1, 1, -9, 1]])
    held = np.array([[1, 1, 1, 1, 1, 0, 1], [0, 1, 1, 1, 1, 1, 0], [1, 1, 0, 1, 1, 1, 1]], bool)
    left = [[1, 1, 0, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0, 0], [1, 1, 0, 0, 0, 0, 0]]
    np.testing.assert_array_equal(still_held(Partition(force.shape, 2), held, force), left)


@pytest.mark.parametrize(
    ("rule", "module", "newton", "saving"), [("penalty", exercise, "penalty", 4), ("vi", inequality, "snes", 2)]
)
def test_short_cuts_save_iterations_and_keep_the_solution(rule, module, newton, saving, monkeypatch):
    given, options = (MODEL, AMERICAN, hh.Grid(257, 17, 2), "implicit"), {"early_exercise": rule, "error": False}
    hasty = hh.solve(*given, damping=1, **options)
    monkeypatch.setattr(module, "HASTY", 0)
    plain = hh.solve(*given, damping=1, **options)
    assert total(hasty, f"{newton}_iterations") < total(plain, f"{newton}_iterations") / 3
    assert total(hasty, "ksp_iterations") < total(plain, "ksp_iterations") / saving
    np.testing.assert_allclose(hasty.read("value"), plain.read("value"), 0, 1e-8 * AMERICAN.strike)


def test_a_rough_solve_says_whether_it_met_the_tolerance():
    with laid_out(MODEL, PUT, hh.Grid(33, 17, 4)) as (_, plan, partition):
        matrices = Matrices(Central(plan.legs[0], plan, partition, 4), True)
        rhs, u = np.random.default_rng(0).random(partition.block_shape), np.zeros(partition.block_shape)
        with closing(matrices), closing(LinearSolver(partition, Counter({}, {}, 1), factored=True)) as solver:
            matrices.update(0.0)
            system = matrices.system(0.05, 0.05)
            assert [solver.solve(system, rhs, u, rough) for rough in (True, False, True)] == [False, True, True]
