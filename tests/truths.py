"""Cases of every kind with a truth that owes nothing to the PDE, for the tests and for scripts/error_record.py.

Each kind maps a point of the unit cube to a `Trial`, so that a search can move about in it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import ndtr

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote

DIMENSIONS = 24
STRIKE = 100.0


class Trial(NamedTuple):
    model: hh.Heston
    option: hh.Option
    spot: float
    v0: float
    truth: float
    doubt: float = 1e-8  # the truth's own error
    greeks: hh.Quote | None = None
    maturities: np.ndarray | None = None  # of a chain, whose spot and truth are arrays too


class Dice:
    """Reads the coordinates of a point of the unit cube in turn."""

    def __init__(self, point):
        self._next = iter(point).__next__

    def uniform(self, low, high):
        return low + (high - low) * self._next()

    def scale(self, low, high, zero=0.0):
        """Uniform in the logarithm, or 0 with the chance `zero`."""
        u = self._next()
        return 0.0 if u < zero else low * (high / low) ** ((u - zero) / (1 - zero))

    def choice(self, *items):
        return items[min(int(len(items) * self._next()), len(items) - 1)]


def _market(dice, extreme=False):
    """A model, a maturity and v0: over all that markets show, or with `extreme` over all that is accepted."""
    kappa, variance, sigma, rate, longest = (1000, 25, 20, 1, 100) if extreme else (20, 1, 2.5, 0.15, 20)
    maturity, v0 = dice.scale(0.003, longest), dice.scale(0.002, variance, 0.03)
    dynamics = dice.scale(0.05, kappa, 0.03), dice.scale(0.002, variance), dice.scale(0.03, sigma, 0.08)
    rho = min(max(dice.uniform(-1.03, 1.02), -1), 1)
    rate = min(rate, 3 / maturity)  # or rounding in the discount factor would be all that is measured
    return hh.Heston(*dynamics, rho, dice.uniform(-rate / 4, rate), dice.uniform(-rate / 8, rate / 2)), maturity, v0


def _constant(dice):
    """The same, for Black and Scholes's model."""
    v0, rate, dividend_yield = dice.scale(0.002, 1.5), dice.uniform(-0.03, 0.25), dice.uniform(-0.02, 0.1)
    return hh.Heston(1, v0, 0, 0, rate, dividend_yield), dice.scale(0.01, 10), v0


def _deviation(model, maturity, v0):
    kept = -math.expm1(-model.kappa * maturity) / (model.kappa * maturity) if model.kappa else 1.0
    return min(math.sqrt(maturity * max(kept * v0 + (1 - kept) * model.theta, 1e-4)), 1.0)


def _spot(dice, market, deviations):
    return STRIKE * math.exp(dice.uniform(-deviations, deviations) * _deviation(*market))


def _by_fourier(model, option, spot, v0):
    try:
        greeks = closed_form_quote(model, option, spot, v0)
    except hh.SolveError:
        greeks = None
    return Trial(model, option, spot, v0, hh.closed_form(model, option, spot, v0), greeks=greeks)


def european(dice, extreme=False, **terms):
    market = model, maturity, v0 = _market(dice, extreme)
    option = hh.Option(dice.choice("put", "call"), STRIKE, maturity, **terms)
    return _by_fourier(model, option, _spot(dice, market, 3.5), v0)


def chain(dice):
    """Five spots at each of two to six maturities, which mostly share a solve."""
    market = model, maturity, v0 = _market(dice)
    option = hh.Option(dice.choice("put", "call"), STRIKE, maturity)
    earlier = [dice.scale(0.15, 1) for _ in range(dice.choice(1, 2, 3, 5))]
    maturities = maturity * np.array([*earlier, 1])[:, None]
    spots = np.array([_spot(dice, market, 2) for _ in range(5)])
    truth = hh.closed_form(model, option, spots, v0, maturity=maturities)
    return Trial(model, option, spots, v0, truth, maturities=maturities)


