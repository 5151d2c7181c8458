"""Black-Scholes values by quadrature and by a tree, for `FLAT` with v0 = theta. The strike is 100."""

import math

import numpy as np
from scipy.special import ndtr

import hpc_heston as hh

RATE, YIELD, VOLATILITY = 0.06, 0.02, 0.25
FLAT = hh.Heston(1, VOLATILITY**2, 0, 0, RATE, YIELD)
DRIFT = RATE - YIELD - VOLATILITY**2 / 2
_AT, _WEIGHT = np.polynomial.legendre.leggauss(64)


def gauss(*ends):
    """Points and weights for the stretches between `ends`."""
    ends = np.array(ends, float)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (_AT + 1)).ravel(), (half * _WEIGHT).ravel()


def european(side, spots, time):
    """A call for side 1, a put for -1."""
    deviation, forward = VOLATILITY * math.sqrt(time), np.maximum(spots, 1e-300) * math.exp((RATE - YIELD) * time)
    d = np.log(forward / 100) / max(deviation, 1e-100) + deviation / 2
    return math.exp(-RATE * time) * side * (forward * ndtr(side * d) - 100 * ndtr(side * (d - deviation)))


def received(later, spots, time, kinks, barrier=None):
    """The value of `later(spot)` after `time`, unless `barrier` was touched. `later` must be zero beyond it."""
    if time == 0:
        return later(spots)
    x, weights = gauss(*np.log(sorted({15, 100, 700, *kinks})))
    start, variance = np.log(spots)[:, None], VOLATILITY**2 * time
    density = np.exp(-((x - start - DRIFT * time) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    if barrier:  # the chance that a Brownian bridge misses it
        density *= -np.expm1(-2 * np.maximum((x - math.log(barrier)) * (start - math.log(barrier)), 0) / variance)
    return math.exp(-RATE * time) * density @ (weights * later(np.exp(x)))


def at_hit(spots, barrier, time, paid=np.ones_like):
    """The value of `paid(t)` at the first time t before `time` that the spot touches the barrier."""
    angles, weights = gauss(0, 0.1, math.pi / 2)  # t = time sin^2, which is dense at both ends
    t, distance = time * np.sin(angles) ** 2, np.log(barrier / spots)[:, None]
    density = np.abs(distance) / (VOLATILITY * np.sqrt(2 * math.pi * t**3))
    density *= np.exp(-RATE * t - (distance - DRIFT * t) ** 2 / (2 * VOLATILITY**2 * t))
    return density @ (weights * time * np.sin(2 * angles) * paid(t))


def one_touch(spots, barrier, time):
    """Paid at the hit (Reiner and Rubinstein, 1991)."""
    deviation, mu = VOLATILITY * math.sqrt(time), DRIFT / VOLATILITY**2
    root, ratio = math.sqrt(mu**2 + 2 * RATE / VOLATILITY**2), barrier / spots
    side, z = np.sign(spots - barrier), np.log(ratio) / deviation + root * deviation
    return ratio ** (mu + root) * ndtr(side * z) + ratio ** (mu - root) * ndtr(side * (z - 2 * root * deviation))


def window_out(later, spots, barrier, start, end, rebate=0.0):
    """The value of `later(spot)` at `end`, or of the rebate at a hit from `start` on. A barrier under 100 is low."""

    def alive(spots):
        return (spots > barrier) == (barrier < 100)

    def at_start(spots):
        kept = received(lambda spots: later(spots) * alive(spots), spots, end - start, [barrier], barrier)
        return np.where(alive(spots), kept + rebate * one_touch(spots, barrier, end - start), rebate)

    return received(at_start, spots, start, [barrier])


def american_put(spot, times, steps=200):
    """For each of the times to maturity: a binomial tree with Black-Scholes in its last step, extrapolated."""

    def tree(steps):
        size = times[:, None] / steps
        up, growth = np.exp(VOLATILITY * np.sqrt(size)), np.exp((RATE - YIELD) * size)
        chance, spots = (growth - 1 / up) / (up - 1 / up), spot * up ** np.arange(1.0 - steps, steps, 2)
        values = np.maximum([european(-1, row, one) for row, one in zip(spots, size[:, 0], strict=True)], 100 - spots)
        for _ in range(steps - 1):
            spots = spots[:, 1:] / up
            held = np.exp(-RATE * size) * (chance * values[:, 1:] + (1 - chance) * values[:, :-1])
            values = np.maximum(held, 100 - spots)
        return values[:, 0]

    return 2 * tree(2 * steps) - tree(steps)
