"""What the tests of `updownwind` share."""

import math
import warnings

import hpc_heston as hh
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.solver.job import Job

NAME = "updownwind"
TABLE_ONE, PUT = hh.Heston(2, 0.1, 1, -0.5, 0.05), hh.Option("put", 1, 0.5)


def box(across, down, steps=None, reach=1.0, top=1.0):
    """A grid of so many cells, for log-spots within `reach` of a strike of 1."""
    return hh.Grid(
        across + 1, down and down + 1, steps, spot_min=math.exp(-reach), spot_max=math.exp(reach), variance_max=top
    )


def plan(model, option, grid, **options):
    method = make_method({"name": NAME, **options})
    return method.plan(Job(model, option, grid, Output(), method))


def solve(model, option, grid=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hh.HestonWarning)
        return hh.solve(model, option, grid, NAME, progress=False, error=False, **options)
