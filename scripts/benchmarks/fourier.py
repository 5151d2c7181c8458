"""The closed form and the calibration, against QuantLib's."""

from __future__ import annotations

import csv
from functools import partial

import numpy as np
import QuantLib as ql
from measuring import ROOT, fastest, table

import hpc_heston as hh
from hpc_heston.calibration.tables import calibrate

TODAY = ql.Date(5, 7, 2002)
DAX, AMERICAN = (ROOT / "tests" / "data" / name for name in ("dax.csv", "american_quotes.csv"))
AMERICAN_TRUTH = {"v0": 0.04, "kappa": 2.0, "theta": 0.06, "sigma": 0.5, "rho": -0.6}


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
    rows = []
    for days in (7, 91, 365, 3650):
        put = hh.Option("put", 100, days / 365)
        theirs, their_prices = fastest(partial(_reprice, _quantlib_puts(model, 100.0, 0.04, fifty, days)))
        ours, prices = fastest(partial(hh.closed_form, model, put, 100, 0.04, strike=fifty))
        difference = np.max(abs(prices - their_prices) / fifty)
        rows.append((days, f"{1e3 * theirs:.2f}", f"{1e3 * ours:.2f}", f"{theirs / ours:.1f}", f"{difference:.0e}"))
    table(("Days", "QuantLib ms", "`closed_form` ms", "Ratio", "Difference / strike"), rows)


def _quantlib_fit(rows: list[dict[str, float]], name: str) -> float:
    """The sum of squares, in volatility points. It gets a starting guess, which ours does not need."""
    zero_rates = {TODAY + round(365 * row["maturity"]): row["rate"] for row in rows}
    dates, rates = [TODAY, *zero_rates], [rows[0]["rate"], *zero_rates.values()]
    curves, spot = (
        (ql.YieldTermStructureHandle(ql.ZeroCurve(dates, rates, ql.Actual365Fixed())), _flat(0)),
        rows[0]["spot"],
    )
    start = (*curves, ql.makeQuoteHandle(spot), 0.1, 1.0, 0.1, 0.5, -0.5)
    if name == "heston":
        model = ql.HestonModel(ql.HestonProcess(*start))
        engine = ql.AnalyticHestonEngine(model, 64)
    else:
        model = ql.BatesModel(ql.BatesProcess(*start, 1.0, -0.1, 0.15))
        engine = ql.BatesEngine(model, 64)
    helpers = []
    for row in rows:
        term, volatility = (
            ql.Period(round(365 * row["maturity"]), ql.Days),
            ql.makeQuoteHandle(row["implied_volatility"]),
        )
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(term, ql.NullCalendar(), spot, row["strike"], volatility, *curves, error))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def calibration() -> None:
    """The DAX surface against QuantLib's Levenberg-Marquardt, and thirty American quotes. Ours reads its file too."""
    ql.Settings.instance().evaluationDate = TODAY
    with open(DAX, newline="") as file:
        quotes = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    rows = []
    for name in ("heston", "bates"):
        theirs, their_squares = fastest(partial(_quantlib_fit, quotes, name))
        ours, fit = fastest(partial(calibrate, DAX, model=name))
        squares = (f"{value:.2f}" for value in (their_squares, np.sum((100 * fit.residuals) ** 2)))
        rows.append((name.capitalize(), f"{theirs:.3f}", f"{ours:.3f}", f"{theirs / ours:.1f}", *squares))
    table(("Model", "QuantLib s", "`calibrate` s", "Ratio", "QuantLib's sum of squares", "Ours"), rows)
    seconds, fit = fastest(partial(calibrate, AMERICAN), least=2)
    worst = max(abs(fit.parameters[name] / true - 1) for name, true in AMERICAN_TRUTH.items())
    print(f"- Thirty American quotes: every parameter within {worst:.2%}, in {seconds:.1f} s", flush=True)
