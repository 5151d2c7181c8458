"""Where the meshes of an American put or call are dense.

Gamma jumps at the exercise boundary, which leaves an error of second order however good the stencils are. So the nodes
go where paths meet the boundary: a band of spots in the money, and the variances that paths pass through. A spot that
is near the boundary already gets a finer patch about itself. A rough guess of the boundary is enough for all this.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from hpc_heston.discrete.mesh import Peak, plateau
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.tails import Scales, feller_failure


class Shape(NamedTuple):
    """Widths are multiples of the scale named beside them, and weights are relative to the main peak's."""

    strike_width: float  # of `Scales.width`
    band_centre: float  # of the boundary's depth
    band_width: float  # likewise
    band_shift: float  # of the frame's travel
    band_weight: float
    spot_width: float  # likewise
    spot_weight: float
    variance_width: float  # of the typical variance
    zero_width: float  # likewise
    zero_weight: float  # where Feller's condition fails outright
    usual_width: float  # likewise
    usual_weight: float
    start_width: float  # likewise
    start_weight: float


# scripts/fit_meshes.py finds these, by minimising the error over random models.
SHAPE = Shape(
    strike_width=0.29,
    band_centre=0.47,
    band_width=0.64,
    band_shift=0.48,
    band_weight=2.8,
    spot_width=0.23,
    spot_weight=6.7,
    variance_width=0.41,
    zero_width=0.017,
    zero_weight=0.2,
    usual_width=1,
    usual_weight=1.8,
    start_width=0.12,
    start_weight=1.8,
)


class Boundary(NamedTuple):
    """Distances in x, into the money."""

    onset: float  # from the strike to the boundary at maturity
    depth: float  # from there to about where it is today


def has_boundary(problem: Problem) -> bool:
    """Whether this is a put or call that may be exercised for the sake of the rates."""
    earned, forgone = _rates(problem)
    return problem.constrained and problem.option.payoff == "vanilla" and (earned > 0 or forgone < earned)


def _rates(problem: Problem) -> tuple[float, float]:
    """The rate that exercise earns, and the rate that it gives up."""
    now = problem.typical
    return (now.rate, now.dividend_yield) if problem.option.type == "put" else (now.dividend_yield, now.rate)


def onset_and_depth(problem: Problem, variance: float) -> Boundary:
    """The depth goes from two deviations for a short option to the perpetual one's (Bjerksund and Stensland, 1993)."""
    if (jumps := problem.equation.jumps) is not None:
        variance += (
            jumps.intensity * jumps.size() ** 2 / (1 + jumps.size() / math.sqrt(variance * problem.option.maturity))
        )
    earned, forgone = _rates(problem)
    onset = math.log(forgone / earned) if forgone > earned > 0 else 0.0
    short, slope = 2 * math.sqrt(variance * problem.option.maturity), (earned - forgone) / variance - 0.5
    # The perpetual put is worth a multiple of spot^-power.
    power = slope + math.sqrt(max(slope**2 + 2 * earned / variance, 0.0))
    perpetual = max(math.log1p(1 / power) - onset, 1e-4 * short) if power > 1e-9 else 1e9
    return Boundary(onset, -perpetual * math.expm1(-short / perpetual))


def outruns_frame(problem: Problem, scales: Scales) -> bool:
    """Whether the moving frame would carry the boundary further than its own depth. With little volatility the boundary
    is a thin layer that hardly moves in the spot, and only a mesh that stays with it can resolve it."""
    earned, forgone = _rates(problem)  # there is no layer if the spot drifts into the exercise region
    return (earned - forgone) * problem.option.maturity > onset_and_depth(problem, scales.calm).depth


def peaks(
    problem: Problem, scales: Scales, starts: Sequence[float], variances: Sequence[float]
) -> tuple[list[Peak], list[Peak]]:
    """For x and for v. `starts` are the x of the wanted spots."""
    inward, now, shape = -1 if problem.option.type == "put" else 1, problem.typical, SHAPE
    onset, depth = onset_and_depth(problem, scales.leverage**2 * math.sqrt(scales.calm * scales.wild))
    shallow, deep = (
        onset_and_depth(problem, scales.leverage**2 * variance).depth for variance in (scales.calm, scales.wild)
    )
    # The spots as distances in the money, and how likely the nearest is to see the boundary at all.
    shift = float(problem.shift(problem.option.maturity))
    inside = [inward * (start - shift) for start in starts] or [0.0]
    reach = 1 / (1 + (max(onset - max(inside), 0.0) / (2 * scales.spread)) ** 4)
    centre, width = onset + shape.band_centre * depth, math.hypot(shape.band_width * depth, (deep - shallow) / 2)
    in_x = [Peak(0.0, shape.strike_width * min(scales.width, 4 * depth + onset), 1.0)]
    in_x += plateau(inward * centre + shape.band_shift * shift, math.hypot(width, shift / 2), shape.band_weight * reach)

    in_v = [Peak(0.0, shape.variance_width * scales.calm, 1.0)]
    in_v += [Peak(0.0, shape.zero_width * scales.calm, shape.zero_weight * feller_failure(now))]
    in_v += plateau(0.0, shape.usual_width * math.sqrt(scales.calm * scales.wild), shape.usual_weight * reach)

    # Beyond twice its guessed depth a spot is surely exercised.
    near = [distance for distance in inside if onset + shallow / 3 < distance < onset + 2 * deep]
    if near and variances:
        closeness = min((max(near) - onset) / (0.8 * shallow), 1.0) ** 2 * len(near) / len(inside)
        width = math.hypot(shape.spot_width * depth, (max(near) - min(near)) / 2)
        in_x += plateau(inward * (min(near) + max(near)) / 2 + shift, width, shape.spot_weight * closeness)
        width = math.hypot(shape.start_width * scales.calm, (max(variances) - min(variances)) / 2)
        in_v += plateau((min(variances) + max(variances)) / 2, width, shape.start_weight * closeness)
    return in_x, in_v
