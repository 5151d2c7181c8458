"""A knock-in with early exercise, as two steppers: the option that it becomes, and the knock-in that waits for it.

The knock-in solves the European equation, and on and beyond a barrier it takes the option's values. All is collective.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hpc_heston.discrete import events
from hpc_heston.discrete.schedule import Event
from hpc_heston.equation.problem import Problem
from hpc_heston.methods.base import Stepper


def _dead(waiting: Stepper) -> np.ndarray:
    return events.dead_nodes(waiting.problem, waiting.plan.x)[waiting.partition.columns]


def join(option: Stepper, waiting: Stepper) -> None:
    """Give the knock-in the option's values where it has been knocked in."""
    np.copyto(waiting.value, option.value, where=_dead(waiting))


def pay_today(option: Stepper, waiting: Stepper) -> None:
    """Complete `events.pay_today`, which leaves the nodes above an upper barrier as they were."""
    above = np.arange(waiting.plan.x.size) > waiting.problem.span(waiting.plan.x)[1]
    np.copyto(waiting.value, option.value, where=above[waiting.partition.columns])


def advance(option: Stepper, waiting: Stepper, first: int, last: int) -> None:
    if not events.dead_nodes(waiting.problem, waiting.plan.x).any():
        option.advance(first, last)
        waiting.advance(first, last)
        return
    dead = _dead(waiting)
    for step in range(first, last):
        option.advance(step, step + 1)
        waiting.steer((option.value - waiting.value) * (dead / waiting.plan.schedule.sizes[step]))
        waiting.advance(step, step + 1)
        np.copyto(waiting.value, option.value, where=dead)


def apply_event(option: Stepper, waiting: Stepper, later: Problem, event: Event, tau: float) -> None:
    """Take both back through a date. `later` was the knock-in's problem after it.

    Exercise changes the option alone. To barriers and dividends, the option less the knock-in is a knock-out.
    """
    x, map_rows = option.plan.x, option.partition.map_rows
    if event.window_starts:
        lead = map_rows(option.value - waiting.value, partial(events.carry_past_walls, later, x))
        waiting.value[:] = option.value - lead
    option.value[:] = map_rows(option.value, partial(events.exercise_after, option.problem, event, x, tau))
    knock_out = replace(waiting.problem, knocks_in=False)
    lead = map_rows(option.value - waiting.value, partial(events.watch_and_pay, knock_out, event, x, tau))
    option.value[:] = map_rows(option.value, partial(events.watch_and_pay, option.problem, event, x, tau))
    waiting.value[:] = option.value - lead
    option.value[:] = map_rows(option.value, partial(events.exercise_before, option.problem, event, x, tau))
    join(option, waiting)
