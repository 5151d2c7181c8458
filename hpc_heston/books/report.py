"""The priced book as a table: every input column as it was typed, then the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hpc_heston.books.book import Book, Trade
from hpc_heston.books.columns import IMPLIED, INPUTS, MODEL, POINT, RESULTS
from hpc_heston.books.layout import stale_keys
from hpc_heston.books.valuation import Outcome
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.notation import Style, bare, number
from hpc_heston.inputs.quote import GREEK_ERRORS
from hpc_heston.inputs.spec import to_number
from hpc_heston.runtime.errors import InputError


def table(
    book: Book, outcomes: Mapping[int, Outcome], results: Sequence[str], typed: bool
) -> tuple[list[str], Iterator[list[Any]]]:
    """Headings and rows. With `typed`, the numbers among the inputs are given as read instead of as text."""
    echoed = echoed_columns(book, results)
    names = {place: name for name, place in book.places.items()}

    def rows() -> Iterator[list[Any]]:
        for index, (row, trade) in enumerate(zip(book.sheet.rows, book.trades, strict=True)):
            cells = [
                _read(trade, names.get(place), row.cells[place]) if typed else row.cells[place] for place in echoed
            ]
            outcome = outcomes.get(index)
            if not isinstance(outcome, dict):
                kind = "bad-input" if isinstance(outcome, InputError) else "failed"
                outcome = {"status": f"{kind}: {outcome}" if outcome else "interrupted"}
            yield [*cells, *(outcome.get(name) for name in results)]

    return [*echoed.values(), *results], rows()


def echoed_columns(book: Book, results: Sequence[str]) -> dict[int, str]:
    """The places of the columns to repeat, each with a heading that no other column of the output has."""
    result_keys = {key_of(name) for name in (*RESULTS, *IMPLIED, *GREEK_ERRORS, *results)}
    stale = stale_keys(book.sheet)
    read_at = {key_of(name): place for name, place in book.places.items()}
    echoed: dict[int, str] = {}
    for place, heading in enumerate(book.sheet.headings):
        key = key_of(heading)
        if key in stale and place not in read_at.values():
            continue
        # A column that was overruled gives up its name too, so that the output can be priced again as it stands.
        displaced = key in result_keys or (read_at.get(key, place) != place and place not in read_at.values())
        unique = base = f"input_{heading}" if displaced else heading or f"column_{place + 1}"
        copies = 1
        while unique in echoed.values():
            copies += 1
            unique = f"{base}_{copies}"
        echoed[place] = unique
    return echoed


def _read(trade: Trade | InputError, name: str | None, cell: str) -> Any:
    if not isinstance(trade, Trade) or name is None or INPUTS[name].kind not in ("number", "time"):
        return cell
    if not cell:
        return None
    value = getattr(trade if name in POINT else trade.model if name in MODEL else trade.option, name)
    return cell if callable(value) or (name == "maturity" and not _says(cell, value)) else value


def _says(cell: str, years: float) -> bool:
    """Whether a cell is this number of years, and not a date, a tenor or a number of days."""
    try:
        return any(to_number(number(bare(cell), Style(mark, True))) == years for mark in ".,")
    except ValueError:
        return False
