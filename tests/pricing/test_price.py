"""`price`: its error bound, its Greeks and the hard regimes, against independent truths."""

import math
import warnings

import draws
import numpy as np
import pytest
import truths
from support import book, case, python

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.smoothing import average
from hpc_heston.equation.problem import may_stop_early
from hpc_heston.inputs.quote import GREEKS
from hpc_heston.pricing import sampler

MODEL = hh.Heston(kappa=2, theta=0.04, sigma=0.5, rho=-0.6, rate=0.03, dividend_yield=0.01)
PUT = hh.Option("put", 100, 1)
AMERICAN = PUT.replace(exercise="american")


def assert_right(quote, truth, tol, unit=100, doubt=1e-11):
    assert np.all(quote.status == "ok")
    assert np.all(quote.error <= tol * unit)
    assert np.all(np.abs(quote.price - truth) <= quote.error + doubt * unit)


def tree(option, spot, volatility, rate, dividend_yield, steps=4000):
    """An American price under Black-Scholes: the mean of two binomial trees."""
    prices = []
    for count in (steps, steps + 1):
        dt = option.maturity / count
        up = math.exp(volatility * math.sqrt(dt))
        chance = (math.exp((rate - dividend_yield) * dt) - 1 / up) / (up - 1 / up)
        paid = (spot * up ** np.arange(-count, count + 1.0) - option.strike) * (1 if option.type == "call" else -1)
        value = np.maximum(paid[::2], 0)
        for n in range(1, count + 1):
            value = np.maximum(math.exp(-rate * dt) * (chance * value[1:] + (1 - chance) * value[:-1]), paid[n:-n:2])
        prices.append(value[0])
    return np.mean(prices)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tol", "doubt"), [("european", 1e-6, 1e-8), ("american", 1e-5, 2e-6)])
def test_reference_books(name, tol, doubt):
    for row in book(name):
        model, option, spot, v0 = case(row)
        quote = hh.price(model, option, spot, v0, tol)
        assert_right(quote, float(row["reference"]), tol, option.strike, doubt)
        assert abs(quote.price - float(row["reference"])) <= tol * option.strike


@pytest.mark.slow
@pytest.mark.parametrize("kind", truths.KINDS)
def test_the_error_bounds_the_true_error_on_random_cases(kind):
    """A slice of scripts/error_record.py."""
    misses = []
    for trial, tol in truths.trials(kind, 150 if kind == "european" else 12, seed=2024):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hh.HestonWarning)  # with so little work, some say that they fall short
            quote = hh.price(*trial[:4], tol, maturity=trial.maturities, max_work=1e7)
        assert np.all(abs(quote.price - trial.truth) <= quote.error + trial.doubt), trial
        assert np.all((quote.status == "ok") == (quote.error <= tol * truths.STRIKE))
        for name in GREEKS if trial.greeks else ():
            misses.append(abs(getattr(quote, name) - getattr(trial.greeks, name)) > getattr(quote, f"{name}_error"))
    assert sum(misses) <= math.ceil(0.01 * len(misses))  # the Greeks' errors are to hold in 99% of cases


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-5])
def test_cases_that_once_broke_the_error(tol):
    for row in book("hard"):
        model, option, spot, v0 = case(row)
        size = option.cash if option.payoff == "digital" else option.strike
        assert_right(
            hh.price(model, option, spot, v0, tol),
            float(row["reference"]),
            tol,
            size,
            float(row["reference_error"]) / size,
        )


@pytest.mark.parametrize(
    ("parameters", "kind", "maturity", "spots", "tol", "truth"),
    [
        ((2, 0.09, 0.4, -0.3, 0.06), "put", 3, [75], 1e-4, 26.299687),
        ((1.5, 0.07, 0.2, -0.5, 0.05), "put", 2, [96], 1e-5, 13.203297),
        ((2, 0.04, 0.3, -0.4, -0.02), "call", 2, [140, 90, 100, 160], 1e-4, 40.571372),
    ],
)
def test_long_americans_are_within_their_error(parameters, kind, maturity, spots, tol, truth):
    """The truth is the integral equation's, to 2e-5, at the first spot."""
    v0 = 0.09 if kind == "put" else 0.04
    quote = hh.price(hh.Heston(*parameters), hh.Option(kind, 100, maturity, "american"), spots, v0, tol)
    assert abs(quote.price[0] - truth) <= quote.error[0]


