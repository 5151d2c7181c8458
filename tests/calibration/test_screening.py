"""Quotes that are left out, and that no good quote is."""

import numpy as np
import pytest
from calibration_support import JUMPS, TRUTH, surface
from scipy.optimize import linprog

import hpc_heston as hh
from hpc_heston.calibration.quotes import MarketQuote, screen
from hpc_heston.calibration.tables import calibrate
from hpc_heston.runtime.team import ALONE


def left_out(table, spread=None):
    quotes = {}
    for row, (type, strike, maturity, price) in enumerate(
        zip(*(table[name] for name in ("type", "strike", "maturity", "market_price")), strict=True)
    ):
        given = {"price": price} if spread is None else {"bid": price * (1 - spread), "ask": price * (1 + spread)}
        quotes[row] = MarketQuote(hh.Option(type, strike, maturity), 100, 0.03, **given)
    return screen(ALONE, quotes, 1e-5)[1]


@pytest.mark.parametrize("type", ["put", "call"])
def test_a_model_admits_no_arbitrage_even_with_no_spread(type):
    assert not left_out(surface(TRUTH | JUMPS, (0.1, 0.101, 1, 5), type), spread=0)


@pytest.mark.parametrize("type", ["put", "call"])
@pytest.mark.parametrize(("row", "change"), [(13, 1.5), (13, -1.5), (10, 3), (22, -4), (16, 3)])
def test_the_odd_quote_takes_the_blame_and_not_its_neighbours(type, row, change):
    table = surface(type=type)
    table["market_price"][row] += change
    ((found, reason),) = left_out(table).items()
    assert found == row and "arbitrage against strike" in reason


def test_a_calendar_arbitrage():
    short, long = surface(maturities=[0.5]), surface(TRUTH | {"v0": 0.01}, maturities=[0.55])
    assert not left_out(short) and not left_out(long)
    reasons = left_out({name: np.append(short[name], long[name]) for name in short})
    assert reasons and all("at maturity" in reason for reason in reasons.values())


def test_a_wide_spread_hides_an_arbitrage():
    table = surface()
    table["market_price"][13] += 1.5
    assert left_out(table, spread=0.01) and not any("arbitrage" in why for why in left_out(table, 0.3).values())


@pytest.mark.parametrize(("type", "sign"), [("put", -1), ("call", 1)])
def test_some_distribution_gives_what_is_left_and_none_gave_what_was_refused(type, sign):
    def feasible(strikes, prices):
        spots = np.append([0, 1e6], strikes)
        payoffs = np.exp(-0.015) * np.maximum(sign * (spots - strikes[:, None]), 0)
        spread = np.vstack([payoffs, -payoffs]), np.append(1.01 * prices, -0.99 * prices)
        return linprog(0 * spots, *spread, [np.ones_like(spots), spots], [1, 100 * np.exp(0.015)]).success

    random, outcomes = np.random.default_rng(4), set()
    for _ in range(30):
        table = surface(maturities=[0.5], type=type)
        table["market_price"] += random.normal(0, 0.4, 9) * (random.random(9) < 0.5)
        reasons = left_out(table, spread=0.01)
        kept = np.setdiff1d(np.arange(9), list(reasons))
        assert feasible(table["strike"][kept], table["market_price"][kept])
        if blamed := [row for row, reason in reasons.items() if "against" in reason]:
            assert not feasible(table["strike"][[*kept, *blamed]], table["market_price"][[*kept, *blamed]])
        outcomes.add(bool(blamed))
    assert outcomes == {True, False}


def test_each_bad_row_is_listed_and_the_fit_stands():
    quotes = surface()
    table = [dict(zip(quotes, cells, strict=True)) for cells in zip(*quotes.values(), strict=True)]
    good = {"type": "put", "spot": 100, "rate": 0.03, "strike": 120, "maturity": 1}
    bad = {
        "no time value: with": {"market_price": 10},
        "no time value to speak of": {"strike": 20, "implied_volatility": 0.1},
        "expires today": {"maturity": 0, "market_price": 21},
        "no volatility gives": {"market_price": 119},
        "above the ask": {"bid": 22, "ask": 21},
        "lacks a bid": {"bid": 0, "ask": 21, "implied_volatility": 1e-5},
        "bid 16 has no time value": {"bid": 16, "ask": 23},
        "no price": {},
        "weight is 0": {"market_price": 21, "weight": 0},
        "only a vanilla": {"market_price": 0.5, "payoff": "digital"},
        "strike: must be": {"strike": "x", "market_price": 21},
    }
    with pytest.warns(hh.HestonWarning, match="11 of 38 quotes were left out .* row 1: "):
        fit = calibrate([good | cells for cells in bad.values()] + table)
    for row, reason in enumerate(bad):
        assert reason in fit.left_out[row]
    assert np.isnan(fit.residuals).tolist() == [True] * 11 + [False] * 27
    assert fit.parameters == pytest.approx(TRUTH, rel=1e-5)
