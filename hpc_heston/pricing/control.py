"""Error control: make a pass of solves. If its error is too large, extend it, or make another on a finer base."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpc_heston.inputs.quote import DELTA, PRICE
from hpc_heston.pricing.estimate import RATIO, TIME, Regime, V, X, avoid_ripples, combine
from hpc_heston.pricing.passes import Pass, coarser, refined
from hpc_heston.pricing.sampler import Sampler

# The next pass aims at this share of the goal, and refines no direction by more than this factor.
_AIM, _LONGEST_STRIDE = 0.8, 3.0
# The grids are chosen for the price. Its derivatives reach their order later, a digital's gamma last of all.
_GREEKS_CAUTION = 1.5


class Values(NamedTuple):
    """Both are [quantity, point]."""

    table: np.ndarray
    errors: np.ndarray


class Measured(NamedTuple):
    solves: Pass
    values: Values
    parts: np.ndarray  # of the errors: [direction, quantity, point]
    worst: float  # of the prices' errors


def measure(sampler: Sampler, solves: Pass, least: np.ndarray | None = None) -> Measured:
    """Make those solves of the pass that are not yet made. No part of the errors is taken to be under `least`."""
    samples = sampler.sample(solves.requests)
    table, parts = combine(samples, solves.regime, solves.extended)
    if sampler.constrained:
        avoid_ripples(samples, table, parts)
    if sampler.may_miss:
        parts[X, PRICE] += sampler.unseen(refined(solves.base, X, RATIO))
    if least is not None:
        np.maximum(parts, least, out=parts)
    errors = parts[X] + parts[V] + parts[TIME]
    errors[DELTA:] *= _GREEKS_CAUTION
    return Measured(solves, Values(table, errors), parts, max(errors[PRICE].tolist()))


def converge(sampler: Sampler, solves: Pass, goal: float, limit: float) -> Measured:
    """The best values, stopping at an error of `goal` in the prices or a work of `limit`."""
    while sampler.cost(solves.requests) > limit and (base := coarser(solves.base, sampler.gaps)) != solves.base:
        solves = Pass(base, solves.regime)
    # An error of a twentieth of the strike comes from instability, not from a coarse grid.
    ceiling, passes = max(0.05 * sampler.unit, 10 * goal), []
    while True:
        passes.append(found := measure(sampler, solves))
        while passes[-1].worst > goal and (longer := _extend(sampler, passes[-1], goal, limit - sampler.work)):
            passes.append(longer)
        best = min(passes, key=lambda one: one.worst)
        if best.worst <= goal:
            return best
        unstable = not found.worst < min(3 * min(one.worst for one in passes if not any(one.solves.extended)), ceiling)
        factors = [1.3, 1.3, 1.3] if unstable else _needs(found.parts[:, PRICE], solves.regime, goal)
        sampler.start_pass(lower_order=unstable)
        if (finer := _affordable(sampler, solves, factors, limit - sampler.work)) is None:
            return best._replace(values=_covering(best.values, [one.values for one in passes]))
        solves = finer


def _extend(sampler: Sampler, found: Measured, goal: float, budget: float) -> Measured | None:
    """The cheapest extension of the pass that can reach the goal, if there is one within the budget."""
    base, regime, done, cheapest = found.solves.base, found.solves.regime, found.solves.extended, None
    for x, v, time in itertools.product(*([True] if already else [False, True] for already in done)):
        longer = Pass(base, regime, (x, v, time))
        hoped = found.parts / np.where(np.equal(longer.extended, done), 1.0, regime.credits)[:, None, None]
        if hoped[:, PRICE].sum(axis=0).max() <= goal and 0 < (cost := sampler.cost(longer.requests)) <= budget:
            budget, cheapest = cost, (longer, hoped)
    return None if cheapest is None else measure(sampler, *cheapest)


def _needs(errors: np.ndarray, regime: Regime, goal: float) -> list[float]:
    """By how much to refine each direction, a little at a time and always where that removes the most error."""
    sizes, factors, notch = np.minimum(errors.max(axis=1), 1e12 * goal).tolist(), [1.0, 1.0, 1.0], 1.06
    while sum(sizes) > _AIM * goal and max(factors) < _LONGEST_STRIDE:
        direction = max(range(3), key=lambda axis: sizes[axis] * regime.orders[axis])
        sizes[direction] /= notch ** regime.orders[direction]
        factors[direction] *= notch
    if max(factors) < 1.2:  # less would be lost in the noise of the estimate
        factors[factors.index(max(factors))] = 1.2
    # Steps that are long for the mesh leave ripples, which pass for an error in space.
    factors[TIME] = max(factors[TIME], max(factors[X], factors[V]) ** 0.5)
    return factors


def _affordable(sampler: Sampler, last: Pass, factors: list[float], budget: float) -> Pass | None:
    """A pass on the base refined by `factors`, or by as much of them as the budget allows, if that is worth making."""
    for power in (1, 0.85, 0.7, 0.55, 0.4, 0.25):
        base = last.base
        for direction, factor in enumerate(factors):
            base = refined(base, direction, factor**power) if factor > 1 else base
        solves = Pass(base, last.regime._replace(checked=True))  # the guess was wrong, so the orders may be too
        if sampler.cost(solves.requests) <= budget:
            return solves if power == 1 or math.prod(factors) ** power > 1.7 else None
    return None


def _covering(best: Values, passes: list[Values]) -> Values:
    """Short of the goal the orders may not have set in, so the error also covers passes that were nearly as good."""
    gaps = [np.where(one.errors <= 4 * best.errors, abs(one.table - best.table), 0.0) for one in passes]
    return Values(best.table, best.errors + np.max(gaps, axis=0))