def test_a_kink_that_a_dividend_moves_between_nodes_is_within_the_error():
    model, call = hh.Heston(0.2602, 0.6773, 0.2855, -0.2842, 0.0767, 0.0065), hh.Option("call", 100, 1.606)
    quote = hh.price(model, call.replace(cash_dividends=[(1.606, 7.4795)]), 154.758, 0.48925, 1e-4)
    assert abs(quote.price - hh.closed_form(model, call.replace(strike=107.4795), 154.758, 0.48925)) <= quote.error


@pytest.mark.slow
def test_greeks_match_the_closed_forms_derivatives():
    for model, option, spot, v0 in draws.europeans(25, seed=7):
        quote, truth = hh.price(model, option, spot, v0, 1e-7), closed_form_quote(model, option, spot, v0)
        move = spot * math.sqrt(option.maturity * v0)  # each Greek is weighed by a usual move of its argument
        for name, weight in (("delta", move), ("gamma", move**2), ("vega", v0), ("decay", min(option.maturity, 0.25))):
            assert abs(getattr(quote, name) - getattr(truth, name)) * weight < 2e-5 * 100, (name, model, option)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "maturity", "spot", "v0"),
    [
        ({}, 1 / 365, 50, 0.04),
        ({}, 1 / 365, 200, 0.04),
        ({}, 1e-9, 100, 0.04),
        ({}, 1, 1e-4, 0.04),
        ({}, 1, 1e6, 0.04),
        ({}, 30, 100, 0.04),
        ({"rate": -0.03}, 30, 100, 0.04),
        ({"sigma": 0}, 1, 100, 0.5),
        ({"sigma": 0, "theta": 0.5}, 1, 100, 0.001),
        ({"sigma": 1e-6, "kappa": 20}, 3, 100, 0.6),
        ({}, 1, 100, 0),
        ({}, 0.01, 100, 0),
        ({"kappa": 0}, 1, 100, 0.04),
        ({"kappa": 0, "sigma": 0}, 1, 100, 0.04),
        ({"kappa": 0}, 1, 95, 0),
        ({"theta": 0, "rate": 0.01}, 1, 100, 0),
        ({"theta": 0}, 1, 100, 0.04),
        ({"kappa": 0, "rho": -1, "sigma": 0.6}, 1.7, 100, 5e-5),
        ({"kappa": 0, "sigma": 0, "risk_premium": -0.38}, 8, 95, 0.027),
        ({"rho": 1}, 1, 100, 0.04),
        ({"rho": -1}, 1, 100, 0.04),
        ({"rho": -0.999}, 1, 90, 0.04),
        ({"rho": 0.999}, 0.1, 100, 0.04),
        ({"sigma": 3, "kappa": 0.3}, 2, 100, 0.04),
        ({"risk_premium": -3}, 1, 100, 0.04),
        ({"kappa": 200}, 1, 100, 0.3),
        ({"theta": 2}, 5, 100, 4),
        ({"sigma": hh.Curve([0, 0.3], [0.2, 0.9]), "rate": hh.Curve([0, 0.6], [0.1, -0.02])}, 1, 100, 0.04),
    ],
)
def test_hard_regimes(changes, maturity, spot, v0):
    model = MODEL.replace(**changes)
    for kind in ("put", "call"):
        option = hh.Option(kind, 100, maturity)
        assert_right(hh.price(model, option, spot, v0), hh.closed_form(model, option, spot, v0), 1e-5, doubt=1e-9)


