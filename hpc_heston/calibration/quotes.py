"""Market quotes, as they are given and as the fit sees them: a price and a volatility for each that is usable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from hpc_heston.calibration.arbitrage import arbitrages
from hpc_heston.calibration.chain import Chain, Terms, require_vanilla
from hpc_heston.calibration.inversion import MOST, invert
from hpc_heston.inputs.curve import Parameter
from hpc_heston.inputs.option import Option
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import Team

# A quote with no bid and ask is taken to be good to this much volatility either way. Smoothed surfaces and settlement
# prices are full of smaller arbitrages, which no one could trade.
ASSUMED_HALF_SPREAD = 0.005
LEAST_TIME_VALUE = 1e-8  # of the strike; the Fourier price resolves a ten-thousandth of that
# The bound on the error of an American quote's volatility. The error cancels in its residual, which compares prices.
_VOL_TOL = 1e-3


@dataclass(frozen=True)
class MarketQuote:
    """A put or call with its `price`, or else its `bid` and `ask`, or else its `implied_volatility`."""

    option: Option
    spot: float
    rate: Parameter = 0.0
    dividend_yield: Parameter = 0.0
    _: KW_ONLY
    price: float | None = None
    bid: float | None = None
    ask: float | None = None
    implied_volatility: float | None = None
    weight: float = 1.0


class Market(NamedTuple):
    """The quotes to fit. `rows` are their places in the input; `bid` and `ask` are NaN where not given."""

    rows: np.ndarray
    chain: Chain
    price: np.ndarray
    volatility: np.ndarray
    vega: np.ndarray
    weight: np.ndarray
    bid: np.ndarray
    ask: np.ndarray

    def select(self, kept: np.ndarray) -> Market:
        return Market._make(part.select(kept) if isinstance(part, Chain) else part[kept] for part in self)  # type: ignore[index]

    def volatility_near(self, price: np.ndarray) -> np.ndarray:
        """The volatilities of other prices, on the European curves scaled to meet the quotes with their vega.

        This is exact for European options. For the others it is exact at the quote and to first order around it.
        """
        european = self.chain.european
        change = (price - self.price) * european.vega(self.volatility) / self.vega
        return bounded_volatility(self.chain, european.time_value(self.volatility) + change)


def bounded_volatility(chain: Chain, time_value: np.ndarray) -> np.ndarray:
    """The European volatility of a model's time value, which rounding may have put outside its bounds."""
    european = chain.european
    most = (1 - 1e-12) * np.minimum(european.stock, european.bond)
    return european.volatility_of_time_value(np.clip(time_value, LEAST_TIME_VALUE / 1000 * european.bond, most))


def screen(team: Team, quotes: Mapping[int, MarketQuote], tol: float) -> tuple[Market, dict[int, str]]:
    """Collective. The usable quotes, and by row the reason for leaving out each of the others."""
    left_out = {row: reason for row, quote in quotes.items() if (reason := _flaw(quote))}
    rows = [row for row in quotes if row not in left_out]
    market, reasons = _priced(team, np.array(rows, int), [quotes[row] for row in rows], tol)
    market = _without(market, reasons, left_out)
    market = _without(market, _arbitrages(market), left_out)
    return market, left_out


def _without(market: Market, reasons: Mapping[int, str], left_out: dict[int, str]) -> Market:
    """Move the quotes with `reasons`, which are by index, to `left_out`, which is by row."""
    left_out.update((int(market.rows[index]), reason) for index, reason in reasons.items())
    return market.select(np.setdiff1d(np.arange(market.rows.size), list(reasons))) if reasons else market


def _flaw(quote: MarketQuote) -> str | None:
    try:
        require_vanilla(quote.option)
    except InputError as error:
        return error.problem
    if quote.option.maturity == 0:
        return "the option expires today, so it has no time value"
    if not quote.weight > 0:
        return f"its weight is {quote.weight:g}"
    if quote.bid is not None and quote.ask is not None and quote.bid > quote.ask > 0:
        return f"the bid {quote.bid:g} is above the ask {quote.ask:g}, which admits an arbitrage"
    if quote.price is not None or _two_sided(quote):
        return None
    if quote.bid is not None or quote.ask is not None:
        return "it lacks a bid or an ask above 0"
    if quote.implied_volatility is None:
        return "it has no price"
    if not 0 < quote.implied_volatility <= MOST:
        return f"the volatility {quote.implied_volatility:g} is not between 0 and {MOST:g}; write 20% as 0.2"
    return None


def _two_sided(quote: MarketQuote) -> bool:
    return (quote.bid or 0) > 0 and (quote.ask or 0) > 0


def _priced(team: Team, rows: np.ndarray, quotes: Sequence[MarketQuote], tol: float) -> tuple[Market, dict[int, str]]:
    """Each price from its volatility or the other way round, and by index the reasons where that fails."""
    chain = _chain(quotes)
    sides = [(one.bid, one.ask) if _two_sided(one) else (None, None) for one in quotes]
    bid, ask = np.array(sides, float).reshape(-1, 2).T
    price = np.array([one.price for one in quotes], float)
    by_middle = np.isnan(price)
    price[by_middle] = (bid + ask)[by_middle] / 2
    stated = np.isnan(price)
    volatility, vega, error, reasons = invert(team, chain, price, _VOL_TOL, finest=4 * tol)
    reasons = {index: reason for index, reason in reasons.items() if not stated[index]}

    volatility[stated] = np.array([one.implied_volatility for one in quotes], float)[stated]
    price[stated], vega[stated] = chain.european.price(volatility)[stated], chain.european.vega(volatility)[stated]
    solved = chain.solve(team, by_pde := stated & chain.needs_pde, volatility**2, tol)
    price[by_pde], vega[by_pde] = solved.price[by_pde], (2 * volatility * solved.by_variance)[by_pde]

    least = np.where(chain.needs_pde, tol, LEAST_TIME_VALUE)
    for index in np.flatnonzero(~((price - chain.lowest > least * chain.strikes) & (vega > 0))).tolist():
        reasons.setdefault(index, f"it has no time value to speak of: less than {least[index]:g} of the strike")
    # Such a spread holds every volatility down to 0, so that of its middle is an accident of rounding.
    for index in np.flatnonzero(by_middle & (bid <= chain.lowest)).tolist():
        reasons.setdefault(index, f"the bid {bid[index]:g} has no time value")
    weight = np.array([one.weight for one in quotes], float)
    return Market(rows, chain, price, volatility, vega, weight, bid, ask), reasons


def _chain(quotes: Sequence[MarketQuote]) -> Chain:
    known: dict[tuple, int] = {}
    terms: list[Terms] = []
    group = []
    for quote in quotes:
        key = (quote.rate, quote.dividend_yield, *{**quote.option.__dict__, "strike": None}.values())
        if key not in known:
            known[key] = len(terms)
            terms.append(Terms(quote.option, quote.rate, quote.dividend_yield))
        group.append(known[key])
    spots, strikes = np.array([(one.spot, one.option.strike) for one in quotes], float).reshape(-1, 2).T
    return Chain(terms, np.array(group, int), spots, strikes)


def _arbitrages(market: Market) -> dict[int, str]:
    slack = ASSUMED_HALF_SPREAD * market.vega
    bid = np.where(np.isnan(market.bid), market.price - slack, np.minimum(market.bid, market.price))
    ask = np.where(np.isnan(market.ask), market.price + slack, np.maximum(market.ask, market.price))
    return arbitrages(market.chain, bid, ask, market.volatility)
