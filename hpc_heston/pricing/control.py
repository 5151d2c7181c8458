"""Error control: measure the error in spot, variance and time separately, and refine where it is.

A pass makes five solves: a base with 1, 2 and 4 times its steps, one finer and wider in x, and one finer and taller in
v. Its result is the base plus each direction's correction, which costs far less than a solve that is fine in all
directions. Each direction's error is a multiple of its change, taken at its largest over probes about the point, since
at the point itself a change may vanish by chance. If their sum is too large, the next base is finer where they were.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.mesh import Axis
from hpc_heston.pricing.sampler import Request, Sampler
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.simd import LANES

X, V, TIME = range(3)
# Offsets of the probes about a point, in x and in v; the point itself comes first.
PROBES = np.array([[0, -1, 1, -0.5, 0.5], [0, 1, -1, -1, 1]])
_RATIO = 1.5  # of the spacings of the base and of its refinements in space


class Regime(NamedTuple):
    """How a kind of contract converges in x, v and time."""

    orders: tuple[float, float, float]  # as usually seen; they only predict what a tolerance needs
    caution: tuple[float, float, float]  # the least multiple of a change that is taken to bound what is left
    trust: float  # the share of the last change in time that extrapolation can be trusted to remove
    decoupled: float  # from this many steps on, changes in space hardly depend on them, and the coarse solve will do


class Estimate(NamedTuple):
    terms: np.ndarray  # the rows of `derivatives` at the points
    error: np.ndarray


@kernel
def _envelope(change: np.ndarray, count: int) -> np.ndarray:
    """The size of a change in price about each of `count` points. NaN counts as infinite."""
    size = np.zeros(count)
    for probe in range(change.size):
        weighted = abs(change[probe]) * (1.0 if probe < count else 0.7)
        size[probe % count] = max(size[probe % count], weighted) if weighted < math.inf else math.inf
    return size


@kernel
def _combine(samples: tuple, middle: bool, caution: tuple, trust: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The best terms from a pass, and their errors [direction, point]."""
    coarse, base, fine, across, along = samples
    anchor = base if middle else coarse
    changes = np.empty((5, base.shape[1]))
    for p in range(base.shape[1]):
        changes[0, p], changes[1, p] = across[0, p] - anchor[0, p], along[0, p] - anchor[0, p]
        changes[2, p], changes[3, p] = fine[0, p] - base[0, p], base[0, p] - coarse[0, p]
        # How far Richardson's second-order extrapolation moves from the coarser pair of solves to the finer.
        changes[4, p] = (4 * changes[2, p] - changes[3, p]) / 3
    in_x, in_v, last = _envelope(changes[0], count), _envelope(changes[1], count), _envelope(changes[2], count)
    before, drift = _envelope(changes[3], count), _envelope(changes[4], count)
    terms, errors = np.empty((base.shape[0], count)), np.empty((3, count))
    for p in range(count):
        errors[X, p], errors[V, p] = caution[X] * in_x[p], caution[V] * in_v[p]
        second_order = drift[p] < 0.5 * last[p]
        if second_order:
            errors[TIME, p] = max((caution[TIME] + drift[p] / last[p]) * drift[p], (1 - trust) * last[p])
        else:
            # The rest of a geometric series, with a margin. A change that fell faster than any order was luck.
            gain = max(before[p] / last[p], 1.4) if last[p] > 0 else 4.0
            errors[TIME, p] = max(max(caution[TIME], 0.5, 1.25 / (gain - 1)) * last[p], caution[TIME] * before[p] / 3)
        for row in range(base.shape[0]):
            terms[row, p] = across[row, p] + along[row, p] + fine[row, p] - 2 * anchor[row, p]
            if second_order:
                terms[row, p] += (fine[row, p] - base[row, p]) / 3
    return terms, errors


def _widened(axis: Axis, both_ends: bool, factor: float) -> Axis:
    """The axis with its free ends further from its centre, as suits a spacing divided by `factor`."""
    centre, more = axis.peaks[0][0], factor**0.45 - 1
    low = axis.low - more * abs(centre - axis.low) if both_ends and axis.low not in axis.pins else axis.low
    high = axis.high + more * abs(axis.high - centre) if axis.high not in axis.pins else axis.high
    return Axis(max(low, min(axis.low, -150.0)), min(high, max(axis.high, 150.0)) if both_ends else high, *axis[2:])


def _length(axis: Axis) -> float:
    return axis.coordinate(axis.high) - axis.coordinate(axis.low)


def _whole_tiles(rows: float) -> int:
    """The kernels work on `LANES` rows at a time, so the rest of a tile is free."""
    return LANES * max(math.ceil(rows / LANES - 0.15), 2)


def first_base(x: Axis, v: Axis, spacing: float, rows: float, steps: float) -> Request:
    """A base with this `spacing` in the mesh coordinate of x, within limits that keep its changes meaningful."""
    columns = max(math.ceil(_length(x) / min(spacing, 0.3)) + 1, 20, x.fewest())
    return Request(x, columns, v, _whole_tiles(max(rows, _length(v) / 0.45 + 1)), max(math.ceil(steps / 2), 4), 1)


