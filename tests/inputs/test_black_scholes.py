"""Black and Scholes's formula against a quadrature, and its inverse against the formula."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from hpc_heston.inputs.black_scholes import BlackScholes


@pytest.mark.parametrize(("stock", "call"), [(80, True), (80, False), (130, True), (130, False)])
def test_the_price_is_the_mean_payoff(stock, call):
    def payoff(z):
        return max((1 if call else -1) * (stock * np.exp(0.6 * z - 0.18) - 100), 0) * norm.pdf(z)

    option = BlackScholes(stock, 100, 4, call)
    assert option.price(0.3) == pytest.approx(quad(payoff, -12, 12, points=[(np.log(100 / stock) + 0.18) / 0.6])[0])
    assert option.vega(0.3) == pytest.approx((option.price(0.30001) - option.price(0.29999)) / 2e-5)


def test_the_inverse_is_as_good_as_the_price_allows():
    moneyness = np.concatenate([[0], np.geomspace(1e-14, 60, 60), -np.geomspace(1e-14, 60, 60)])
    options, volatility = BlackScholes(np.exp(moneyness), 1.0, 1.0, True), np.geomspace(1e-7, 14, 150)[:, None]
    value = options.time_value(volatility)
    known = value > 1e-280
    missed = abs(options.volatility_of_time_value(value) - volatility)[known]
    allowed = 1e-14 + 1e-9 * np.broadcast_to(volatility, value.shape)[known]
    assert known.sum() > 10_000
    assert (missed <= allowed + 1e-13 * value[known] / options.vega(volatility)[known]).all()


def test_prices_outside_the_bounds_have_no_volatility():
    put = BlackScholes(90, 100, 1, False)
    assert np.isnan(put.volatility(np.array([-1, 9, 10, 100, 101, np.inf, np.nan]))).all()
    assert np.isnan(put._replace(maturity=0).volatility(12))
    assert 0 < put.volatility(10 + 1e-14) < 0.02 and 15 < put.volatility(100 - 1e-13) < 17
    assert 0 < BlackScholes(1, 1, 1, True).volatility(1e-200) < 1e-15
