"""How far the log-forward and a square-root variance can wander. The bounds size the domain and never enter a price."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpc_heston.inputs.model import Coefficients, Jumps
from hpc_heston.runtime.kernel import kernel

# Chernoff's bound is minimised over this many powers of the forward, in geometric progression.
_POWERS = 20


class Scales(NamedTuple):
    """Of a model over an option's life, for the lowest and the highest variance that a price is wanted at."""

    calm: float  # the mean variance from the lowest
    wild: float  # and from the highest
    deviation: float  # of x, at the calm variance
    spread: float  # and at the wild one
    width: float  # the distance in x over which the price changes its shape
    leverage: float  # a usual one, which the deviations include


class SpotBounds(NamedTuple):
    """In x: where paths start, and between where the contract is not linear in the spot."""

    lowest_start: float
    highest_start: float
    lowest_kink: float
    highest_kink: float
    deviation: float  # of x over the option's life


class _Flow(NamedTuple):
    """The Riccati equation's solution for one power, as a Moebius map of its starting value B0:

    level = level_0 - level_1 B0,    B = (top_0 + top_1 B0) / level,    A = inflow / sigma^2 (growth - 2 log(level))
    """

    level_0: float
    level_1: float
    top_0: float
    top_1: float
    growth: float


def feller_failure(now: Coefficients) -> float:
    """From 0 where the variance stays well away from zero to 1 where it spends much of its time there."""
    return now.sigma**4 / (now.sigma**4 + 4 * now.inflow**2) if now.sigma > 1e-50 else 0.0


def _relaxation(reversion: float, time: float) -> float:
    """(1 - exp(-reversion time)) / reversion, held finite where a negative reversion makes the variance explode."""
    decay = max(reversion * time, -8.0)
    return time * (-math.expm1(-decay) / decay if decay else 1.0)


def mean_variance(now: Coefficients, v0: float, time: float) -> float:
    """The expected variance, averaged over `time`."""
    decay = max(now.reversion * time, -8.0)
    kept = _relaxation(now.reversion, time) / time
    return v0 * kept + now.inflow * time * ((1 - kept) / decay if abs(decay) > 1e-5 else 0.5)


def variance_reach(now: Coefficients, v0: float, time: float, rarity: float) -> float:
    """A variance passed with probability about exp(-rarity): its square root has a Gaussian tail."""
    relaxation = _relaxation(now.reversion, time)
    mean = max(v0, v0 + (now.inflow - now.reversion * v0) * relaxation)
    return (math.sqrt(mean) + now.sigma * math.sqrt(rarity * relaxation / 2)) ** 2


@kernel
def _flow(p: float, reversion: float, sigma: float, rho: float, time: float) -> _Flow:
    """For the power p. NaN if that moment has exploded."""
    b = reversion - rho * sigma * p
    square = b * b - sigma * sigma * p * (p - 1)
    root = max(math.sqrt(abs(square)), 1e-7)
    angle = root * time / 2
    if square >= 0:
        even, odd, scale = (1 + math.exp(-2 * angle)) / 2, -math.expm1(-2 * angle) / (2 * root), angle
    else:
        even, odd, scale = math.cos(angle) if angle < math.pi else math.nan, math.sin(angle) / root, 0.0
    return _Flow(even + b * odd, sigma * sigma * odd, p * (p - 1) * odd, even - b * odd, b * time - 2 * scale)


@kernel
def _moment(flow: _Flow, tilt: float, pull: float) -> tuple[float, float]:
    """A and B in E[(F_time / F_0)^p exp(tilt v_time)] = exp(A + B v_0), where `pull` is inflow / sigma^2."""
    level = flow.level_0 - flow.level_1 * tilt
    if not level > 0:
        return math.inf, math.nan
    return pull * (flow.growth - 2 * math.log(level)), (flow.top_0 + flow.top_1 * tilt) / level


@kernel
def _from_jumps(jumps: Jumps, p: float, tilt: float, time: float) -> float:
    """What jumps add to A, at most, if B stays under `tilt`."""
    if jumps.intensity == 0:
        return 0.0
    room = 1 - jumps.variance_mean * (p * jumps.correlation + max(tilt, 0.0))
    gain = math.exp(jumps.mean + jumps.std**2 / 2) / (1 - jumps.variance_mean * jumps.correlation) - 1
    moment = math.exp(p * jumps.mean + (p * jumps.std) ** 2 / 2) / room if room > 0 else math.inf
    return jumps.intensity * time * (moment - 1 - p * gain)


@kernel
def spot_reach(
    now: Coefficients, jumps: Jumps, v0: float, time: float, rarity: float, bounds: SpotBounds
) -> tuple[float, float]:
    """The range of x outside which the far field may stand in for the price, to within about exp(-rarity).

    A path does harm only if it goes out to an end and then returns to a kink. The two trips get one Chernoff bound,
    with the whole of `time` for each, because the high variance that takes a path out also helps it back.
    """
    sigma = max(now.sigma, 1e-3)
    pull, ratio = now.inflow / (sigma * sigma), (400 / min(bounds.deviation, 1.0)) ** (1 / (_POWERS - 2))
    powers = [0.02 * ratio ** (n - 1) if n else 0.0 for n in range(_POWERS)]
    downs = [_flow(-power, now.reversion, sigma, now.rho, time) for power in powers]
    ups = [_flow(1 + power, now.reversion, sigma, now.rho, time) for power in powers]
    low, high = -math.inf, math.inf
    for back in range(_POWERS):
        (rise, rise_tilt), (fall, fall_tilt) = _moment(ups[back], 0.0, pull), _moment(downs[back], 0.0, pull)
        rise += _from_jumps(jumps, 1 + powers[back], rise_tilt, time)
        fall += _from_jumps(jumps, -powers[back], fall_tilt, time)
        for out in range(_POWERS):
            rate = 1 + powers[out] + powers[back]
            a, b = _moment(downs[out], rise_tilt, pull)
            cost = rise + a + b * v0 + rarity + _from_jumps(jumps, -powers[out], max(rise_tilt, b), time)
            if math.isfinite(cost):
                low = max(
                    low, (powers[out] * bounds.lowest_start + (1 + powers[back]) * bounds.lowest_kink - cost) / rate
                )
            a, b = _moment(ups[out], fall_tilt, pull)
            cost = fall + a + b * v0 + rarity + _from_jumps(jumps, 1 + powers[out], max(fall_tilt, b), time)
            if math.isfinite(cost):
                high = min(
                    high, ((1 + powers[out]) * bounds.highest_start + powers[back] * bounds.highest_kink + cost) / rate
                )
    # The spot is a martingale, which bounds both trips whatever the model.
    return max(low, bounds.lowest_kink - rarity), min(high, bounds.highest_start + rarity)
