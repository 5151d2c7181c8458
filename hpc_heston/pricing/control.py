"""Error control: make a pass of solves, and if its error is too large, another that is finer where the error was."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.mesh import Axis
from hpc_heston.inputs.quote import DELTA, PRICE
from hpc_heston.pricing.estimate import ONCE, RATIO, TIME, TWICE, Regime, V, X, avoid_ripples, combine
from hpc_heston.pricing.sampler import Request, Sampler
from hpc_heston.runtime.simd import LANES

_FEWEST_COLUMNS, _FEWEST_ROWS, _FEWEST_STEPS = 20, 2 * LANES, 4
# The free ends move out like this power of the refinement, so that the error from them falls with the rest.
_WIDENING = 0.45
_FARTHEST = 150.0  # in x, well short of overflow
# The next pass aims at this share of the goal, and refines no direction by more than this factor.
_AIM, _LONGEST_STRIDE = 0.7, 3.0

# The grids are chosen for the price. Its derivatives reach their order later, a digital's gamma last of all.
_GREEKS_CAUTION = 1.5


class Values(NamedTuple):
    """Both are [quantity, point]."""

    table: np.ndarray
    errors: np.ndarray


def _widened(axis: Axis, both_ends: bool, factor: float) -> Axis:
    """The axis with its free ends further from its centre, as suits a spacing divided by `factor`."""
    centre, more, low, high = axis.peaks[0].centre, factor**_WIDENING - 1, axis.low, axis.high
    if both_ends and low not in axis.pins:
        low = max(low - more * abs(centre - low), min(low, -_FARTHEST))
    if high not in axis.pins:
        high = min(high + more * abs(high - centre), max(high, _FARTHEST) if both_ends else math.inf)
    return Axis(low, high, axis.peaks, axis.pins)


def _whole_tiles(rows: float) -> int:
    """The kernels work on `LANES` rows at a time, so the rest of a tile is free."""
    return max(LANES * math.ceil(rows / LANES - 0.15), _FEWEST_ROWS)


def first_base(x: Axis, v: Axis, columns: float, rows: float, steps: float) -> Request:
    """A base of about these counts, or the fewest that keep its changes meaningful."""
    least = max(_FEWEST_COLUMNS, math.ceil(RATIO * x.fewest()))
    return Request(
        x, max(math.ceil(columns), least), v, _whole_tiles(rows), max(math.ceil(steps / 2), _FEWEST_STEPS), 1
    )


def _refined(base: Request, direction: int, factor: float) -> Request:
    """The request with the spacing in one direction divided by `factor`."""
    x, columns, v, rows, steps, split = base
    if direction == X:
        x = _widened(x, True, factor)
        columns = max(
            math.ceil((columns - 1) * factor * x.length() / base.x.length()) + 1, math.ceil(RATIO * x.fewest())
        )
    elif direction == V:
        v = _widened(v, False, factor)
        rows = _whole_tiles((rows - 1) * factor * v.length() / base.v.length() + 1)
    else:
        steps = math.ceil(steps * factor)
    return Request(x, columns, v, rows, steps, split)


def anchor_of(base: Request, regime: Regime) -> int:
    return TWICE if base.steps < regime.decoupled else ONCE


def requests(base: Request, regime: Regime) -> list[Request]:
    """The solves of a pass, in the order that `combine` takes them."""
    in_time = [Request(base.x, base.columns, base.v, base.rows, base.steps, split) for split in (1, 2, 4)]
    anchor = in_time[anchor_of(base, regime)]
    solves = [*in_time, _refined(anchor, X, RATIO), _refined(anchor, V, RATIO)]
    if regime.checked:
        solves.append(anchor._replace(columns=max(round((base.columns - 1) / RATIO) + 1, base.x.fewest())))
        solves.append(anchor._replace(rows=round((base.rows - 1) / RATIO) + 1))
    return solves


def measure(sampler: Sampler, base: Request, regime: Regime) -> tuple[np.ndarray, np.ndarray]:
    """Make one pass. Returns what `combine` does."""
    samples = sampler.sample(requests(base, regime))
    table, errors = combine(samples, anchor_of(base, regime), regime, sampler.count)
    if sampler.constrained:
        avoid_ripples(samples, table, errors)
    errors[:, DELTA:] *= _GREEKS_CAUTION
    return table, errors


def converge(
    sampler: Sampler, base: Request, regime: Regime, goal: float, unit: float, limit: float
) -> tuple[Values, Request]:
    """The best values and their base, stopping at an error of `goal` in the prices or a work of `limit`."""
    while sampler.cost(requests(base, regime)) > limit and (coarser := _coarser(base, sampler.gaps)) != base:
        base = coarser
    # An error of a twentieth of the strike comes from instability, not from a coarse grid.
    ceiling, passes = max(0.05 * unit, 10 * goal), []
    best, best_base, least = None, base, math.inf
    while True:
        table, errors = measure(sampler, base, regime)
        if sampler.may_miss:
            errors[X, PRICE] += sampler.unseen(_refined(base, X, RATIO))
        passes.append(Values(table, errors[X] + errors[V] + errors[TIME]))
        if (worst := passes[-1].errors[PRICE].max()) < least or best is None:
            best, best_base, least = passes[-1], base, worst
        if least <= goal:
            return best, best_base
        factors = _needs(errors[:, PRICE, :], regime, goal)
        if not worst < min(3 * least, ceiling):
            sampler.retreat()
            factors = [1.3, 1.3, 1.3]
        if (finer := _affordable(sampler, base, regime, factors, limit - sampler.work)) is None:
            return _covering(best, passes), best_base
        base, regime = finer, regime._replace(checked=True)  # the guess was wrong, so the orders may be too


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


def _affordable(sampler: Sampler, base: Request, regime: Regime, factors: list[float], budget: float) -> Request | None:
    """The base refined by `factors`, or by as much of them as the budget allows, if that is worth a pass."""
    for power in (1, 0.85, 0.7, 0.55, 0.4, 0.25):
        request = base
        for direction, factor in enumerate(factors):
            request = _refined(request, direction, factor**power) if factor > 1 else request
        if sampler.cost(requests(request, regime._replace(checked=True))) <= budget:
            return request if power == 1 or math.prod(factors) ** power > 1.7 else None
    return None


def _covering(best: Values, passes: list[Values]) -> Values:
    """Short of the goal the orders may not have set in, so the error also covers passes that were nearly as good."""
    gaps = [np.where(one.errors <= 4 * best.errors, abs(one.table - best.table), 0.0) for one in passes]
    return Values(best.table, best.errors + np.max(gaps, axis=0))


def _coarser(base: Request, gaps: int) -> Request:
    """A fifth fewer in each direction."""
    columns = max(base.columns * 4 // 5, _FEWEST_COLUMNS, base.x.fewest())
    rows = max(LANES * (base.rows * 4 // 5 // LANES), _FEWEST_ROWS)
    return Request(
        base.x, columns, base.v, rows, max(base.steps * 4 // 5, min(base.steps, gaps), _FEWEST_STEPS), base.split
    )
