"""How far the mesh must reach in x."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_heston.discrete.mesh import Peak
from hpc_heston.equation.problem import Problem, barriers
from hpc_heston.equation.tails import Scales, SpotBounds

# Where a leverage is less than this share of its usual size, the mesh is still sized as if it were that.
_LEAST_LEVERAGE = 0.05
_LEVERAGE_SAMPLES = 200
# The search finds where a leverage vanishes to within the width of the peak, on all but the widest meshes.
_SEARCH_SAMPLES, _EDGE_WIDTH, _EDGE_WEIGHT = 4001, 0.01, 0.5


def wall_positions(problem: Problem) -> tuple[float, float]:
    """The x of the lower and the upper barrier; infinite if there is none."""
    low, high = barriers(problem.option)
    return problem.position(low, 0.0), problem.position(high, 0.0)


def walls(problem: Problem) -> list[float]:
    """The x of those barriers that the option has."""
    return [wall for wall in wall_positions(problem) if math.isfinite(wall)]


def usual_leverage(problem: Problem, spots: Sequence[float]) -> float:
    """About the strike and the wanted spots; 1 for a model that has none."""
    if not problem.equation.depends_on_spot:
        return 1.0
    near = np.outer([problem.anchor, *spots], [0.9, 1.0, 1.1]).ravel()
    for term in problem.equation.todays_terms:  # the decay needs today's, so a function that fails there does so now
        term.factor(near, 1.0)
    return max(float(np.mean(problem.equation.leverage(near, problem.option.maturity))), 1e-3)


def vanishing_peaks(problem: Problem, low: float, high: float) -> list[Peak]:
    """Paths stop where a leverage falls to zero, so the price has a kink there. At most two such places get nodes."""
    if not problem.equation.depends_on_spot:
        return []
    x = np.linspace(low, high, _SEARCH_SAMPLES)
    alive = problem.equation.leverage(problem.spots(x, 0.0), problem.option.maturity) > 0
    edges = ((x[1:] + x[:-1]) / 2)[alive[1:] != alive[:-1]]
    return [Peak(edge, _EDGE_WIDTH, _EDGE_WEIGHT) for edge in sorted(edges.tolist(), key=abs)[:2]]


def spot_range(problem: Problem, scales: Scales, starts: list[float], v0: float, rarity: float) -> tuple[float, float]:
    """Ends that disturb the prices at the x of `starts`, for variances up to `v0`, by about exp(-rarity)."""
    option, maturity, now, spread = problem.option, problem.option.maturity, problem.typical, scales.spread
    shift, carry = float(problem.shift(maturity)), float(problem.carry(maturity))
    starts = starts or [shift - 3 * scales.deviation, shift + 3 * scales.deviation]
    marks = [0.0, *walls(problem)]
    kinks = list(marks)
    if option.exercise != "european" and now.rate * now.dividend_yield > 0:
        kinks.append(math.log(now.rate / now.dividend_yield))  # where the exercise boundary ends at maturity
    if callable(option.payoff):  # it may bend anywhere
        kinks += [-50.0, 50.0]
    paid = [amount / problem.anchor for time, amount in option.cash_dividends if time <= maturity and amount]
    if paid:
        # The spot stops at zero, so the price bends where it equals a dividend; and dividends move the other kinks up.
        kinks += [math.log(min(paid)) - abs(carry), math.log(math.exp(max(kinks)) + sum(paid))]

    # A constant leverage scales the variance.
    square = scales.leverage**2
    scaled = now if square == 1 else now._replace(inflow=square * now.inflow, sigma=scales.leverage * now.sigma)
    bounds = SpotBounds(min(starts), max(starts), min(kinks), max(kinks), spread)
    low, high = problem.equation.spot_reach(scaled, square * v0, max(maturity, 1e-12), rarity, bounds)
    lowest, highest = min(starts + marks), max(starts + marks)
    low, high = min(low, lowest - 2 * spread), max(high, highest + 2 * spread)
    if problem.equation.depends_on_spot:
        low, high = (_stretched(problem, scales.leverage, *way, rarity) for way in ((lowest, low), (highest, high)))
    if not problem.moving or option.exercise != "european":
        low, high = low - abs(carry), high + abs(carry)
    if paid:
        # Dividends take the spot further down. Where that can be to zero, the mesh goes on well below their size.
        left = math.exp(low) - sum(paid) * math.exp(abs(carry))
        low = (
            math.log(left)
            if left > math.exp(low) / 2
            else min(low, math.log(min(paid)) - min(4 * spread, rarity) - abs(carry) - 1)
        )
    if (jumps := problem.equation.jumps) is not None:  # room for the slope that carries the price on beyond each end
        low, high = low - jumps.size(), high + jumps.size()
    return low, high


def _stretched(problem: Problem, usual: float, start: float, end: float, rarity: float) -> float:
    """The x that is as hard to reach from `start` under the leverage as `end` is under the `usual` one.

    Distance is the integral of dx / leverage. It may be finite all the way out, and then the martingale bound holds.
    """
    farthest = max(rarity, abs(end - start))
    way = math.copysign(farthest, end - start) * np.linspace(0, 1, _LEVERAGE_SAMPLES) ** 2
    leverage = problem.equation.leverage(problem.spots(start + way, 0.0), problem.option.maturity)
    slowness = usual / np.maximum(np.maximum(leverage[1:], leverage[:-1]), _LEAST_LEVERAGE * usual)
    distances = np.append(0.0, np.cumsum(np.abs(np.diff(way)) * slowness))
    return start + float(np.interp(abs(end - start), distances, way))
