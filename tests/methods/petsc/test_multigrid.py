"""The depth of the multigrid cycle."""

import numpy as np
import pytest
from unsplit_support import AMERICAN, MODEL

import hpc_heston as hh


def values(model, option, grid, options):
    return hh.solve(model, option, grid, "implicit", petsc_options=options, error=False).read("value")


def test_long_steps_on_a_much_stretched_mesh_with_strong_correlation():
    case = hh.Heston(0.5, 0.04, 1, -0.9, 0.05), hh.Option("put", 100, 3, exercise="american"), hh.Grid(129, 65, 32)
    np.testing.assert_allclose(values(*case, "-pc_type mg"), values(*case, "-ksp_type preonly -pc_type lu"), 0, 1e-5)


@pytest.mark.parametrize("levels", [1, 3, 9])
def test_any_number_of_levels_will_do(levels):
    case = MODEL, AMERICAN, hh.Grid(33, 17, 4)
    np.testing.assert_allclose(values(*case, f"-pc_mg_levels {levels}"), values(*case, ""), 0, 1e-6)


@pytest.mark.parametrize("levels", [0, -1])
def test_no_levels_are_refused(levels):
    with pytest.raises(hh.InputError, match="petsc_options: -pc_mg_levels must be 1 or more"):
        values(MODEL, AMERICAN, hh.Grid(33, 17, 4), f"-pc_mg_levels {levels}")
