"""Where the mesh ends and where it is dense, from the model, the contract and the points that are wanted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from hpc_heston.discrete import exercise_mesh
from hpc_heston.discrete.exercise_mesh import has_boundary
from hpc_heston.discrete.mesh import Axis, Peak
from hpc_heston.discrete.spot_range import spot_range, usual_leverage, vanishing_peaks, wall_positions, walls
from hpc_heston.equation.problem import Problem, legs
from hpc_heston.equation.tails import Scales, feller_failure, mean_variance
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option, has_barrier, is_plain
from hpc_heston.runtime.errors import InputError

# Floors that keep a mesh meaningful when the variance, or the time that it acts, all but vanishes.
_LEAST_VARIANCE = 1e-12
_LEAST_DEVIATION = 1e-7
# Of the grading towards a barrier's corner. Much more than this makes the stencils of sixth order unstable there.
_CORNER_WEIGHT, _DEEPEST_CORNER = 0.5, 0.02


class Shape(NamedTuple):
    """Of the meshes where there is no exercise boundary."""

    strike_centre: float  # of the way from the strike to the spot, for a plain European option
    strike_width: float  # of `Scales.width`, likewise
    variance_width: float  # of a typical variance
    calming: float  # the power of the variance's agitation by which that width shrinks


# scripts/fit_meshes.py finds these, by minimising the error over random models.
SHAPE = Shape(strike_centre=0.45, strike_width=1.2, variance_width=0.55, calming=1.15)


class Domain(NamedTuple):
    x: Axis
    v: Axis
    variance: float  # a typical one
    width: float = 0.0  # the distance in x over which the price changes its shape
    leverage: float = 1.0  # a typical one


def watched_always(problem: Problem) -> bool:
    """Whether the option has a barrier that is watched continuously."""
    return has_barrier(problem.option) and not problem.option.barrier_times


def needs_grading(problem: Problem) -> bool:
    """An exercise boundary, and the jump where a barrier meets the payoff, spread like the root of the time left.
    Equal steps would be of first order."""
    return problem.constrained or watched_always(problem)


def choose_legs(model: Heston, option: Option, variances: Sequence[float]) -> tuple[Problem, ...]:
    """The contract's legs, in the frame that suits the wanted `variances`."""
    problems = legs(model, option)
    first = problems[0]
    if first.moving and first.equation.depends_on_spot:  # its factors then stay on their nodes
        return legs(model, option, moving=False)
    if first.moving and has_boundary(first):
        lowest = min(variances) if len(variances) else first.typical.long_run()
        if exercise_mesh.outruns_frame(first, _scales(first, lowest, lowest, 1.0)):
            return legs(model, option, moving=False)
    return problems


def choose_domain(problem: Problem, spots: Sequence[float], variances: Sequence[float], truncation: float) -> Domain:
    """A domain whose ends disturb the prices at `spots` and `variances` by about `truncation` of the strike, or less.

    With no spots it serves three deviations about the strike. With no variances it serves all up to 1.
    """
    now, equation, maturity = problem.typical, problem.equation, max(problem.option.maturity, 1e-12)
    level = now.long_run()
    v_low, v_high = (min(variances), max(variances)) if len(variances) else (min(max(level, 0.01), 0.06), max(level, 1))
    scales, rarity = _scales(problem, v_low, v_high, usual_leverage(problem, spots)), -math.log(truncation)
    # Paths that reach the top are rare, and the equation without its diffusion is a fair condition there.
    top = max(
        equation.variance_reach(now, v_high, maturity, max(rarity - 5, 3)),
        2.5 * max(v_high, scales.wild, equation.variance_reach(now, v_high, maturity, 0)),
    )
    starts = [problem.position(spot, maturity) for spot in spots]
    low, high = spot_range(problem, scales, starts, v_high, rarity)
    if has_boundary(problem):
        in_x, in_v = exercise_mesh.peaks(problem, scales, starts, variances)
    else:
        in_x, in_v = [_strike_peak(problem, scales, starts)], [_variance_peak(problem, scales)]
    pins, at_walls = tuple(walls(problem)) if watched_always(problem) else (), _barrier_peaks(problem, scales)
    # A narrow feature that travels is seen over the width of its way.
    width = scales.width if has_boundary(problem) else max(scales.width, in_x[0].width / SHAPE.strike_width)
    in_x += at_walls
    if pins and (weight := _CORNER_WEIGHT * feller_failure(now)) > 0.05:
        # Paths reach the corner where a barrier meets v = 0, and the price there is like a fractional power of the
        # distance. So both meshes are graded towards it: the tighter the tolerance, the further.
        depth = min(max(math.sqrt(1e3 * truncation), _DEEPEST_CORNER), 1.0)
        in_x += [Peak(peak.centre, depth * peak.width, weight * peak.weight) for peak in at_walls]
        in_v.append(Peak(0.0, depth * in_v[0].width, weight))
    if problem.option.knock != "in" and not problem.option.barrier_window:
        floor, ceiling = wall_positions(problem)
        low, high = floor if floor in pins else low, ceiling if ceiling in pins else high
    in_x += vanishing_peaks(problem, low, high)
    return Domain(Axis(low, high, tuple(in_x), pins), Axis(0.0, top, tuple(in_v)), scales.calm, width, scales.leverage)


