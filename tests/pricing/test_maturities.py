"""Several maturities from one solve."""

import numpy as np
import pandas
import pytest
from support import python

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.inputs.quote import GREEKS
from hpc_heston.pricing import sampler
from hpc_heston.pricing.maturities import spans

MODEL = hh.Heston(kappa=2, theta=0.04, sigma=0.5, rho=-0.6, rate=0.05, dividend_yield=0.01)
BATES = MODEL.replace(jump_intensity=0.5, jump_mean=-0.1, jump_std=0.1)
PUT, STRIKES = hh.Option("put", 100, 1), np.array([85, 100, 108, 125])


@pytest.fixture
def sets_of_solves(monkeypatch):
    made, real = [], sampler.dates
    monkeypatch.setattr(sampler, "dates", lambda *given, **more: made.append(1) or real(*given, **more))
    return made


@pytest.mark.parametrize(("model", "kind"), [(MODEL, "put"), (MODEL, "call"), (BATES, "call")])
def test_europeans_of_one_span_share_a_solve_and_keep_their_errors(model, kind, sets_of_solves):
    option, maturities = PUT.replace(type=kind), np.array([2, 0.5, 1, 1 + 1e-12, 1.01])
    quote = hh.price(model, option, 100, 0.05, 1e-6, strike=STRIKES, maturity=maturities[:, None])
    assert len(sets_of_solves) == 1
    assert (quote.status == "ok").all()
    for (row, column), price in np.ndenumerate(quote.price):
        truth = closed_form_quote(model, option.replace(maturity=maturities[row], strike=STRIKES[column]), 100, 0.05)
        assert abs(price - truth.price) <= quote.error[row, column] <= 1e-6 * STRIKES[column]
        for name in GREEKS:
            miss = getattr(quote, name)[row, column] - getattr(truth, name)
            assert abs(miss) <= getattr(quote, f"{name}_error")[row, column]


@pytest.mark.slow
def test_americans_that_share_a_solve_agree_with_the_integral_equation(sets_of_solves):
    option, maturities = PUT.replace(exercise="american"), np.array([0.2, 0.35, 0.75])
    quote = hh.price(MODEL, option, 1e4 / STRIKES, 0.05, maturity=maturities[:, None])
    assert len(sets_of_solves) == 1
    assert (quote.status == "ok").all()
    for row, years in enumerate(maturities):
        truth = hh.reference(MODEL, option.replace(maturity=years), 1e4 / STRIKES, 0.05, tol=1e-6)
        assert np.all(np.abs(quote.price[row] - truth.price) <= quote.error[row] + truth.error)


def test_a_model_with_dates_shares_nothing(sets_of_solves):
    model = MODEL.replace(theta=hh.Curve([0, 0.4], [0.04, 0.09]))
    quote = hh.price(model, PUT, 100, 0.04, maturity=[0.5, 1])
    assert len(sets_of_solves) == 2
    assert np.all(np.abs(quote.price - hh.closed_form(model, PUT, 100, 0.04, maturity=[0.5, 1])) <= quote.error)


def test_points_that_cannot_share_are_priced_apart():
    maturities, variances = np.array([0, 0, 0.01, 0.5, 1, 1]), np.array([0.04, 0.04, 0.04, 0.04, 0.04, 0])
    quote = hh.price(MODEL, PUT, 95, variances, maturity=maturities)
    truth = hh.closed_form(MODEL, PUT, 95, variances, maturity=maturities)
    assert (quote.status == "ok").all()
    assert np.all(np.abs(quote.price - truth) <= quote.error + 1e-12)


def test_spans_are_narrow_and_hold_each_maturity_once():
    maturities = [0.0, *np.linspace(0.02, 3, 40).tolist()]
    found = spans(maturities * 2)
    assert sorted(years for span in found for years in span) == maturities
    assert all(len(span) <= 12 and max(span) <= 5 * min(span) for span in found)
    assert len(found) <= 6


def test_a_book_shares_solves_across_maturities(sets_of_solves):
    rows = [{"strike": strike, "maturity": years} for years in (0.25, 0.5, 1) for strike in STRIKES]
    book = pandas.DataFrame(rows).assign(type="put", spot=100, v0=0.04, **MODEL.model_dump(exclude_defaults=True))
    priced = hh.price_book(book)
    assert len(sets_of_solves) == 1
    truth = hh.closed_form(MODEL, PUT, 100, 0.04, strike=book.strike, maturity=book.maturity)
    assert np.all(np.abs(priced.price - truth) <= priced.error)


@pytest.mark.slow
def test_ranks_give_the_same_chain():
    code = """
import numpy as np, hpc_heston as hh
from hpc_heston.pricing import sampler
from hpc_heston.runtime.team import ALONE
sampler._WORTH_SPLITTING = 600  # so that some solves are split and some dealt out
given = hh.Heston(2, 0.04, 0.5, -0.6, 0.05), hh.Option("put", 100, 1, "american"), [[90], [105]], 0.04, 1e-4
one, both = (hh.price(*given, maturity=[0.3, 0.6, 1], comm=comm) for comm in (ALONE, None))
np.testing.assert_allclose(both.price, one.price, rtol=0, atol=1e-8)
"""
    python("-c", code, ranks=2)


def test_no_american_of_a_chain_is_rounded_under_its_payoff():
    strikes, option = np.linspace(53, 70, 35), hh.Option("put", 50, 1, "american")
    quote = hh.price(MODEL, option, 50, 0.02, 1e-4, strike=strikes, maturity=[[0.02], [0.05]])
    assert np.all(quote.price >= strikes - 50)
