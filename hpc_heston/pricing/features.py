"""What makes a problem hard for a grid, as numbers from which the first grid is guessed. None enters a price."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpc_heston.discrete.domain import watched_always
from hpc_heston.discrete.exercise_mesh import has_boundary, onset_and_depth
from hpc_heston.equation.tails import feller_failure
from hpc_heston.pricing.sampler import Target


class Features(NamedTuple):
    """Distances are in standard deviations of the log-spot, and are those of the hardest point."""

    constant: float
    log_deviation: float  # the scale of a price, but not of a digital's
    vol_of_vol: float  # see `relative_vol_of_vol`
    correlation: float  # its square, as far as the variance moves
    feller_failure: float
    reversion: float  # log(1 + kappa T)
    variance_drift: float  # the log of v0 over the variance to come
    distance: float  # from the strike, as far as the variance moves
    distance_squared: float
    skewed_distance: float  # with its sign, times the correlation
    boundary_distance: float  # from the exercise boundary
    boundary_depth: float  # the log of how far that moves
    digital: float  # 1 if the payoff is
    barrier: float  # 1 if one is watched continuously
    log_gaps: float  # of the number of stretches between dates
    log_points: float  # of their number, up to 30


def relative_vol_of_vol(target: Target) -> float:
    """The log of 1 + the variance's deviation over its mean."""
    now, maturity = target.leg.typical, target.leg.option.maturity
    deviation = max(math.sqrt(target.domain.variance * maturity), 1e-4)
    return math.log1p(min(now.sigma * maturity / deviation / math.sqrt(1 + abs(now.reversion) * maturity), 10))


def features(target: Target, gaps: int) -> Features:
    leg, domain = target.leg, target.domain
    now, maturity, vol_of_vol = leg.typical, leg.option.maturity, relative_vol_of_vol(target)
    deviation = max(domain.leverage * math.sqrt(domain.variance * maturity), 1e-4)
    moves, spots = min(vol_of_vol, 1), target.spots.tolist()
    distance = min([leg.position(spot, maturity) / deviation for spot in spots], key=abs)
    distance = min(max(distance, -2), 2)
    boundary_distance = boundary_depth = 0.0
    if has_boundary(leg):
        onset, depth = onset_and_depth(leg, domain.leverage**2 * domain.variance)
        inside = math.log(leg.anchor / min(spots)) if leg.option.type == "put" else math.log(max(spots) / leg.anchor)
        boundary_distance = min(max(onset + depth - inside, 0) / deviation, 3)
        boundary_depth = math.log(max(depth / deviation, 0.1))
    return Features(
        constant=1.0,
        log_deviation=0.0 if leg.option.payoff == "digital" else math.log(min(deviation, 1)),
        vol_of_vol=vol_of_vol,
        correlation=now.rho**2 * moves,
        feller_failure=feller_failure(now),
        reversion=math.log1p(abs(now.reversion) * maturity),
        variance_drift=math.log(min(target.variances.tolist()) / domain.variance + 0.1),
        distance=abs(distance) * moves,
        distance_squared=distance**2,
        skewed_distance=distance * now.rho * moves,
        boundary_distance=boundary_distance,
        boundary_depth=boundary_depth,
        digital=float(leg.option.payoff == "digital"),
        barrier=float(watched_always(leg)),
        log_gaps=math.log(gaps),
        log_points=math.log(min(len(spots), 30)),
    )
