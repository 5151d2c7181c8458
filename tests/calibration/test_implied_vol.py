"""`implied_vol`, against Black and Scholes's formula and a binomial tree."""

import numpy as np
import pytest
from scipy.stats import norm

import hpc_heston as hh
from hpc_heston.calibration.implied import implied_vol

PUT = hh.Option("put", 100, 0.5)
AMERICAN = PUT.replace(exercise="american")


def formula(sign, spot, strike, maturity, volatility, rate, dividends):
    deviation = volatility * np.sqrt(maturity)
    stock, bond = spot * np.exp(-dividends * maturity), strike * np.exp(-rate * maturity)
    d = np.log(stock / bond) / deviation + deviation / 2
    return sign * (stock * norm.cdf(sign * d) - bond * norm.cdf(sign * (d - deviation)))


def tree(sign, spot, volatility, rate, dividends, steps=2000):
    """An American option like `PUT`, with the formula for the last step."""
    step = PUT.maturity / steps
    up = np.exp(volatility * np.sqrt(step))
    chance = (np.exp((rate - dividends) * step) - 1 / up) / (up - 1 / up)
    spots = spot * up ** np.arange(1.0 - steps, steps, 2)
    values = np.maximum(formula(sign, spots, 100, step, volatility, rate, dividends), sign * (spots - 100))
    for _ in range(steps - 1):
        spots, held = spots[1:] / up, np.exp(-rate * step) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(held, sign * (spots - 100))
    return values.item()


@pytest.mark.parametrize(("type", "sign"), [("put", -1), ("call", 1)])
def test_european_arrays_broadcast(type, sign):
    strike, maturity, rate = np.array([80, 100, 130]), np.array([[0.25], [4]]), np.array([[0.05], [-0.01]])
    volatility = np.array([0.15, 0.3, 1.5])
    prices = formula(sign, 97, strike, maturity, volatility, rate, 0.02)
    found = implied_vol(prices, PUT.replace(type=type), 97, rate, 0.02, strike=strike, maturity=maturity)
    np.testing.assert_allclose(found, [volatility] * 2, rtol=1e-11)
    assert implied_vol([], PUT, 100).shape == implied_vol([], AMERICAN, 100, 0.05).shape == (0,)


def test_a_curve_enters_through_its_integral():
    found = implied_vol(formula(-1, 97, 100, 0.5, 0.2, 0.04, 0), PUT, 97, hh.Curve([0, 0.25], [0.02, 0.06]))
    assert type(found) is float and found == pytest.approx(0.2, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("type", "sign", "rates"), [("put", -1, (0.06, 0.01)), ("call", 1, (0.01, 0.06))])
def test_american_prices_from_a_tree(type, sign, rates):
    spots, volatilities = 100 * np.exp(sign * np.array([0.05, 0, -0.2])), [0.25, 0.6, 0.2]
    prices = [tree(sign, *point, *rates) for point in zip(spots, volatilities, strict=True)]
    found = implied_vol(prices, AMERICAN.replace(type=type), spots, *rates)
    np.testing.assert_allclose(found, volatilities, rtol=0, atol=1e-4)
    assert implied_vol(prices[0], PUT.replace(type=type), spots[0], *rates) > 0.26


def test_a_call_that_is_never_exercised_early_is_european():
    price = formula(1, 97, 100, 0.5, 0.2, 0.04, 0)
    assert implied_vol(price, AMERICAN.replace(type="call"), 97, 0.04) == pytest.approx(0.2, abs=1e-12)


@pytest.mark.parametrize(
    ("price", "option", "reason"),
    [
        (7, PUT, "no time value"),
        (98, PUT, "arbitrage"),
        (12, PUT.replace(maturity=0), "expires today"),
        (np.nan, PUT, "missing"),
        (9.9, AMERICAN, "no time value"),
        (10, AMERICAN, "no time value"),
        (10 + 1e-9, AMERICAN, "no time value that the PDE can tell"),
        (100, AMERICAN, "arbitrage"),
        pytest.param(99, AMERICAN, "no volatility from", marks=pytest.mark.slow),
    ],
)
def test_a_price_with_no_volatility(price, option, reason):
    with pytest.raises(hh.InputError, match=f"^price: .*{reason}"):
        implied_vol(price, option, 90, 0.05)


def test_in_an_array_it_is_nan_with_a_warning():
    with pytest.warns(hh.HestonWarning, match=r"2 of 3 prices .* at \[1\], .* no time value"):
        assert np.isnan(implied_vol([12, 5, 200], PUT, 90)).tolist() == [False, True, True]


def test_bad_arguments_are_refused_by_name():
    good = {"price": [5, 6], "option": PUT, "spot": 100}
    bad = {
        "price": "x",
        "option": 3,
        "spot": [1, 2, 3],
        "rate": [0, 5],
        "strike": -1,
        "maturity": [1, -1],
        "vol_tol": 0,
    }
    for name, value in bad.items():
        with pytest.raises(hh.InputError, match=f"^{name}: "):
            implied_vol(**good | {name: value})
    for name, value in {"payoff": "digital", "barrier_high": 130}.items():
        with pytest.raises(hh.InputError, match=f"^{name}: "):
            implied_vol(0.5, PUT.replace(**{name: value}), 100)
