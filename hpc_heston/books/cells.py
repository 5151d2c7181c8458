"""From the text of a column's cells to what the model and the option read."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from hpc_heston.books.columns import OPTION
from hpc_heston.inputs import notation
from hpc_heston.inputs.dates import is_ambiguous, is_date, order_shown, to_date, year_in_doubt
from hpc_heston.inputs.years import is_one_time
from hpc_heston.runtime.errors import InputError, naming
from hpc_heston.runtime.messages import shorten

# How people and programs write "does not apply". In a model's column it would mean "unknown", and is an error.
NOT_APPLICABLE = {"-", "--", "\u2013", "\u2014", "na", "n/a", "none", "null"}
_TYPES = {"ce": "call", "pe": "put", "calls": "call", "puts": "put"}
_FUTURES = {"xx", "f", "fut", "future", "futures"}
_DATED_KINDS = ("date", "time", "list")


class Format(NamedTuple):
    """How the column `name` is written."""

    name: str
    kind: str
    style: notation.Style = notation.Style()
    date_order: str | None = None


def format_of(name: str, kind: str, cells: Iterable[str], style: notation.Style, date_order: str | None) -> Format:
    """Unless `date_order` is given, one date such as 6/18/2026 settles it for the column."""
    if kind in _DATED_KINDS and date_order is None:
        date_order = order_shown(_times(cells, kind))
    return Format(name, kind, style, date_order)


def short_year(cells: Iterable[str], format: Format) -> str | None:
    """How one of the dates is read whose two-digit year could be first, if there is any."""
    texts = sorted(_times(cells, format.kind)) if format.kind in _DATED_KINDS else ()
    return next(filter(None, (year_in_doubt(text, format.date_order) for text in texts)), None)


def _times(cells: Iterable[str], kind: str) -> set[str]:
    texts = {notation.word(notation.bare(cell)) for cell in set(cells)}
    return {piece for text in texts for piece in re.split(r"[\s;|:,\[\]]+", text)} if kind == "list" else texts


@lru_cache(maxsize=4096)
def read_cell(cell: str, format: Format) -> str:
    """Numbers with a decimal point, dates as YYYY-MM-DD and lists with semicolons. Empty for the default."""
    name, cell = format.name, notation.bare(cell)
    if name in OPTION and name != "exercise" and cell.lower() in NOT_APPLICABLE:
        return ""
    if name == "rate" and not cell:
        raise InputError(name, "is empty; write 0 for no interest")
    if name == "type" and cell.lower() in _FUTURES:
        raise InputError(name, f"{shorten(cell)} marks a future, and only options are priced; delete the row")
    with naming(name):
        if format.kind == "word":
            return _TYPES.get(cell.lower(), notation.word(cell)) if name == "type" else notation.word(cell)
        if format.kind == "number":
            return notation.number(cell, format.style)
        if format.kind == "list":
            return "; ".join(_item(item, format) for item in _items(cell, format.style))
        return _time(cell, format)


def _time(cell: str, format: Format) -> str:
    text = notation.word(cell).replace("\u2011", "-")
    if not is_date(text):
        tenor = re.fullmatch(r"([\d.,]+)( ?[A-Za-z]+)", text)
        return notation.number(tenor[1], format.style) + tenor[2] if tenor else notation.number(cell, format.style)
    if format.date_order is None and is_ambiguous(text):
        raise ValueError(
            f"{shorten(text)} is ambiguous, and its column does not show whether day or month is first; "
            "add --date-order day-first or month-first, or write YYYY-MM-DD"
        )
    return to_date(text, format.date_order).isoformat().removesuffix("T00:00:00")


def _items(cell: str, style: notation.Style) -> list[str]:
    tight = ":".join(piece.strip() for piece in cell.strip("[]").split(":"))
    parts = [part.strip() for part in re.split("[;|]", tight)]
    return [item for part in parts for item in ([part] if is_one_time(part) else notation.items(part, style))]


def _item(item: str, format: Format) -> str:
    time, colon, amount = item.rpartition(":")
    if format.name != "cash_dividends" or not colon:
        return _time(item, format)
    return f"{_time(time, format)}:{notation.number(amount, format.style)}"
