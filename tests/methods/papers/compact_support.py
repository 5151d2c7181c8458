"""What the tests of `compact` share."""

import math
import warnings

import hpc_heston as hh

NAME = "compact"
TABLE_ONE, SKEWED = hh.Heston(2, 0.01, 0.1, -0.5, 0.05), hh.Heston(2, 0.09, 0.5, -0.6, 0.04, 0.01)
PUT = hh.Option("put", 1, 0.5)


def box(across, down=None, steps=None, reach=1.0, top=0.5):
    """A grid of so many cells, for log-spots within `reach` of a strike of 1."""
    ends = {"spot_min": math.exp(-reach), "spot_max": math.exp(reach), "variance_max": top}
    return hh.Grid(across + 1, down and down + 1, steps, **ends)


def solve(model, option, grid=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hh.HestonWarning)
        return hh.solve(model, option, grid, NAME, progress=False, error=False, **options)
