"""The closed form and the calibration, against QuantLib's."""

from __future__ import annotations

from functools import partial

import numpy as np
import QuantLib as ql
from measuring import fastest, table, verdict

import hpc_heston as hh

TODAY = ql.Date(5, 7, 2002)


def _flat(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def _quantlib_puts(model: hh.Heston, spot: float, v0: float, strikes: np.ndarray, days: int) -> list[ql.VanillaOption]:
    rates = _flat(model.rate), _flat(model.dividend_yield)
    process = ql.HestonProcess(*rates, ql.makeQuoteHandle(spot), v0, model.kappa, model.theta, model.sigma, model.rho)
    engine, exercise = ql.AnalyticHestonEngine(ql.HestonModel(process)), ql.EuropeanExercise(TODAY + days)
    puts = [ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise) for strike in strikes]
    for put in puts:
        put.setPricingEngine(engine)
    return puts


def _reprice(options: list[ql.VanillaOption]) -> list[float]:
    for option in options:
        option.recalculate()
    return [option.NPV() for option in options]


def strikes() -> None:
    """Fifty strikes by `closed_form`, against `AnalyticHestonEngine` with its default quadrature and objects made."""
    ql.Settings.instance().evaluationDate = TODAY
    model, fifty = hh.Heston(1.5, 0.04, 0.5, -0.7, 0.03, 0.01), np.linspace(70, 130, 50)
    rows, ratios = [], []
    for days in (7, 91, 365, 3650):
        put = hh.Option("put", 100, days / 365)
        theirs, their_prices = fastest(partial(_reprice, _quantlib_puts(model, 100.0, 0.04, fifty, days)))
        ours, prices = fastest(partial(hh.closed_form, model, put, 100, 0.04, strike=fifty))
        ratios.append(theirs / ours)
        difference = np.max(abs(prices - their_prices) / fifty)
        rows.append((days, f"{1e3 * theirs:.2f}", f"{1e3 * ours:.2f}", f"{ratios[-1]:.1f}", f"{difference:.0e}"))
    table(("Days", "QuantLib ms", "`closed_form` ms", "Ratio", "Difference / strike"), rows)
    verdict("Least ratio", f"{min(ratios):.1f} times", "1", min(ratios) > 1)
