"""The error of a ladder's finest price, from the ladder alone. scripts/study_record.py measures how often it holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_heston.equation.registry import typical
from hpc_heston.inputs.option import unit
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError
from hpc_heston.solver.job import Job
from hpc_heston.studies.fields import NOISE, Region
from hpc_heston.studies.orders import observed_order

_LIMITS = ("spot_min", "spot_max", "variance_min", "variance_max")
# A change can vanish by chance at one point, so it is taken at probes: these many deviations of the log-spot away, at
# these multiples of the variance.
_SPOT_PROBES, _VARIANCE_PROBES = np.linspace(-0.75, 0.75, 13), np.array([0.7, 1.0, 1.4])
_SAFETY = 3  # as in Roache's grid convergence index
# Changes stall for a level where two errors cancelled on the one before. They then count as falling at the least order.
_LEAST_ORDER, _DIVERGING_ORDER = 0.3, -1
# Of the strike: a bound on the error from the ends of the default domain. The papers' schemes take a smaller domain.
_FLOOR, _PAPERS_FLOOR = 1e-9, 1e-5


class Bar(NamedTuple):
    """An error in currency, or NaN and the reason."""

    error: float
    reason: str = ""


def not_refined(jobs: Sequence[Job], solutions: Sequence[Solution]) -> str:
    """The sources of error that these levels share, and so cannot show. Empty if there is none."""
    if len(solutions) < 2:
        return "one level shows no error"
    job, (coarse, fine) = jobs[-1], solutions[-2:]
    step_tolerances = [getattr(one.method, "step_tolerance", 0) for one in jobs[-2:]]
    counts = [solution.info["job"]["grid"]["time_steps"] for solution in (coarse, fine)]
    adaptive = getattr(job.method, "adaptive", False)
    shared = {
        "the spot mesh": fine.spot.size <= coarse.spot.size,
        "the variance mesh": fine.variance.size <= coarse.variance.size,
        "the time step": not adaptive and counts[1] <= counts[0],
        "method.step_tolerance": adaptive and step_tolerances[1] >= step_tolerances[0],
        "the paper's boundary conditions": getattr(job.method, "boundaries", "") == "paper",
        "the narrow domain of [grid]": _narrow(job, fine),
    }
    names = [name for name, same in shared.items() if same]
    return f"the levels cannot show the error of {' or '.join(names)}, which they share" if names else ""


def _narrow(job: Job, solution: Solution) -> bool:
    """Whether the job's own limits cut off a part of the method's domain."""
    if not any(getattr(job.grid, name) for name in _LIMITS):
        return False
    try:
        plan = job.method.plan(replace(job, grid=job.grid.replace(**dict.fromkeys(_LIMITS))))
    except InputError:
        return True
    spots, slack = plan.spots(), 1 + 1e-9
    lows = solution.spot[0] <= spots[0] * slack and solution.variance[0] <= plan.v[0] * slack
    return not (lows and solution.spot[-1] * slack >= spots[-1] and solution.variance[-1] * slack >= plan.v[-1])


def allowance(job: Job, solution: Solution, spot: float) -> float:
    """For what no step shrinks, but has a known size: the domain's cut-off, the solver's tolerance and a penalty."""
    method, option = job.method, job.option
    share = _PAPERS_FLOOR if hasattr(method, "boundaries") else _FLOOR
    share += getattr(method, "solver_tolerance", 0) * solution.info["job"]["grid"]["time_steps"]
    if option.exercise == "american" and getattr(method, "early_exercise", "") == "penalty":
        # A penalty at the rate p leaves the value r / p under the payoff, and Nielsen's a logarithm more over it.
        strength, form = getattr(method, "penalty", None), getattr(method, "penalty_form", None)
        now = typical(job.model, option.maturity)
        rate = max(abs(now.rate), abs(now.dividend_yield), 0.02)
        if form is None:  # the strength is the rate times the maturity
            share += 2 * rate * option.maturity / (strength or math.inf)
        else:  # it is the rate itself, and by default leaves 1e-4
            share += (20 if form == "nielsen" else 2) * rate / strength if strength else 2e-4
    return share * max(unit(option), spot if option.type == "call" else 0)


def probes(job: Job, spots: np.ndarray, variances: np.ndarray, mesh: Region) -> tuple[np.ndarray, np.ndarray]:
    """The spots and the variances, as [point, probe], at which the changes around each point are taken."""
    maturity = job.option.maturity
    deviations = np.sqrt(np.maximum(variances, typical(job.model, maturity).long_run() / 4) * maturity)
    across, along = (axis.ravel() for axis in np.meshgrid(_SPOT_PROBES, _VARIANCE_PROBES))
    return (
        np.clip(spots[:, None] * np.exp(np.outer(deviations, across)), mesh.spot_low, mesh.spot_high),
        np.clip(np.outer(variances, along), mesh.variance_low, mesh.variance_high),
    )


def refined_error(values: np.ndarray, steps: Sequence[float], order: float, strike: float) -> Bar:
    """The part of the finest level's error that the ladder refines, from the last three levels' `values[level, probe]`.

    It is the sum of all further changes, times a margin. They are taken to fall no faster than the last two did, and
    no faster than `order`.
    """
    if len(values) < 2 or steps[-1] >= steps[-2]:
        return Bar(math.nan, "the step does not shrink")
    steps = steps[-3:]
    *earlier, change = np.abs(np.diff(values, axis=0)).max(axis=1).tolist()
    if not math.isfinite(change):
        return Bar(math.nan, "a level has no prices around the point")
    if not earlier:
        order = min(order, 1)
    elif change > max(NOISE, _FLOOR / 10) * strike:
        seen = float(observed_order(earlier[0], change, steps[:2], steps[1:]))
        if not seen >= _DIVERGING_ORDER:
            return Bar(math.nan, "the changes from level to level grow")
        if seen < _LEAST_ORDER:
            change, seen = max(change, *earlier), _LEAST_ORDER
        if seen > order:  # too good to be true, so the last change is what the one before predicts
            powers = np.power(steps, order)
            change = earlier[0] * (powers[1] - powers[2]) / (powers[0] - powers[1])
        order = min(order, seen)
    return Bar(_SAFETY * change / ((steps[-2] / steps[-1]) ** order - 1))
