"""QuantLib's finite-difference Heston and Bates engines: Hundsdorfer's scheme with no damping, its default."""

from __future__ import annotations

import QuantLib as ql

import hpc_heston as hh

TODAY = ql.Date(1, 1, 2020)


def quantlib_price(model: hh.Heston, option: hh.Option, spot: float, v0: float, grid: tuple[int, ...]) -> float:
    """A put or call with cash dividends or one knock-out barrier. `grid` counts time, spot and variance."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual360()))
        for rate in (model.rate, model.dividend_yield)
    ]
    heston = *curves, ql.QuoteHandle(ql.SimpleQuote(spot)), v0, model.kappa, model.theta, model.sigma, model.rho
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if option.type == "put" else ql.Option.Call, option.strike)
    dividends = [ql.FixedDividend(amount, _date(time)) for time, amount in option.cash_dividends]
    if barrier := option.barrier_low or option.barrier_high:
        side = ql.Barrier.DownOut if option.barrier_low else ql.Barrier.UpOut
        priced = ql.BarrierOption(side, barrier, option.rebate, payoff, _exercise(option))
        engine = ql.FdHestonBarrierEngine
    else:
        priced, engine = ql.VanillaOption(payoff, _exercise(option)), ql.FdHestonVanillaEngine
    if model.jump_intensity:
        process = ql.BatesProcess(*heston, model.jump_intensity, model.jump_mean, model.jump_std)
        priced.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(process), *grid, 0))
    else:
        priced.setPricingEngine(engine(ql.HestonModel(ql.HestonProcess(*heston)), dividends, *grid, 0))
    return priced.NPV()


def _exercise(option: hh.Option) -> ql.Exercise:
    if option.exercise == "bermudan":
        return ql.BermudanExercise([_date(time) for time in sorted({*option.exercise_times, option.maturity})])
    end = _date(option.maturity)
    return ql.AmericanExercise(TODAY, end) if option.exercise == "american" else ql.EuropeanExercise(end)


def _date(years: float) -> ql.Date:
    days = round(360 * years)
    if abs(days - 360 * years) > 1e-9:
        raise ValueError("each time must be a whole number of days in a year of 360")
    return TODAY + days
