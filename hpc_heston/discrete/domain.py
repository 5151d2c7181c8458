"""Where the mesh ends and where it is dense, from the model, the contract and the points that are wanted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from hpc_heston.discrete.mesh import Axis
from hpc_heston.equation.problem import Problem, barriers
from hpc_heston.equation.tails import SpotBounds, mean_variance
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.model import Coefficients
from hpc_heston.inputs.option import is_plain
from hpc_heston.runtime.errors import InputError

# Floors that keep a mesh meaningful when the variance, or the time that it acts, all but vanishes.
_LEAST_VARIANCE = 1e-12
_LEAST_DEVIATION = 1e-7


class Domain(NamedTuple):
    x: Axis
    v: Axis
    variance: float  # a typical one
    width: float = 0.0  # the distance in x over which the price changes its shape


def choose_domain(problem: Problem, spots: Sequence[float], variances: Sequence[float], truncation: float) -> Domain:
    """A domain whose ends disturb the prices at `spots` and `variances` by about `truncation` of the strike, or less.

    With no spots it serves three deviations about the strike. With no variances it serves all up to 1.
    """
    option = problem.option
    maturity = max(option.maturity, 1e-12)
    now, equation = problem.typical, problem.equation
    level = now.inflow / now.reversion if now.reversion > 0 else 0.0
    v_low, v_high = (min(variances), max(variances)) if len(variances) else (min(max(level, 0.01), 0.06), max(level, 1))
    calm, wild = (max(mean_variance(now, v, maturity), _LEAST_VARIANCE) for v in (v_low, v_high))
    calm = max(calm, 1e-4 * wild)
    rarity = -math.log(truncation)

    deviation = max(math.sqrt(calm * maturity), _LEAST_DEVIATION)
    spread = max(math.sqrt(wild * maturity), _LEAST_DEVIATION)

    # Paths that reach the top are rare, and the equation without its diffusion is a fair condition there.
    top = max(
        equation.variance_reach(now, v_high, maturity, max(rarity - 5, 3)),
        2.5 * max(v_high, wild, equation.variance_reach(now, v_high, maturity, 0)),
    )
    # The constants in the widths minimise the error over random models. Strong vol-of-vol keeps most paths at a low
    # variance, so that the density has a core much narrower than its tails; an exercise boundary is steep near v = 0.
    from_zero, agitation = mean_variance(now, 0.0, maturity), 1 + now.sigma * deviation / calm
    v_width = 0.55 * (from_zero + 3 * calm) / min(agitation, 100) ** 1.15
    if problem.constrained:
        v_width = min(v_width, 0.7 * (from_zero + 0.45 * calm))
    core = max((v_low + now.inflow * maturity) / max(now.sigma, 1e-9), 0.02 * deviation)
    width = 1 / math.hypot(1 / deviation, 1 / core)

    low, high = _spot_range(problem, now, spots, v_high, deviation, spread, rarity)
    start = sum(problem.position(spot, maturity) for spot in (min(spots), max(spots))) / 2 if len(spots) else 0.0
    peaks, pins = _spot_peaks(problem, min(max(start, -2 * width), 2 * width), width, deviation)
    if option.knock != "in":
        low = next((pin for pin in pins if pin == _wall(problem, 0)), low)
        high = next((pin for pin in pins if pin == _wall(problem, 1)), high)
    return Domain(Axis(low, high, peaks, pins), Axis(0.0, top, ((0.0, v_width, 1.0),)), calm, width)


def _wall(problem: Problem, end: int) -> float:
    return problem.position(barriers(problem.option)[end], 0.0)


def _walls(problem: Problem) -> list[float]:
    """The x of those barriers that the option has."""
    return [wall for wall in (_wall(problem, 0), _wall(problem, 1)) if math.isfinite(wall)]


def _spot_range(
    problem: Problem,
    now: Coefficients,
    spots: Sequence[float],
    v0: float,
    deviation: float,
    spread: float,
    rarity: float,
) -> tuple[float, float]:
    option, maturity = problem.option, problem.option.maturity
    shift, carry = float(problem.shift(maturity)), float(problem.carry(maturity))
    starts = [problem.position(spot, maturity) for spot in (min(spots), max(spots))] if len(spots) else []
    starts = starts or [shift - 3 * deviation, shift + 3 * deviation]
    marks = [0.0] + _walls(problem)
    features = list(marks)
    if option.exercise != "european" and now.rate * now.dividend_yield > 0:
        features.append(math.log(now.rate / now.dividend_yield))  # where the exercise boundary ends at maturity
    if callable(option.payoff):
        features += [-50.0, 50.0]
    paid = [amount / problem.anchor for time, amount in option.cash_dividends if time <= maturity and amount]
    features.append(math.log(math.exp(max(features)) + sum(paid)))
    bounds = SpotBounds(min(starts), max(starts), min(features), max(features), spread)
    low, high = problem.equation.spot_reach(now, v0, max(maturity, 1e-12), rarity, bounds)
    low, high = min(low, min(starts + marks) - 2 * spread), max(high, max(starts + marks) + 2 * spread)
    if not problem.moving or option.exercise != "european":
        low, high = low - abs(carry), high + abs(carry)
    if paid:
        # Dividends take the spot further down, and where they can take it to zero the price bends at their size.
        left = math.exp(low) - sum(paid) * math.exp(abs(carry))
        low = math.log(max(left, min(*paid, math.exp(low)) * math.exp(-min(3 * spread + abs(carry), 10))))
    return low, high


def _spot_peaks(
    problem: Problem, start: float, width: float, deviation: float
) -> tuple[tuple[tuple[float, float, float], ...], tuple[float, ...]]:
    option, maturity = problem.option, problem.option.maturity
    walls = _walls(problem)
    # What the mesh must follow travels: a kink with the drift or the dividends, an exercise boundary with the frame.
    carry = float(problem.carry(maturity))
    travel = (carry if option.exercise != "european" else 0.0) if problem.moving else -carry
    travel += math.log1p(sum(amount for time, amount in option.cash_dividends if time <= maturity) / problem.anchor)
    if problem.constrained:
        centre, sharpness = 0.15 * start + (0.1 if option.type == "call" else -0.1) * width, 0.4
    else:
        centre, sharpness = (0.45 * start, 1.2) if is_plain(option) and option.exercise == "european" else (0.0, 0.6)
    peaks = [(centre + 0.55 * travel, math.hypot(sharpness * width, 0.7 * travel), 1.0)]
    # A barrier makes a jump at maturity, and again on each date that it is watched.
    sharp = width * (min(1.5 / math.sqrt(len(option.barrier_times)), 0.5) if option.barrier_times else 0.2)
    sharp = min(sharp, (walls[1] - walls[0]) / 3) if len(walls) == 2 else sharp
    peaks += [(wall, sharp, 0.7 / (1 + (wall / (4 * deviation)) ** 2) + 0.1) for wall in walls]
    return tuple(peaks), () if option.barrier_times else tuple(walls)


def obey_grid(domain: Domain, problem: Problem, grid: Grid) -> Domain:
    """The domain with the ends and the spacing that the user has fixed."""
    x, v, maturity = domain.x, domain.v, problem.option.maturity
    for name, end in (("spot_min", "low"), ("spot_max", "high")):
        if (spot := getattr(grid, name)) is None:
            continue
        position = problem.position(spot, maturity)
        if getattr(x, end) in x.pins and not math.isclose(position, getattr(x, end), abs_tol=1e-12):
            raise InputError(f"grid.{name}", "the mesh ends on the barrier; leave this key out")
        if getattr(x, end) not in x.pins:
            x = x._replace(**{end: position})  # type: ignore[arg-type]
    if x.low >= x.high or not all(x.low <= pin <= x.high for pin in x.pins):
        name = "spot_min" if grid.spot_min is not None else "spot_max"
        raise InputError(f"grid.{name}", "leaves the strike or a barrier outside the mesh; widen it or leave it out")
    v = v._replace(low=grid.variance_min or v.low, high=grid.variance_max or v.high)
    if v.low >= v.high:
        raise InputError("grid.variance_min", f"must be below the mesh's top, {v.high:g}; lower it or set variance_max")
    if grid.spacing == "uniform":
        x, v = x._replace(peaks=()), v._replace(peaks=())
    return domain._replace(x=x, v=v)