def with_jumps(dice, in_variance):
    market = model, maturity, v0 = _market(dice)
    intensity = min(dice.scale(0.02, 50), 30 / maturity)
    size = min(1 / math.sqrt(intensity), 2) * dice.scale(0.03, 0.4)
    law = {
        "jump_intensity": intensity,
        "jump_mean": size * dice.uniform(-1.5, 0.7),
        "jump_std": size * dice.scale(0.05, 1, 0.1),
    }
    if in_variance:
        law |= {
            "variance_jump_mean": dice.scale(0.005, 0.2) / max(intensity, 1),
            "jump_correlation": dice.uniform(-1.5, 0.5),
        }
    option = hh.Option(dice.choice("put", "call"), STRIKE, maturity)
    return _by_fourier(model.replace(**law), option, _spot(dice, market, 2.5), v0)


def dividend_at_maturity(dice):
    """The call is struck higher by the dividend, and the put is a spread of two."""
    market = model, maturity, v0 = _market(dice)
    kind, amount, spot = dice.choice("put", "call"), dice.scale(0.5, 30), _spot(dice, market, 2)
    far, near = hh.closed_form(model, hh.Option(kind, STRIKE, maturity), spot, v0, strike=[STRIKE + amount, amount])
    option = hh.Option(kind, STRIKE, maturity, cash_dividends=[(maturity, amount)])
    return Trial(model, option, spot, v0, far - near * (kind == "put"))


def mirrored_barrier(dice):
    """With no correlation and no carry, a knock-in is a European option on the other side of the barrier."""
    market = model, maturity, v0 = _market(dice)
    model = model.replace(rho=0, dividend_yield=model.rate)
    kind, other, side = dice.choice(("call", "put", -1), ("put", "call", 1))
    spot = _spot(dice, market, 1)
    wall = (max if side > 0 else min)(spot, STRIKE) * math.exp(side * dice.scale(0.03, 2) * _deviation(*market))
    knocked_in = STRIKE / wall * hh.closed_form(model, hh.Option(other, wall**2 / STRIKE, maturity), spot, v0)
    knock = dice.choice("out", "in")
    truth = (
        knocked_in if knock == "in" else hh.closed_form(model, hh.Option(kind, STRIKE, maturity), spot, v0) - knocked_in
    )
    option = hh.Option(kind, STRIKE, maturity, knock=knock, **{"barrier_high" if side > 0 else "barrier_low": wall})
    return Trial(model, option, spot, v0, truth)


def _black(kind, spot, strike, model, v0, time):
    forward, deviation, side = (
        spot * math.exp((model.rate - model.dividend_yield) * time),
        math.sqrt(v0 * time),
        1 if kind == "call" else -1,
    )
    d = math.log(max(forward, 1e-300) / strike) / deviation + deviation / 2
    return side * math.exp(-model.rate * time) * (forward * ndtr(side * d) - strike * ndtr(side * (d - deviation)))


def _mean(function, spot, model, v0, time, kinks):
    """The discounted mean of a function of the spot after `time`, which has `kinks`."""
    centre, deviation = math.log(spot) + (model.rate - model.dividend_yield - v0 / 2) * time, math.sqrt(v0 * time)
    points = [z for kink in kinks if -9 < (z := (math.log(kink) - centre) / deviation) < 9 + deviation]
    weighted = lambda z: function(math.exp(centre + deviation * z)) * math.exp(-z * z / 2)  # noqa: E731
    total = quad(weighted, -9, 9 + deviation, points=points or None, epsabs=1e-10, epsrel=1e-12, limit=200)[0]
    return math.exp(-model.rate * time) * total / math.sqrt(2 * math.pi)