def test_maturity_zero_is_the_payoff():
    quote = hh.price(MODEL, AMERICAN.replace(maturity=0), [90, 110], 0.04)
    assert (quote.price.tolist(), quote.delta.tolist(), quote.error.tolist()) == ([10, 0], [-1, 0], [0, 0])


@pytest.mark.parametrize("strike", [1e-4, 1e6])
def test_the_scale_of_the_strike_does_not_matter(strike):
    for option in (PUT, AMERICAN):
        scaled = hh.price(MODEL, option.replace(strike=strike), 1.05 * strike, 0.04)
        assert scaled.price / strike == pytest.approx(hh.price(MODEL, option, 105, 0.04).price / 100, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rate", "dividend_yield", "spots"),
    [
        ("put", 0.06, 0, [60, 80, 82, 84, 100]),  # deep in the exercise region, and on both sides of its edge
        ("call", 0.02, 0.07, [100, 120, 160]),
        ("put", -0.01, -0.05, [10, 18, 40, 75, 100]),  # two exercise boundaries
        ("call", -0.03, 0, [100, 130]),
    ],
)
def test_americans_at_constant_variance_match_a_tree(kind, rate, dividend_yield, spots):
    model, option = hh.Heston(1, 0.04, 0, 0, rate, dividend_yield), AMERICAN.replace(type=kind)
    truth = [tree(option, spot, 0.2, rate, dividend_yield) for spot in spots]
    assert_right(hh.price(model, option, spots, 0.04), truth, 1e-5, doubt=3e-6)


@pytest.mark.slow
def test_an_american_with_no_variance_waits_for_the_best_moment():
    model, times = hh.Heston(0, 0, 0.3, 0, 0.05, 0.1), np.linspace(0, 20, 20001)
    truth = np.max(100 * np.exp(-0.05 * times) - 80 * np.exp(-0.1 * times))
    assert_right(hh.price(model, AMERICAN.replace(maturity=20), 80, 0), truth, 1e-5, doubt=1e-8)


def test_american_put_call_symmetry():
    # Under the share measure the inverse of the spot is again a Heston process.
    kappa = MODEL.kappa - MODEL.rho * MODEL.sigma
    mirror = hh.Heston(kappa, MODEL.kappa * MODEL.theta / kappa, MODEL.sigma, -MODEL.rho, 0.01, 0.03)
    put, call = hh.price(MODEL, AMERICAN, 95, 0.05), hh.price(mirror, hh.Option("call", 95, 1, "american"), 100, 0.05)
    assert abs(put.price - call.price) <= put.error + call.error


def test_no_arbitrage_on_random_americans():
    for model, option, spot, v0 in draws.contracts("american", 20, seed=3):
        spots = spot * np.array([0.3, 0.9, 1, 1.1, 3])
        quote, side = hh.price(model, option, spots, v0, 1e-4), 1 if option.type == "call" else -1
        assert np.all(quote.price >= np.maximum(side * (spots - 100), 0))
        assert np.all(quote.price + quote.error >= hh.closed_form(model, option.replace(exercise="e"), spots, v0))
        assert np.all(quote.gamma >= 0)
        assert np.all(quote.decay <= 0) or not may_stop_early(model, option)
        assert np.all(side * quote.delta >= 0)


@pytest.mark.parametrize("payoff", ["vanilla", "digital"])
def test_arrays_broadcast_and_share_solves(payoff, monkeypatch):
    made = []
    monkeypatch.setattr(sampler, "dates", lambda *given, real=sampler.dates, **_: made.append(1) or real(*given))
    option, strikes = PUT.replace(payoff=payoff), np.array([70, 100, 140])
    spots, variances = np.array([90, 110])[:, None, None], np.array([0.02, 0.2])[:, None]
    quote = hh.price(MODEL, option, spots, variances, 1e-6, strike=strikes)
    assert quote.price.shape == quote.status.shape == (2, 2, 3)
    assert len(made) == 1
    for n, strike in enumerate(strikes):
        truth = closed_form_quote(MODEL, option.replace(strike=strike), spots[..., 0], variances[:, 0])
        assert np.all(np.abs(quote.price[..., n] - truth.price) <= quote.error[..., n])
        for name in ("delta", "gamma", "vega", "decay"):
            found, error = getattr(quote, name)[..., n], getattr(quote, f"{name}_error")[..., n]
            np.testing.assert_allclose(found, getattr(truth, name), rtol=0.02, atol=1e-5)
            assert np.all(np.abs(found - getattr(truth, name)) <= error)


