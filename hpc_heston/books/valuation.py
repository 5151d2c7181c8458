"""Pricing many trades: those that can share solves go together, and none suffers for another.

To add a result column, give `Pricing` a setting, name the column in `Pricing.results` and fill it in `_attempt`.
"""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.analytic.implied import implied_volatility
from hpc_heston.analytic.reference import reference
from hpc_heston.books.book import Trade
from hpc_heston.books.columns import IMPLIED, RESULTS, SENSITIVITIES
from hpc_heston.inputs.option import is_plain
from hpc_heston.inputs.quote import GREEK_ERRORS, Quote
from hpc_heston.inputs.spec import number_between, to_positive
from hpc_heston.pricing.maturities import share_solves, spans
from hpc_heston.pricing.pricer import price
from hpc_heston.pricing.sensitivities import sensitivities
from hpc_heston.runtime.errors import HestonError, HestonWarning, InputError, SolveError
from hpc_heston.runtime.task_queue import distribute
from hpc_heston.runtime.team import Team

Results = dict[str, Any]  # by column: floats, text and None, which JSON can hold
Outcome = Results | HestonError
# Trades of one maturity that are priced together, and how many times that number if their maturities differ.
_LARGEST_GROUP, _LARGEST_GROUPS_TOGETHER = 128, 8


class Pricing(NamedTuple):
    """How to price. Rows that were kept on disk are used again only if all of this is the same."""

    tol: float = 1e-5
    max_work: float | None = None
    implied_vol: bool = False
    rtol: float | None = None
    vol_tol: float | None = None
    greek_errors: bool = False
    reference: bool = False
    sensitivities: bool = False

    def results(self) -> tuple[str, ...]:
        """The headings of the result columns."""
        return (
            RESULTS
            + IMPLIED * self.implied_vol
            + GREEK_ERRORS * self.greek_errors
            + tuple(SENSITIVITIES) * self.sensitivities
        )


def checked_pricing(spell: Callable[[str], str] = str, **given: Any) -> Pricing:
    """From every setting as the user gave it. `spell` gives a setting's name in a message."""
    settings: dict[str, Any] = {
        name: bool(given[name]) for name in ("implied_vol", "greek_errors", "reference", "sensitivities")
    }
    settings["tol"] = to_positive(spell("tol"), given["tol"])
    if given["max_work"] is not None:
        settings["max_work"] = to_positive(spell("max_work"), given["max_work"])
    for name, meaning in (("rtol", "a fraction of the price, such as 1e-4"), ("vol_tol", "0.01 for one point")):
        if given[name] is not None:
            settings[name] = number_between(spell(name), given[name], 1e-15, 1, meaning)
    for name in ("max_work", "rtol", "vol_tol", "sensitivities"):
        if settings["reference"] and settings.get(name):
            raise InputError(spell(name), f"does not apply with {spell('reference')}; use {spell('tol')}")
    return Pricing(**settings)


