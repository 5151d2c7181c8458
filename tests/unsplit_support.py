"""Steppers and matrices on one process, for the tests that look inside a solve."""

from contextlib import contextmanager

import numpy as np
from scipy import sparse

import hpc_heston as hh
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.job import Job
from hpc_heston.solver.timeloop import partitioned

MODEL = hh.Heston(5, 0.16, 0.9, 0.1, 0.1)
PUT, AMERICAN = hh.Option("put", 10, 0.25), hh.Option("put", 10, 0.25, "american")


@contextmanager
def laid_out(model, option, grid, name="implicit", **options):
    """The method, its plan and its partition."""
    method = make_method({"name": name, **options})
    plan = method.plan(Job(model, option, grid, Output(), method))
    with partitioned(method, plan, ALONE) as partition:
        yield method, plan, partition


def to_scipy(matrix):
    return sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def total(solution, name):
    return int(np.sum(solution.read(f"steps/{name}")))
