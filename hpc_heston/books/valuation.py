"""Pricing many trades: those that can share solves go together, and none suffers for another."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpc_heston.books.book import Trade
from hpc_heston.books.columns import RESULTS
from hpc_heston.inputs.option import is_plain
from hpc_heston.inputs.quote import Quote
from hpc_heston.pricing.pricer import price
from hpc_heston.runtime.errors import HestonError, HestonWarning, SolveError
from hpc_heston.runtime.progress import Progress
from hpc_heston.runtime.task_queue import distribute
from hpc_heston.runtime.team import Team

Outcome = Quote | HestonError
_LARGEST_GROUP = 128


def value(
    team: Team, trades: Mapping[int, Trade], outcomes: dict[int, Outcome], tol: float, max_work: float | None
) -> None:
    """Collective. Price rank 0's trades into its `outcomes`, which thus holds what is done if the run is cut short."""
    groups = group(trades)
    before = len(outcomes)
    with Progress(len(trades), "rows", show=team.rank == 0) as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", HestonWarning)  # each row has its status, and the command sums them up

        def collect(index: int, results: list[Outcome]) -> None:
            outcomes.update(zip(groups[index], results, strict=True))
            progress.update(len(outcomes) - before)

        tasks = [[trades[key] for key in keys] for keys in groups]
        distribute(team, tasks, partial(_price_group, tol=tol, max_work=max_work), collect)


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


def _price_group(trades: Sequence[Trade], team: Team, tol: float, max_work: float | None) -> list[Outcome]:
    together = _attempt(trades, team, tol, max_work)
    if len(trades) == 1:
        return together
    # One hard point can make a shared solve fail or fall short, so every trade that it let down gets its own.
    return [
        first
        if isinstance(first, Quote) and first.status == "ok"
        else _better(first, *_attempt([trade], team, tol, max_work))
        for trade, first in zip(trades, together, strict=True)
    ]


def _better(first: Outcome, second: Outcome) -> Outcome:
    keep = isinstance(first, Quote) and (not isinstance(second, Quote) or (first.error or 0) < (second.error or 0))
    return first if keep else second


def _attempt(trades: Sequence[Trade], team: Team, tol: float, max_work: float | None) -> list[Outcome]:
    model, option = trades[0].model, trades[0].option
    spots, variances = [trade.spot for trade in trades], [trade.v0 for trade in trades]
    strikes: Any = [trade.option.strike for trade in trades] if is_plain(option) else None
    try:
        quote = price(model, option, spots, variances, tol, strike=strikes, max_work=max_work, comm=team)
    except HestonError as error:
        return [error.with_traceback(None)] * len(trades)
    except Exception as error:
        if team.size > 1:
            raise  # the rest of the team may be waiting for this rank
        return [SolveError(f"{type(error).__name__}: {error}")] * len(trades)
    fields = [np.broadcast_to(getattr(quote, name), len(trades)).tolist() for name in RESULTS]
    return [Quote(**dict(zip(RESULTS, values, strict=True))) for values in zip(*fields, strict=True)]
