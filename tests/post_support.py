"""Results with known contents for the post-processing tests, and commands run in this process."""

import numpy as np
from support import DATA

import hpc_heston as hh
from hpc_heston.cli import _group
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.partition import Partition
from hpc_heston.solver.job import Job

FIXTURE = DATA / "result-v1.h5"
MODEL = hh.Heston(kappa=5, theta=0.16, sigma=0.9, rho=0.1, rate=0.1)
PUT = hh.Option("put", strike=10, maturity=0.25)


class Formula:
    """A store whose prices are function(spot, variance, time). It counts the numbers that are read."""

    def __init__(self, function, spots, variances, times):
        self.partition, self.count = Partition((variances.size, spots.size), 2), 0
        self.function, self.spots, self.variances, self.times = function, spots, variances, times

    def layers(self):
        return {"value": None} | ({"snapshots": len(self.times)} if self.times else {})

    def pieces(self, name, layer, rows, columns):
        spots, variances = np.meshgrid(self.spots[columns], self.variances[rows])
        self.count += spots.size
        yield (
            int(rows.start),
            int(columns.start),
            self.function(spots, variances, 0 if layer is None else self.times[layer]),
        )


def exact(spot, variance, time):
    return hh.closed_form(MODEL, PUT.replace(maturity=PUT.maturity - time), spot, variance)


def made_up(function=exact, shape=(81, 41), spots=(4, 25), top=1.0, option=PUT, model=MODEL, run=(1, 1.0), **output):
    """A solution that no solver made. `run` is its number of ranks and its seconds."""
    job = Job(model, option, hh.Grid(*shape, 10), Output(**output), make_method({}))
    arrays = {"spot": np.geomspace(*spots, shape[0]), "variance": top * np.linspace(0, 1, shape[1]) ** 1.5}
    store = Formula(function, *arrays.values(), job.output.snapshots)
    if job.output.snapshots:
        arrays["time"] = np.array(job.output.snapshots)
    info = {"job": job.tables(arrays["spot"]), "versions": {}, "ranks": run[0], "timings": {"stepping": run[1]}}
    return Solution(model, option, info, arrays, store)


def command(*arguments):
    _group.main([str(argument) for argument in arguments], standalone_mode=False)