def shared_domain(domains: Sequence[Domain]) -> Domain:
    """One that holds them all, with the mean of their densities. The last lends its scales."""
    if len(domains) == 1:
        return domains[0]

    def shared(axes: list[Axis]) -> Axis:
        peaks = tuple(peak._replace(weight=peak.weight / len(axes)) for axis in axes for peak in axis.peaks)
        return Axis(min(axis.low for axis in axes), max(axis.high for axis in axes), peaks)

    return domains[-1]._replace(x=shared([one.x for one in domains]), v=shared([one.v for one in domains]))


def _scales(problem: Problem, v_low: float, v_high: float, leverage: float) -> Scales:
    now, maturity = problem.typical, max(problem.option.maturity, 1e-12)
    calm, wild = (max(mean_variance(now, v, maturity), _LEAST_VARIANCE) for v in (v_low, v_high))
    calm = max(calm, 1e-4 * wild)
    deviation, spread = (max(leverage * math.sqrt(variance * maturity), _LEAST_DEVIATION) for variance in (calm, wild))
    # Strong vol-of-vol keeps most paths at a low variance, so that the density has a core much narrower than its tails.
    core = max(leverage * (v_low + now.inflow * maturity) / max(now.sigma, 1e-9), 0.02 * deviation)
    return Scales(calm, wild, deviation, spread, 1 / math.hypot(1 / deviation, 1 / core), leverage)


def _variance_peak(problem: Problem, scales: Scales) -> Peak:
    now = problem.typical
    from_zero = mean_variance(now, 0.0, max(problem.option.maturity, 1e-12))
    agitation = 1 + now.sigma * scales.deviation / scales.leverage / scales.calm
    width = SHAPE.variance_width * (from_zero + 3 * scales.calm) / min(agitation, 100) ** SHAPE.calming
    return Peak(0.0, width, 1.0)


def _strike_peak(problem: Problem, scales: Scales, starts: list[float]) -> Peak:
    option, maturity, width = problem.option, problem.option.maturity, scales.width
    start = min(max((min(starts) + max(starts)) / 2, -2 * width), 2 * width) if starts else 0.0
    # What the mesh must follow travels: a kink with the drift or the dividends, an exercise boundary with the frame.
    carry = float(problem.carry(maturity))
    travel = (carry if option.exercise != "european" else 0.0) if problem.moving else -carry
    if (jumps := problem.equation.jumps) is not None:  # for as long as there is a fair chance of no jump
        travel += jumps.intensity * jumps.gain() / (1 / max(maturity, 1e-12) + jumps.intensity)
    travel += math.log1p(sum(amount for time, amount in option.cash_dividends if time <= maturity) / problem.anchor)
    if is_plain(option) and option.exercise == "european":
        centre, sharpness = SHAPE.strike_centre * start, SHAPE.strike_width
    else:  # a jump, or a kink that dates renew, stays sharp for longer
        centre, sharpness = 0.0, SHAPE.strike_width / 2
    # The peak sits a little past the middle of that way, and covers it.
    return Peak(centre + 0.55 * travel, math.hypot(sharpness * width, 0.7 * travel), 1.0)


def _barrier_peaks(problem: Problem, scales: Scales) -> list[Peak]:
    """A barrier makes a jump at maturity, and again on each date that it is watched."""
    positions, dates = walls(problem), problem.option.barrier_times
    sharp = scales.width * (min(1.5 / math.sqrt(len(dates)), 0.5) if dates else 0.2)
    sharp = min(sharp, (max(positions) - min(positions)) / 3) if len(positions) == 2 else sharp
    return [Peak(wall, sharp, 0.7 / (1 + (wall / (4 * scales.deviation)) ** 2) + 0.1) for wall in positions]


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
