"""Pricing many trades: those that can share solves go together, and none suffers for another.

To add a result column, give `Pricing` a setting, name the column in `Pricing.results` and fill it in `_attempt`.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.analytic.implied import implied_volatility
from hpc_heston.books.book import Trade
from hpc_heston.books.columns import IMPLIED, RESULTS
from hpc_heston.inputs.option import is_plain
from hpc_heston.pricing.pricer import price
from hpc_heston.runtime.errors import HestonError, HestonWarning, SolveError
from hpc_heston.runtime.task_queue import distribute
from hpc_heston.runtime.team import Team

Results = dict[str, Any]  # by column: floats, text and None, which JSON can hold
Outcome = Results | HestonError
_LARGEST_GROUP = 128


class Pricing(NamedTuple):
    """How to price. Rows that were kept on disk are used again only if all of this is the same."""

    tol: float = 1e-5
    max_work: float | None = None
    implied_vol: bool = False

    def results(self) -> tuple[str, ...]:
        """The headings of the result columns."""
        return RESULTS + (IMPLIED if self.implied_vol else ())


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


def group(trades: Mapping[int, Trade]) -> list[list[int]]:
    """The keys of trades that differ only in spot, v0 and a plain option's strike. The rank count plays no part."""
    alike = defaultdict(list)
    for key, (model, option, _, _) in trades.items():
        terms = {**option.__dict__, "strike": None} if is_plain(option) else option.__dict__
        alike[*model.__dict__.values(), *terms.values()].append(key)
    groups = []
    for keys in alike.values():
        # Neighbours go together, since a solve must cover all its points.
        keys.sort(key=lambda key: (trades[key].v0, trades[key].spot / (trades[key].option.strike or 1)))
        groups += [keys[start : start + _LARGEST_GROUP] for start in range(0, len(keys), _LARGEST_GROUP)]
    # The dear ones first, so that no rank starts one when the others are about to finish.
    return sorted(groups, key=lambda keys: _cheapness(trades[keys[0]]))


def _cheapness(trade: Trade) -> tuple[bool, bool]:
    return trade.option.exercise == "european", is_plain(trade.option)


def _price_group(trades: Sequence[Trade], team: Team, pricing: Pricing) -> Sequence[Outcome]:
    together = _attempt(trades, team, pricing)
    if len(trades) == 1:
        return together
    # One hard point can make a shared solve fail or fall short, so every trade that it let down gets its own.
    return [
        first
        if isinstance(first, dict) and first["status"] == "ok"
        else _better(first, *_attempt([trade], team, pricing))
        for trade, first in zip(trades, together, strict=True)
    ]


def _better(first: Outcome, second: Outcome) -> Outcome:
    keep = isinstance(first, dict) and (not isinstance(second, dict) or first["error"] < second["error"])
    return first if keep else second


def _attempt(trades: Sequence[Trade], team: Team, pricing: Pricing) -> Sequence[Outcome]:
    model, option = trades[0].model, trades[0].option
    spots, variances = [trade.spot for trade in trades], [trade.v0 for trade in trades]
    strikes: Any = [trade.option.strike for trade in trades] if is_plain(option) else None
    try:
        quote = price(
            model, option, spots, variances, pricing.tol, strike=strikes, max_work=pricing.max_work, comm=team
        )
    except HestonError as error:
        return [error.with_traceback(None)] * len(trades)
    except Exception as error:
        if team.size > 1:
            raise  # the rest of the team may be waiting for this rank
        return [SolveError(f"{type(error).__name__}: {error}")] * len(trades)
    columns = [np.broadcast_to(getattr(quote, name), len(trades)).tolist() for name in RESULTS]
    rows = [dict(zip(RESULTS, values, strict=True)) for values in zip(*columns, strict=True)]
    if pricing.implied_vol:
        for trade, row in zip(trades, rows, strict=True):
            volatility = implied_volatility(model, trade.option, trade.spot, row["price"], row["error"])
            row.update(zip(IMPLIED, volatility or (None, None), strict=True))
    return rows