def _refined(base: Request, direction: int, factor: float) -> Request:
    """The request with the spacing in one direction divided by `factor`."""
    x, columns, v, rows, steps, split = base
    if direction == X:
        x = _widened(x, True, factor)
        columns = math.ceil((columns - 1) * factor * _length(x) / _length(base.x)) + 1
    elif direction == V:
        v = _widened(v, False, factor)
        rows = _whole_tiles((rows - 1) * factor * _length(v) / _length(base.v) + 1)
    else:
        steps = math.ceil(steps * factor)
    return Request(x, columns, v, rows, steps, split)


def _pass(base: Request, regime: Regime) -> list[Request]:
    """The solves with 1, 2 and 4 times the steps, then those finer in x and in v."""
    in_time = [Request(*base[:-1], split) for split in (1, 2, 4)]
    anchor = in_time[base.steps < regime.decoupled]
    return [*in_time, _refined(anchor, X, _RATIO), _refined(anchor, V, _RATIO)]


def _affordable(
    sampler: Sampler, base: Request, regime: Regime, factors: list[float], budget: float
) -> tuple[Request, list[float]] | None:
    """The base refined by `factors`, or by as much of them as the budget allows."""
    for power in (1, 0.85, 0.7, 0.55, 0.4, 0.25):
        request, used = base, [factor**power for factor in factors]
        for direction, factor in enumerate(used):
            request = _refined(request, direction, factor) if factor > 1 else request
        if sum(map(sampler.cost, _pass(request, regime))) <= budget:
            return (request, used) if power == 1 or math.prod(used) > 1.7 else None
    return None


def converge(
    sampler: Sampler, base: Request, regime: Regime, count: int, tol: float, unit: float, limit: float
) -> Estimate:
    """The best estimate at the first `count` probes, stopping at an error of `tol` * `unit` or a work of `limit`."""
    goal, ceiling = tol * unit, max(0.05, 10 * tol) * unit
    while sum(map(sampler.cost, _pass(base, regime))) > limit and (coarser := _coarser(base, sampler.gaps)) != base:
        base = coarser
    caution, orders = list(regime.caution), [0.85 * order for order in regime.orders]
    best, least, earlier = None, math.inf, None
    passes: list[Estimate] = []
    while True:
        samples = tuple(sampler.sample(_pass(base, regime)))
        terms, errors = _combine(samples, base.steps < regime.decoupled, tuple(caution), regime.trust, count)
        if earlier is not None:
            # Two passes show the orders. Where one is low, more of the error lies beyond the change that was seen.
            for d, (factor, before, now) in enumerate(zip(*earlier, errors.max(axis=1), strict=True)):
                if factor > 1.2 and 0.05 * goal < now < math.inf and before < math.inf:
                    orders[d] = min(max(math.log(max(before / now, 1)) / math.log(factor), 1.0), regime.orders[d])
                    caution[d] = max(regime.caution[d], 1.1 / (_RATIO ** orders[d] - 1)) if d != TIME else caution[d]
            terms, errors = _combine(samples, base.steps < regime.decoupled, tuple(caution), regime.trust, count)
        errors[X] += sampler.unseen(_refined(base, X, _RATIO)) if sampler.may_miss else 0.0
        error = errors[X] + errors[V] + errors[TIME]
        if (worst := error.max()) < least or best is None:
            best, least = Estimate(terms, error), worst
        passes.append(Estimate(terms, error))
        if least <= goal:
            return best
        factors = _needs(errors, orders, goal)
        if wild := not worst < min(3 * least, ceiling):
            sampler.retreat()
            factors = [1.3, 1.3, 1.3]
        if not (step := _affordable(sampler, base, regime, factors, limit - sampler.work)):
            return _doubted(best, passes)
        base, earlier = step[0], None if wild else (step[1], errors.max(axis=1))


def _doubted(best: Estimate, passes: list[Estimate]) -> Estimate:
    """Short of the goal the orders may not have set in, so the error also covers passes that were nearly as good."""
    gaps = [np.where(one.error <= 4 * best.error, abs(one.terms[0] - best.terms[0]), 0.0) for one in passes]
    return Estimate(best.terms, best.error + np.max(gaps, axis=0))


def _coarser(base: Request, gaps: int) -> Request:
    columns, rows = (
        max(base.columns * 4 // 5, 20, base.x.fewest()),
        max(LANES * (base.rows * 4 // 5 // LANES), 2 * LANES),
    )
    return Request(base.x, columns, base.v, rows, max(base.steps * 4 // 5, min(base.steps, gaps), 4), base.split)


def _needs(errors: np.ndarray, orders: list[float], goal: float) -> list[float]:
    """By how much to refine each direction, a little at a time and always where that removes the most error."""
    sizes, factors = np.minimum(errors.max(axis=1), 1e12 * goal).tolist(), [1.0, 1.0, 1.0]
    while sum(sizes) > 0.7 * goal and max(factors) < 3:
        d = max(range(3), key=lambda d: sizes[d] * orders[d])
        sizes[d], factors[d] = sizes[d] / 1.12 ** orders[d], factors[d] * 1.12
    if max(factors) < 1.2:
        factors[factors.index(max(factors))] = 1.2
    # Steps that are long for the mesh leave ripples, which pass for an error in space.
    factors[TIME] = max(factors[TIME], max(factors[X], factors[V]) ** 0.5)
    return factors
