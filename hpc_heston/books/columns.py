"""The columns of a book, which are also the flags of `price`. Light to import: `--help` reads it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from hpc_heston.inputs.headings import key_of


class Column(NamedTuple):
    kind: str  # "number", "word", "date", "time" or "list" (of times, or of time:amount pairs)
    meaning: str


POINT = {
    "spot": Column("number", "Today's price of the underlying."),
    "v0": Column("number", "Today's variance: 0.04 for a volatility of 20%."),
}
OPTION = {
    "type": Column("word", "put or call."),
    "strike": Column("number", "The strike."),
    "maturity": Column("time", "Years from today, a tenor such as 3M or 30d, or a date."),
    "exercise": Column("word", "european (the default), american or bermudan."),
    "exercise_times": Column("list", "A Bermudan's dates, as '0.25 0.5' or '3M 6M'."),
    "payoff": Column("word", "vanilla (the default) or digital. An American digital is a one-touch."),
    "cash": Column("number", "What a digital pays; 1 by default."),
    "barrier_low": Column("number", "A barrier below the spot."),
    "barrier_high": Column("number", "A barrier above the spot."),
    "knock": Column("word", "out (the default) or in."),
    "barrier_times": Column("list", "Watch the barriers only on these dates."),
    "rebate": Column("number", "Paid when a knock-out is hit, or at maturity if a knock-in never was."),
    "cash_dividends": Column("list", "time:amount pairs, as '0.25:2 0.75:3'."),
    "barrier_window": Column("list", "Watch the barriers only from a start to an end, as '0.25 0.75' or '3M 9M'."),
}
MODEL = {
    "kappa": Column("number", "Speed of mean reversion."),
    "theta": Column("number", "Long-run variance."),
    "sigma": Column("number", "Volatility of variance."),
    "rho": Column("number", "Correlation of spot and variance."),
    "rate": Column("number", "Continuously compounded interest rate; 0 by default."),
    "dividend_yield": Column("number", "Continuous yield or foreign rate; 0 by default."),
    "risk_premium": Column("number", "Market price of volatility risk; 0 by default."),
    "jump_intensity": Column("number", "Jumps a year; 0 by default."),
    "jump_mean": Column("number", "Mean jump in the log-spot."),
    "jump_std": Column("number", "Standard deviation of the jump in the log-spot."),
    "variance_jump_mean": Column("number", "Mean jump in the variance."),
    "jump_correlation": Column("number", "Shift of the log-spot's jump for each unit of jump in the variance."),
}
TIMING = {
    "valuation_date": Column("date", "Today's date, as YYYY-MM-DD, from which dates are counted."),
    "day_count": Column("word", "act/365f (the default), act/360, act/365.25, act/act, 30/360 or 30e/360."),
    "time_unit": Column("word", "Of times that are bare numbers: years (the default), months, weeks or days."),
}
INPUTS = POINT | OPTION | MODEL | TIMING
RATES = ("rate", "dividend_yield")
# What every row says, whether or not there is a model, and the rest, which only pricing needs.
CONTRACT = {name: column for name, column in INPUTS.items() if name in ("spot", *OPTION, *RATES, *TIMING)}
PARAMETERS = {name: column for name, column in INPUTS.items() if name not in CONTRACT}
REQUIRED = ("spot", "v0", "maturity", "kappa", "theta", "sigma", "rho")
RESULTS = ("price", "error", "delta", "gamma", "vega", "decay", "status")
# Column: key of `sensitivities`. The prefix keeps them apart from the parameters' own columns.
SENSITIVITIES = {
    f"{prefix}{name}{ending}": f"{name}{ending}"
    for prefix, names in (("d_", (*MODEL, "v0")), ("", ("vanna", "volga")))
    for name in names
    for ending in ("", "_error")
}
IMPLIED = ("implied_vol", "implied_vol_error")


def is_output(headings: Iterable[str]) -> bool:
    """Whether these are the headings of a book that was priced before."""
    return set(RESULTS) <= set(map(key_of, headings))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