def value(
    team: Team,
    groups: Sequence[Sequence[Trade]],
    pricing: Pricing,
    collect: Callable[[int, Sequence[Outcome]], None],
    stop: Callable[[], str] | None = None,
) -> str:
    """Collective. Price rank 0's groups, and `collect` each there as it ends. Gives the reason if `stop` ended it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HestonWarning)  # each row has its status, and one warning sums them up
        return distribute(team, groups, partial(_price_group, pricing=pricing), collect, stop)


def group(trades: Mapping[int, Trade], across_maturities: bool = True) -> list[list[int]]:
    """The keys of trades that can share solves. The rank count plays no part.

    They differ only in spot and v0, and a plain option's in strike and maturity if the model allows that.
    """
    alike = defaultdict(list)
    for key, (model, option, _, _) in trades.items():
        terms = dict(option.__dict__)
        if is_plain(option) and model.leverage is None:
            terms["strike"] = None
        if across_maturities and share_solves(model, option):
            terms["maturity"] = None
        alike[*model.__dict__.values(), *terms.values()].append(key)
    groups = []
    for keys in alike.values():
        # Neighbours go together, since a solve must cover all its points.
        keys.sort(key=lambda key: (trades[key].v0, trades[key].spot / (trades[key].option.strike or 1)))
        for span in map(set, spans(trades[key].option.maturity for key in keys)):
            within = [key for key in keys if trades[key].option.maturity in span]
            size = _LARGEST_GROUP * min(len(span), _LARGEST_GROUPS_TOGETHER)
            groups += [within[start : start + size] for start in range(0, len(within), size)]
    # The dear ones first, so that no rank starts one when the others are about to finish.
    return sorted(groups, key=lambda keys: _cheapness(trades[keys[0]]))


def _cheapness(trade: Trade) -> tuple[bool, bool]:
    return trade.option.exercise == "european", is_plain(trade.option)


def _price_group(trades: Sequence[Trade], team: Team, pricing: Pricing) -> Sequence[Outcome]:
    together = _attempt(trades, team, pricing)
    if len(trades) == 1:
        return together
    # `price` itself tries again where it falls short, but an error that one trade raises ends the call for all.
    return [
        first if isinstance(first, dict) else _attempt([trade], team, pricing)[0]
        for trade, first in zip(trades, together, strict=True)
    ]


def _quote(trades: Sequence[Trade], team: Team, pricing: Pricing) -> Quote:
    model, option = trades[0].model, trades[0].option
    spots, variances = [trade.spot for trade in trades], [trade.v0 for trade in trades]
    strikes: Any = [trade.option.strike for trade in trades] if is_plain(option) else None
    if not pricing.reference:
        limits: dict[str, Any] = {"rtol": pricing.rtol, "vol_tol": pricing.vol_tol, "max_work": pricing.max_work}
        years = [trade.option.maturity for trade in trades]
        terms: dict[str, Any] = {"strike": strikes, "maturity": years if len(set(years)) > 1 else None}
        return price(model, option, spots, variances, pricing.tol, comm=team, **terms, **limits)
    # A plain option's price is proportional to spot and strike together, so all strikes share one boundary.
    size = np.ones(len(trades)) if strikes is None else np.divide(strikes, strikes[0])
    quote = reference(model, option, spots / size, variances, pricing.tol)
    scaled = {name: getattr(quote, name) * size for name in ("price", "error", "vega", "decay")}
    return replace(quote, gamma=quote.gamma / size, **scaled)


def _sensitivities(trade: Trade, team: Team, pricing: Pricing) -> Results:
    """By column. Those in the jumps are None for a model that has none."""
    found = sensitivities(*trade, tol=pricing.tol, max_work=pricing.max_work, comm=team)
    return {column: found.get(key) for column, key in SENSITIVITIES.items()}


def _attempt(trades: Sequence[Trade], team: Team, pricing: Pricing) -> Sequence[Outcome]:
    try:
        quote = _quote(trades, team, pricing)
        slopes = [_sensitivities(trade, team, pricing) if pricing.sensitivities else {} for trade in trades]
    except HestonError as error:
        return [error.with_traceback(None)] * len(trades)
    except Exception as error:
        if team.size > 1:
            raise  # the rest of the team may be waiting for this rank
        return [SolveError(f"{type(error).__name__}: {error}")] * len(trades)
    names = [name for name in pricing.results() if name not in IMPLIED and name not in SENSITIVITIES]
    columns = [np.broadcast_to(getattr(quote, name), len(trades)).tolist() for name in names]
    if pricing.reference:  # it has no Greeks for an option that may be exercised early
        columns = [[None if isinstance(cell, float) and math.isnan(cell) else cell for cell in one] for one in columns]
    rows = [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]
    rows = [row | more for row, more in zip(rows, slopes, strict=True)]
    if pricing.implied_vol:
        for trade, row in zip(trades, rows, strict=True):
            volatility = implied_volatility(trade.model, trade.option, trade.spot, row["price"], row["error"])
            row.update(zip(IMPLIED, volatility or (None, None), strict=True))
    return rows
