"""QuantLib's finite-difference Heston and Bates engines: Hundsdorfer's scheme with no damping, its default."""

from __future__ import annotations

import QuantLib as ql

import hpc_heston as hh


def quantlib_price(model: hh.Heston, option: hh.Option, spot: float, v0: float, grid: tuple[int, ...]) -> float:
    """`grid` is (time steps, spot points, variance points)."""
    today, days = ql.Date(1, 1, 2020), round(360 * option.maturity)
    if days != 360 * option.maturity:
        raise ValueError("the maturity must be a whole number of days in a year of 360")
    ql.Settings.instance().evaluationDate = today
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))
        for rate in (model.rate, model.dividend_yield)
    ]
    heston = *curves, ql.QuoteHandle(ql.SimpleQuote(spot)), v0, model.kappa, model.theta, model.sigma, model.rho
    if model.jump_intensity:
        process = ql.BatesProcess(*heston, model.jump_intensity, model.jump_mean, model.jump_std)
        engine = ql.FdBatesVanillaEngine(ql.BatesModel(process), *grid, 0)
    else:
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(ql.HestonProcess(*heston)), *grid, 0)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if option.type == "put" else ql.Option.Call, option.strike)
    american = option.exercise == "american"
    priced = ql.VanillaOption(
        payoff, ql.AmericanExercise(today, today + days) if american else ql.EuropeanExercise(today + days)
    )
    priced.setPricingEngine(engine)
    return priced.NPV()
