"""Coarser and wider versions of a plan's nodes and steps.

They are made from the nodes and steps themselves, not planned afresh. So they keep whatever a method needs of them
(even spacing, a tie between the two axes, a barrier on a node), and they suit a plan from a checkpoint.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from hpc_heston.discrete.domain import choose_domain
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import Schedule
from hpc_heston.discrete.stencil import NO_BREAKS, resample
from hpc_heston.equation.contract import barriers
from hpc_heston.inputs.task import Task
from hpc_heston.methods.base import TRUNCATION

FEWEST_CELLS = 7  # of any mesh
FEWEST_STEPS = 4  # between two dates, for them to be halved twice
_CELLS_BETWEEN_WALLS = 6  # for the widest stencil
# A wider mesh reaches at least this much further: at each end in x as a share of the range, and in v as a factor.
_WIDER, _TALLER = 0.12, 1.4
_GROWTH = 1.3  # from one added cell to the next, on a stretched mesh
# An even mesh grows by at most this many times its range at an end, so that explicit steps stay stable.
_MOST_ADDED = 2


def is_even(nodes: np.ndarray) -> bool:
    steps = np.diff(nodes)
    return bool(np.ptp(steps) <= 1e-8 * steps[0])


def walls(plan: Plan) -> list[int]:
    """The nodes in x that are continuous barriers."""
    leg = plan.legs[-1]
    if leg.option.barrier_times:
        return []
    return [node for node, wall in zip(leg.span(plan.x), barriers(leg.option), strict=True) if 0 < wall < math.inf]


def coarser_mesh(plan: Plan, stride: int) -> Plan:
    """The plan on every `stride`-th node, or as near to that as the counts allow."""
    pins = walls(plan)
    if not pins and is_even(plan.x):
        x = _strided(plan.x, stride)
        return plan._replace(x=x, v=_strided(plan.v, stride) if is_even(plan.v) else _thinned(plan.v, stride, []))
    return plan._replace(x=_thinned(plan.x, stride, pins), v=_thinned(plan.v, stride, []))


def _strided(nodes: np.ndarray, stride: int) -> np.ndarray:
    """Even nodes with exactly `stride` times the step. The top gives way to a whole step."""
    cells = nodes.size - 1
    return nodes[0] + (nodes[-1] - nodes[0]) * stride / cells * np.arange(math.ceil(cells / stride) + 1)


def _thinned(nodes: np.ndarray, stride: int, pins: list[int]) -> np.ndarray:
    """Nodes on the same smooth map from index to position, with the same ends and `pins`."""
    marks, places = sorted({0, *pins, nodes.size - 1}), [np.zeros(1)]
    for first, last in itertools.pairwise(marks):
        fewest = min(_CELLS_BETWEEN_WALLS, last - first) if pins else 1
        places.append(np.linspace(first, last, max(math.ceil((last - first) / stride), fewest) + 1)[1:])
    place = np.concatenate(places)
    index = np.arange(nodes.size) / nodes.size
    smooth = resample(nodes[None], index, place / nodes.size, NO_BREAKS)[0]
    thinned = np.where(place % 1 == 0, nodes[place.astype(int)], smooth)
    return thinned if (np.diff(thinned) > 0).all() else np.interp(place, np.arange(nodes.size), nodes)


def wider_mesh(plan: Plan, task: Task) -> Plan:
    """The plan with nodes added beyond each truncated end, up to the default end if the user has set a closer one."""
    x, v, grid, pins = plan.x, plan.v, task.grid, walls(plan)
    margin = _WIDER * (x[-1] - x[0])
    low, high, top = x[0] - margin, x[-1] + margin, _TALLER * v[-1]
    if grid.spot_min or grid.spot_max or grid.variance_max:
        usual = choose_domain(plan.legs[0], task.output.spots, task.output.variances, TRUNCATION)
        low = min(low, usual.x.low) if grid.spot_min else low
        high = max(high, usual.x.high) if grid.spot_max else high
        top = max(top, usual.v.high) if grid.variance_max else top
    even = is_even(x)
    if task.option.knock == "in" or 0 not in pins:
        x = -_extended(-x[::-1], -low, even)[::-1]
    if task.option.knock == "in" or plan.x.size - 1 not in pins:
        x = _extended(x, high, even)
    v = _extended(v, min(top, (1 + _MOST_ADDED) * v[-1]) if even else top, even and is_even(v))
    return plan._replace(x=x, v=_down_to_zero(v, even and is_even(v)))


def _extended(nodes: np.ndarray, end: float, even: bool) -> np.ndarray:
    step, distance = nodes[-1] - nodes[-2], end - nodes[-1]
    if even:
        added = np.full(min(math.ceil(distance / step), _MOST_ADDED * (nodes.size - 1)), step)
    else:
        count = math.ceil(math.log1p(distance / step * (1 - 1 / _GROWTH)) / math.log(_GROWTH))
        added = step * _GROWTH ** np.arange(1, max(count, 2) + 1)
    return np.concatenate([nodes, nodes[-1] + np.cumsum(added)])


def _down_to_zero(v: np.ndarray, even: bool) -> np.ndarray:
    if v[0] == 0:
        return v
    step = v[1] - v[0]
    if even:
        return step * np.arange(math.ceil(v[-1] / step) + 1)
    return np.concatenate([np.linspace(0, v[0], min(math.ceil(v[0] / step), v.size), endpoint=False), v])


def has_short_gaps(schedule: Schedule) -> bool:
    return bool(np.diff(list(schedule.events)).min() < FEWEST_STEPS)


def coarser_steps(schedule: Schedule, factor: int, split: int = 1) -> Schedule:
    """Each run of `factor` steps as one. Between dates with too few steps for that, each becomes `split` instead."""
    dates, sizes, rough, places = list(schedule.events), [], [], [0]
    for first, last in itertools.pairwise(dates):
        if last - first < FEWEST_STEPS:
            sizes.append(np.repeat(schedule.sizes[first:last] / split, split))
            rough.append(np.outer(schedule.rough[first:last], np.arange(split) == 0).ravel())
        else:
            starts = np.arange(0, last - first, factor)
            sizes.append(np.add.reduceat(schedule.sizes[first:last], starts))
            rough.append(np.logical_or.reduceat(schedule.rough[first:last], starts))
        places.append(places[-1] + sizes[-1].size)
    tau = np.cumsum(np.concatenate([[0.0], *sizes]))
    tau[places] = schedule.tau[dates]
    events = dict(zip(places, schedule.events.values(), strict=True))
    return Schedule(tau, np.concatenate(sizes), np.concatenate(rough), events)