def barrier(dice):
    """At constant variance, the paths that survive have a Gaussian density less its images."""
    market = model, maturity, v0 = _constant(dice)
    spot, deviation = _spot(dice, market, 1), math.sqrt(v0 * maturity)
    drift = (model.rate - model.dividend_yield - v0 / 2) * maturity
    low = -dice.scale(0.05, 2) * min(deviation, 1) + dice.uniform(0, 1) * min(drift, 0)
    high = dice.scale(0.05, 2) * min(deviation, 1) + dice.uniform(0, 1) * max(drift, 0)
    sides = dice.choice(("low",), ("high",), ("low", "high"))
    walls = {f"barrier_{side}": spot * math.exp(x) for side, x in (("low", low), ("high", high)) if side in sides}
    kind = dice.choice("put", "call", None)
    terms = {"type": kind, "strike": STRIKE} if kind else {"payoff": "digital", "cash": STRIKE}
    if len(sides) == 2:
        shifts = 2 * (high - low) * np.arange(-400, 401)
        images, signs = np.append(shifts, 2 * high + shifts), np.repeat([1, -1], shifts.size)
    else:
        images, signs = np.array([0, 2 * (low if "low" in sides else high)]), np.array([1, -1])

    def paid(x):
        density = signs @ np.exp((drift * (x - drift / 2) - (x - images) ** 2 / 2) / deviation**2)
        return density * (max((spot * math.exp(x) - STRIKE) * (1 if kind == "call" else -1), 0) if kind else STRIKE)

    start = low if "low" in sides else min(drift, high) - 9 * deviation
    end = high if "high" in sides else max(drift, low) + (9 + deviation) * deviation
    points = [x for x in (math.log(STRIKE / spot), drift) if start < x < end]
    total = quad(paid, start, end, points=points or None, epsabs=1e-11, epsrel=1e-12, limit=200)[0]
    truth = math.exp(-model.rate * maturity) * total / (deviation * math.sqrt(2 * math.pi))
    return Trial(model, hh.Option(maturity=maturity, **terms, **walls), spot, v0, truth)


def one_date(dice):
    """At constant variance, a dividend, an exercise date or a barrier date leaves one integral."""
    market = model, maturity, v0 = _constant(dice)
    kind, spot, time = dice.choice("put", "call"), _spot(dice, market, 1.5), maturity * dice.uniform(0.03, 0.97)
    side, amount = 1 if kind == "call" else -1, dice.scale(0.5, 30)
    wall = spot * math.exp(dice.uniform(-1.5, 1.5) * _deviation(*market))

    def held(later):
        return _black(kind, later, STRIKE, model, v0, maturity - time)

    def gain(later):
        return side * (later - STRIKE) - held(later)

    what, kinks = dice.choice("dividend", "exercise", "barrier"), [STRIKE]
    if what == "dividend":
        terms, kinks = {"cash_dividends": [(time, amount)]}, [amount, STRIKE + amount]
        value = lambda later: held(max(later - amount, 0))  # noqa: E731
    elif what == "barrier":
        terms, kinks = {"barrier_times": [time], "barrier_low": wall, "rebate": 2}, [STRIKE, wall]
        value = lambda later: held(later) if later > wall else 2  # noqa: E731
    else:
        terms, ladder = {"exercise": "bermudan", "exercise_times": [time]}, STRIKE * np.exp(np.linspace(-8, 8, 161))
        kinks += [brentq(gain, a, b) for a, b in zip(ladder, ladder[1:], strict=False) if gain(a) * gain(b) < 0]
        value = lambda later: held(later) + max(gain(later), 0)  # noqa: E731
    return Trial(
        model, hh.Option(kind, STRIKE, maturity, **terms), spot, v0, _mean(value, spot, model, v0, time, kinks)
    )


def displaced(dice):
    """With the leverage b max(S - a, 0) / S and no rates, S - a follows Heston's model with b^2 times the variance."""
    market = model, maturity, v0 = _market(dice)
    model, spot, kind = model.replace(rate=0, dividend_yield=0), _spot(dice, market, 2), dice.choice("put", "call")
    a, b = dice.uniform(0, 0.8) * min(spot, STRIKE), dice.scale(0.5, 2)
    plain = model.replace(theta=b * b * model.theta, sigma=b * model.sigma)
    truth = hh.closed_form(plain, hh.Option(kind, STRIKE - a, maturity), spot - a, b * b * v0)
    model = model.replace(leverage=lambda spots, time: b * np.maximum(spots - a, 0) / spots)
    return Trial(model, hh.Option(kind, STRIKE, maturity), spot, v0, truth)


