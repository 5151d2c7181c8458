"""The priced book as a table: every input column as it was typed, then the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from hpc_heston.analytic.implied import implied_volatility
from hpc_heston.books.book import Book, Trade
from hpc_heston.books.columns import IMPLIED, INPUTS, MODEL, POINT, RESULTS, name_of
from hpc_heston.books.valuation import Outcome
from hpc_heston.inputs.quote import Quote
from hpc_heston.runtime.errors import InputError


def table(
    book: Book, outcomes: Mapping[int, Outcome], implied: bool, typed: bool
) -> tuple[list[str], Iterator[list[Any]]]:
    """Headings and rows. With `typed`, the numbers among the inputs are given as read instead of as text."""
    echoed = _echoed(book.sheet.headings)
    names = [name_of(heading) for heading in book.sheet.headings]

    def rows() -> Iterator[list[Any]]:
        for index, (row, trade) in enumerate(zip(book.sheet.rows, book.trades, strict=True)):
            cells = [_read(trade, names[place], row.cells[place]) if typed else row.cells[place] for place in echoed]
            outcome, volatility = outcomes.get(index), None
            if isinstance(outcome, Quote) and isinstance(trade, Trade):
                cells += [getattr(outcome, name) for name in RESULTS]
                if implied:
                    volatility = implied_volatility(
                        trade.model, trade.option, trade.spot, outcome.price, outcome.error or 0.0
                    )
            else:
                kind = "bad-input" if isinstance(outcome, InputError) else "failed"
                cells += [None] * (len(RESULTS) - 1) + [f"{kind}: {outcome}" if outcome else "interrupted"]
            yield [*cells, *(volatility or (None, None))] if implied else cells

    return [*echoed.values(), *RESULTS, *(IMPLIED if implied else ())], rows()


def _echoed(headings: list[str]) -> dict[int, str]:
    """The places of the columns to repeat, each with a heading that no other column of the output has."""
    results = {*RESULTS, *IMPLIED}
    # With all the results, the book is an earlier output and they are stale. A lone `price` is the user's own.
    stale = results if set(RESULTS) <= set(map(name_of, headings)) else set()
    echoed: dict[int, str] = {}
    for place, heading in enumerate(headings):
        if name_of(heading) in stale:
            continue
        unique = base = f"input_{heading}" if name_of(heading) in results else heading or f"column_{place + 1}"
        copies = 1
        while unique in echoed.values():
            copies += 1
            unique = f"{base}_{copies}"
        echoed[place] = unique
    return echoed


def _read(trade: Trade | InputError, name: str | None, cell: str) -> Any:
    if not isinstance(trade, Trade) or name is None or name not in INPUTS or INPUTS[name].kind != "number":
        return cell
    return getattr(trade if name in POINT else trade.model if name in MODEL else trade.option, name) if cell else None
