"""What the tests of `canonical-explicit` and `canonical-etd` share."""

import math

import hpc_heston as hh
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.runtime.partition import Partition
from hpc_heston.solver.job import Job

EXPLICIT, ETD = BOTH = "canonical-explicit", "canonical-etd"
QUIET = "ignore::hpc_heston.runtime.errors.HestonWarning"
PAPER = {"lattice": "rhomboid", "boundaries": "paper"}


def planned(name, model, option, grid=None, output=None, **options):
    method = make_method({"name": name, **options})
    return method, method.plan(Job(model, option, grid or hh.Grid(), Output(**output or {}), method))


def started(*arguments, **options):
    """The plan, and its stepper at maturity."""
    method, plan = planned(*arguments, **options)
    stepper = method.stepper(plan.legs[0], plan, Partition((plan.v.size, plan.x.size), method.ghosts()))
    stepper.start()
    return plan, stepper


def box(cells, half_width, low, high, steps=None):
    """A grid about the strike of 1."""
    ends = {"spot_min": math.exp(-half_width), "spot_max": math.exp(half_width)}
    return hh.Grid(cells + 1, None, steps, variance_min=low, variance_max=high, **ends)
