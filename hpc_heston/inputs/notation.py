"""Numbers as spreadsheets in any locale write them, turned into the notation that the model and the option read."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from hpc_heston.runtime.messages import shorten

_MINUS = str.maketrans("\u2212\u2013\u2010\u2011", "----")
_ACCOUNTING = re.compile(r"^\((.+)\)$|^(.*\d)-$")
_CURRENCY = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?( ?%)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3} ?%?")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+(?:[eE][-+]?\d+)? ?%?")
_MARKS = {".": "point", ",": "comma"}


class Style(NamedTuple):
    """A table's decimal mark, and whether the other mark is known to group thousands."""

    mark: str = "."
    groups: bool = False


def style_of(cells: Iterable[str]) -> Style:
    """What most of the numbers show, not counting those like 1,250 that could be read either way."""
    decimal, grouping = {".": 0, ",": 0}, set()
    for cell in (cell for cell in cells if not _AMBIGUOUS.fullmatch(cell)):
        if match := _DECIMAL.fullmatch(cell):
            decimal[match[1]] += 1
        elif match := _GROUPED.fullmatch(cell):
            grouping.add(match[2])
    mark, other = sorted(decimal, key=lambda mark: -decimal[mark])
    return Style(mark, other in grouping and decimal[mark] > 0 and decimal[other] == 0)


def bare(cell: str) -> str:
    """A cell without the wrapping that makes a spreadsheet keep it as text."""
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return cell.removeprefix("'").strip()


def word(cell: str) -> str:
    """Wide letters and digits and odd spaces as ASCII. Not superscripts: 10² is not 102."""
    if cell.isascii():
        return cell
    return "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)


def number(cell: str, style: Style) -> str:
    """A number with a decimal point and no grouping. What is no number is left for the field's own check."""
    text = _CURRENCY.sub(r"\1", _ACCOUNTING.sub(r"-\1\2", word(cell).translate(_MINUS)))
    unclear, grouped = _AMBIGUOUS.fullmatch(text), _GROUPED.fullmatch(text)
    if unclear and unclear[1] != style.mark and not style.groups:
        raise ValueError(
            f"{shorten(cell)} is ambiguous where numbers have a decimal {_MARKS[style.mark]}; "
            f"write {text.replace(unclear[1], '')} or {text.replace(unclear[1], style.mark)}"
        )
    if grouped and not (unclear and unclear[1] == style.mark):
        return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}{grouped[4] or ''}"
    return text.replace(",", ".") if _DECIMAL.fullmatch(text) else text


def items(cell: str, style: Style) -> list[str]:
    """The items of a list of numbers or of time:amount pairs."""
    found = re.split(r"[\s;|]+", re.sub(r" ?: ?", ":", " ".join(cell.strip("[]").split())))
    found = [item.rstrip(",") for item in found]
    if style.mark == ".":
        if unclear := next((item for item in found if "." not in item and item.count(",") == 1), None):
            raise ValueError(f"{shorten(unclear)} is ambiguous; use decimal points, and spaces between the items")
        found = [piece for item in found for piece in item.split(",")]
    return [item for item in found if item]