def _local_put(leverage, v0, maturity, spot, fineness):
    """At constant variance and no rates, by three-point differences in the spot and an L-stable second-order scheme."""
    spots = STRIKE * np.exp(0.15 * np.sinh(np.linspace(-3.9, 3.9, 6001)))
    below, above, value = np.diff(spots)[:-1], np.diff(spots)[1:], np.maximum(STRIKE - spots, 0)
    roots = np.sqrt([0, *(maturity - time for time in leverage.times[::-1])])
    counts = fineness * np.maximum((12 * np.diff(roots) / roots[-1]).astype(int), 1)
    taus = np.unique(np.concatenate(list(map(np.linspace, roots, roots[1:], counts + 1)))) ** 2
    share, bands = 1 - 0.5**0.5, np.zeros((3, spots.size))
    for start, end in zip(taus, taus[1:], strict=False):
        volatility = leverage(spots[1:-1], maturity - (start + end) / 2) * spots[1:-1]
        weight = share * (end - start) * v0 * volatility**2 / (below + above)
        bands[0, 2:], bands[2, :-2], bands[1] = -weight / above, -weight / below, 1
        bands[1, 1:-1] += weight / above + weight / below
        value = solve_banded((1, 1), bands, value + (1 / share - 1) * (solve_banded((1, 1), bands, value) - value))
    return float(CubicSpline(spots, value)(spot))


def rough_leverage(dice):
    """A table with up to 200 spots and noisy entries, as a calibration by simulation leaves them."""
    count, dates, noise = round(dice.scale(5, 200)), dice.choice(1, 3, 6), dice.scale(0.005, 0.2, 0.2)
    maturity, spot, v0 = dice.scale(0.25, 2), dice.uniform(85, 118), 0.05
    random, ratios = (
        np.random.default_rng(int(dice.uniform(0, 1e6))),
        np.linspace(0.4, 2.2, count) + dice.uniform(0, 0.05),
    )
    values = ratios**-0.6 * (1 + 0.8 * np.log(ratios) ** 2) * random.uniform(0.8, 1.2, (dates, 1))
    table = {
        "times": np.arange(dates) * maturity / dates,
        "spots": STRIKE * ratios,
        "values": values * np.exp(noise * random.standard_normal(values.shape)),
        "interpolation": dice.choice("linear", "constant"),
    }
    model = hh.Heston(1, v0, 0, 0, leverage=table)
    coarse, fine = (_local_put(model.leverage, v0, maturity, spot, fineness) for fineness in (3, 6))
    return Trial(model, hh.Option("put", STRIKE, maturity), spot, v0, fine + (fine - coarse) / 3, doubt=2e-5)


KINDS = {
    "european": european,
    "extreme": lambda dice: european(dice, extreme=True),
    "digital": lambda dice: european(dice, payoff="digital", cash=STRIKE),
    "bates": lambda dice: with_jumps(dice, False),
    "svcj": lambda dice: with_jumps(dice, True),
    "dividend-at-maturity": dividend_at_maturity,
    "mirrored-barrier": mirrored_barrier,
    "barrier": barrier,
    "one-date": one_date,
    "displaced": displaced,
    "rough-leverage": rough_leverage,
    "chain": chain,
}


def trial(kind, point):
    """None where the truth itself cannot be had."""
    try:
        return KINDS[kind](Dice(point))
    except hh.SolveError:
        return None


def trials(kind, count, seed):
    """With a tolerance for each."""
    for n, point in enumerate(np.random.default_rng([seed, len(kind)]).random((count, DIMENSIONS))):
        if (one := trial(kind, point)) is not None:
            yield one, (1e-4, 1e-5, 1e-6)[n % 3]