@pytest.mark.parametrize(("option", "settings"), [(PUT, {"tol": 1e-14, "max_work": 1e7}), (AMERICAN, {"max_work": 1})])
def test_a_tolerance_out_of_reach_is_owned_up_to(option, settings):
    with pytest.warns(hh.HestonWarning, match="max_work"):
        quote = hh.price(MODEL, option, 100, 0.04, **settings)
    truth = hh.closed_form(MODEL, PUT, 100, 0.04) if option is PUT else hh.price(MODEL, option, 100, 0.04).price
    assert quote.status == "tolerance-not-met"
    assert abs(quote.price - truth) <= quote.error
    assert quote.error > 100 * settings.get("tol", 1e-5)


@pytest.mark.parametrize("option", [PUT, AMERICAN.replace(type="call")])
def test_tables_that_solves_share_change_no_price(option, monkeypatch):
    shared = hh.price(MODEL, option, 103, 0.05)
    monkeypatch.setattr(Plan, "reuse", lambda self, name, nodes, make: make())
    assert hh.price(MODEL, option, 103, 0.05) == shared


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"spot": 0}, "spot"),
        ({"spot": [100, math.nan]}, "spot"),
        ({"spot": "high"}, "spot"),
        ({"v0": -0.1}, "v0"),
        ({"v0": None}, "v0"),
        ({"tol": 0}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"strike": [100, -1]}, "strike"),
        ({"max_work": -1}, "max_work"),
        ({"spot": [1, 2, 3], "v0": [0.1, 0.2]}, "v0"),
        ({"model": PUT}, "model"),
    ],
)
def test_bad_arguments_are_named(arguments, field):
    with pytest.raises(hh.InputError) as caught:
        hh.price(**{"model": MODEL, "option": PUT, "spot": 100, "v0": 0.04, **arguments})
    assert caught.value.field == field


@pytest.mark.slow
def test_one_price_on_three_ranks_equals_that_on_one():
    script = """
import hpc_heston as hh
from hpc_heston.runtime import dmda, team
from hpc_heston.pricing import sampler
sampler._WORTH_SPLITTING = 700  # so that a cheap price has both kinds of solve
made, real = [], dmda.DmdaPartition.close
dmda.DmdaPartition.close = lambda self: made.append(self.team.size) or real(self)
given = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 10, 0.25, "american"), 9, 0.0625, 5e-6
shared, alone = hh.price(*given), hh.price(*given, comm=team.ALONE)
assert abs(shared.price - alone.price) < 1e-9 and abs(shared.error - alone.error) < 1e-9, (shared, alone)
assert made and set(made) == {3}
"""
    python("-c", script, ranks=3)


def test_a_long_call_with_a_dividend_is_not_smoothed_where_it_is_straight():
    model, spot, v0 = hh.Heston(4.084, 0.6273, 0.08053, 0.6299, 0.136, -0.01177), 150, 0.3
    quote = hh.price(model, hh.Option("call", 100, 14.5, cash_dividends=[(14.5, 4.4)]), spot, v0, 1e-4)
    assert abs(quote.price - hh.closed_form(model, hh.Option("call", 104.4, 14.5), spot, v0)) <= quote.error
    x = np.sinh(np.linspace(-3, 3, 41))
    smoothed, raw = average(lambda x: np.maximum(np.expm1(x), 0), x, 0, 40), np.maximum(np.expm1(x), 0)
    assert np.flatnonzero(smoothed != raw).tolist() == [18, 19, 20, 21, 22]  # although the kink is on a node
