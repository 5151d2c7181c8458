"""How far the log-forward and the variance can wander. These bounds size the domain and never enter a price."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.inputs.model import Coefficients, Heston, coefficients, varying
from hpc_heston.runtime.kernel import kernel

_ORDERS = 20


def typical(model: Heston, maturity: float) -> Coefficients:
    """Constant coefficients that stand for the model over the option's life."""
    if not varying(model):
        return coefficients(model, 0.0)
    samples = np.array([coefficients(model, (n + 0.5) * maturity / 32) for n in range(32)])
    return Coefficients(*samples.mean(axis=0).tolist())._replace(sigma=float(samples[:, 2].max()))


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
def _flow(
    p: float, reversion: float, sigma: float, rho: float, time: float
) -> tuple[float, float, float, float, float]:
    """What `_moment` needs of the Riccati equation for the power p. NaN if that moment has exploded."""
    b = reversion - rho * sigma * p
    square = b * b - sigma * sigma * p * (p - 1)
    root = max(math.sqrt(abs(square)), 1e-7)
    angle = root * time / 2
    if square >= 0:
        even, odd, scale = (1 + math.exp(-2 * angle)) / 2, -math.expm1(-2 * angle) / (2 * root), angle
    else:
        even, odd, scale = math.cos(angle) if angle < math.pi else math.nan, math.sin(angle) / root, 0.0
    return even + b * odd, sigma * sigma * odd, p * (p - 1) * odd, even - b * odd, b * time - 2 * scale


@kernel
def _moment(flow: np.ndarray, tilt: float, pull: float) -> tuple[float, float]:
    """A and B in E[(F_time / F_0)^p exp(tilt v_time)] = exp(A + B v_0), where `pull` is inflow / sigma^2."""
    level = flow[0] - flow[1] * tilt
    if not level > 0:
        return math.inf, math.nan
    return pull * (flow[4] - 2 * math.log(level)), (flow[2] + flow[3] * tilt) / level


@kernel
def spot_reach(now: tuple, v0: float, time: float, deviation: float, rarity: float, ends: tuple) -> tuple[float, float]:
    """The range of x outside which the far field may stand in for the price, to within about exp(-rarity).

    `ends` holds the lowest and highest start, then the lowest and highest x where the contract is not linear. A path
    does harm only if it goes out to an end and then returns that far. The two trips get one Chernoff bound, with the
    whole of `time` for each, because the high variance that takes a path out also helps it back.
    """
    sigma = max(now[2], 1e-3)
    pull, ratio = now[0] / (sigma * sigma), (400 / min(deviation, 1.0)) ** (1 / (_ORDERS - 2))
    powers, downs, ups = np.zeros(_ORDERS), np.empty((_ORDERS, 5)), np.empty((_ORDERS, 5))
    for n in range(_ORDERS):
        powers[n] = 0.02 * ratio ** (n - 1) if n else 0.0
        down, up = _flow(-powers[n], now[1], sigma, now[3], time), _flow(1 + powers[n], now[1], sigma, now[3], time)
        for m in range(5):
            downs[n, m], ups[n, m] = down[m], up[m]
    low, high = -math.inf, math.inf
    for back in range(_ORDERS):
        rise, fall = _moment(ups[back], 0.0, pull), _moment(downs[back], 0.0, pull)
        for out in range(_ORDERS):
            rate = 1 + powers[out] + powers[back]
            a, b = _moment(downs[out], rise[1], pull)
            cost = rise[0] + a + b * v0 + rarity
            if math.isfinite(cost):
                low = max(low, (powers[out] * ends[0] + (1 + powers[back]) * ends[2] - cost) / rate)
            a, b = _moment(ups[out], fall[1], pull)
            cost = fall[0] + a + b * v0 + rarity
            if math.isfinite(cost):
                high = min(high, ((1 + powers[out]) * ends[1] + powers[back] * ends[3] + cost) / rate)
    # The spot is a martingale, which bounds both trips whatever the model.
    return max(low, ends[2] - rarity), min(high, ends[1] + rarity)
