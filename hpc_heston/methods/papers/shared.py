"""What the papers' methods share: the contracts that they refuse, a domain for even meshes, and stable time steps."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.discrete.domain import Domain, choose_domain, obey_grid
from hpc_heston.discrete.schedule import Schedule, dates, make_schedule
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.registry import typical
from hpc_heston.inputs.model import Coefficients, coefficients, jumps, knots, other_dynamics, varying
from hpc_heston.inputs.option import has_barrier
from hpc_heston.inputs.task import Task
from hpc_heston.runtime.errors import InputError

MOST_STEPS = 10**7
_SAMPLES = 128


def refuse_others(method: str, task: Task) -> None:
    """The schemes state Heston's equation themselves. And a barrier must lie on a node and have the mesh dense about
    it, which their meshes cannot promise."""
    if other_dynamics(task.model):
        raise InputError("method.name", f"'{method}' is for Heston's model alone; use 'adi', 'implicit' or 'ts'")
    if jumps(task.model):
        raise InputError("jump_intensity", f"'{method}' cannot price jumps; use the method 'adi', 'implicit' or 'ts'")
    if task.model.leverage is not None:
        raise InputError("leverage", f"'{method}' cannot price a leverage; use the method 'adi', 'implicit' or 'ts'")
    if has_barrier(task.option):
        raise InputError("method.name", f"'{method}' cannot price barriers; use 'adi', 'implicit' or 'ts'")


def instants(problem: Problem) -> list[Coefficients]:
    """The model at enough times to show its extremes: evenly spread, and at and between the tables' knots."""
    model, maturity = problem.model, problem.option.maturity
    if not varying(model):
        return [coefficients(model, 0.0)]
    marks = np.array([0.0, *knots(model, maturity), maturity])
    times = np.concatenate([marks[:-1], (marks[1:] + marks[:-1]) / 2, np.linspace(0, maturity * (1 - 1e-12), _SAMPLES)])
    return list(dict.fromkeys(coefficients(model, time) for time in times.tolist()))


def served_variances(task: Task) -> tuple[float, float]:
    """The span of `output.variances`; with none, from under the long-run variance up to twice it, or 0.25."""
    if task.output.variances:
        return min(task.output.variances), max(task.output.variances)
    now = typical(task.model, task.option.maturity)
    level = now.long_run()
    return min(max(level / 2, 0.01), 0.04), max(2 * level, 0.25)


def modest_domain(problem: Problem, task: Task, truncation: float = 1e-5) -> Domain:
    """A domain with even spacing and the ends of [grid]. It is cut close, since every unit of its range costs alike."""
    domain = choose_domain(problem, task.output.spots, served_variances(task), truncation)
    return obey_grid(domain, problem, task.grid.replace(spacing="uniform"))


def stable_schedule(task: Task, rate: float, usual: int, allow_unstable: bool) -> tuple[Schedule, tuple[str, ...]]:
    """The time steps, and notes on them, for a scheme whose largest safe step is 1 / `rate`.

    Without `grid.time_steps` it takes `usual` steps, or as many more as are safe. Given steps that are too long are
    refused, unless `allow_unstable`.
    """
    events, spacing = dates(task.model, task.option, task.output.snapshots), task.grid.time_spacing or "uniform"

    def safe(steps: int) -> tuple[int, Schedule]:
        while steps <= MOST_STEPS:
            schedule = make_schedule(events, steps, spacing)
            if (excess := schedule.sizes.max() * rate) <= 1:
                return steps, schedule
            steps = math.ceil(steps * excess)
        raise InputError("grid", f"needs {steps:.3g} time steps to be stable; use fewer points, or 'adi'")

    if not task.grid.time_steps:
        return safe(usual)[1], ()
    schedule = make_schedule(events, task.grid.time_steps, spacing)
    if schedule.sizes.max() * rate <= 1:
        return schedule, ()
    breach = f"a step of {schedule.sizes.max():.3g} breaks the stability bound; the largest safe one is {1 / rate:.3g}"
    if allow_unstable:
        return schedule, (breach,)
    least = safe(math.ceil(rate * task.option.maturity))[0]
    raise InputError("grid.time_steps", f"{breach}, so take {least} steps, or set method.allow_unstable to see it fail")
