"""From rows of cells, and flags for the columns that they lack, to the trades to price."""

from __future__ import annotations

import difflib
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from hpc_heston.books import notation
from hpc_heston.books.columns import INPUTS, MODEL, OPTION, POINT, REQUIRED, flag, name_of
from hpc_heston.books.sheet import Row, Sheet, read_sheet
from hpc_heston.inputs.model import VARIANCE, Heston
from hpc_heston.inputs.option import Amount, Option
from hpc_heston.inputs.spec import Spec
from hpc_heston.runtime.errors import HestonWarning, InputError
from hpc_heston.runtime.messages import shorten

# How people and programs write "does not apply". In a model's column it would mean "unknown", and is an error.
_NOT_APPLICABLE = {"-", "--", "\u2013", "\u2014", "na", "n/a", "none", "null"}
# Headings that may be meant as a column whose default would otherwise apply unnoticed.
_ALIASES = {
    "rate": ("r", "interest", "interestrate", "riskfree", "riskfreerate", "rf", "rd", "domesticrate"),
    "dividend_yield": ("q", "div", "divyield", "dividend", "yield", "foreignrate"),
    "risk_premium": ("lambda",),
    "exercise": ("style", "exercisestyle", "exercisetype", "american"),
    "barrier_low": ("barrier", "lowerbarrier", "barrierlower", "barrierdown"),
    "barrier_high": ("upperbarrier", "barrierupper", "barrierup"),
    "knock": ("barriertype",),
    "cash_dividends": ("dividends",),
}


class Trade(NamedTuple):
    model: Heston
    option: Option
    spot: float
    v0: float


class Book(NamedTuple):
    """The sheet, with flags as further columns, and for each of its rows a trade or what is wrong with it."""

    sheet: Sheet
    trades: list[Trade | InputError]


class _Point(Spec):
    spot: Amount
    v0: Annotated[float, PlainValidator(VARIANCE.check)]


def book_of_flags(flags: Mapping[str, Sequence[str]]) -> Book:
    """A row for each combination of the flags' values. Any bad value is an error."""
    if missing := [flag(name) for name in REQUIRED if name not in flags]:
        raise InputError(", ".join(missing), "missing; give a value for each, or name a book")
    rows = [Row(0, [value.strip() for value in values]) for values in itertools.product(*flags.values())]
    trades = [_trade(row, dict(zip(flags, itertools.count())), notation.Style(), flags) for row in rows]
    for trade in trades:
        if isinstance(trade, InputError):
            raise InputError(flag(trade.field), trade.problem)
    return Book(Sheet(list(flags), rows), trades)


def read_book(path: Path, flags: Mapping[str, Sequence[str]]) -> Book:
    """The book in a file. What is wrong with the whole file is raised; what is wrong with a row is kept with it."""
    headings, rows = read_sheet(path)
    places = _places(path, headings, flags)
    style = notation.style_of(row.cells[place] for row in rows for place in places.values())
    if not rows:
        warnings.warn(f"{path} has a header but no rows", HestonWarning, stacklevel=2)
    places |= {name: len(headings) + index for index, name in enumerate(flags)}
    for row in rows:
        row.cells.extend(values[0].strip() for values in flags.values())
    trades = [_trade(row, places, style, flags) for row in rows]
    refused = {(trade.field, trade.problem) if isinstance(trade, InputError) else ("", "") for trade in trades}
    if len(refused) == 1 and (cause := refused.pop())[0] in flags:
        raise InputError(flag(cause[0]), cause[1])
    return Book(Sheet([*headings, *flags], rows), trades)


def _places(path: Path, headings: list[str], flags: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Where each input stands among the headings."""
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        if (name := name_of(heading)) in places:
            raise InputError("book", f"{path} has two columns for {name}; rename or delete one")
        if name is not None and name in INPUTS:
            places[name] = place
    for name, values in flags.items():
        if name in places:
            raise InputError(flag(name), f"{path} has a column {name} already; drop the flag or the column")
        if len(values) > 1:
            raise InputError(flag(name), "takes one value when there is a book")
    lacking = [name for name in INPUTS if name not in places and name not in flags]
    unknown = [heading for heading in headings if not name_of(heading)]
    for heading in unknown:
        _check_unknown(path, heading, lacking)
    # Only a no-touch, which is a digital, goes without a type and a strike.
    needed = (*REQUIRED, "type", "strike") if "payoff" in lacking else REQUIRED
    if missing := [name for name in needed if name in lacking]:
        ignored = f" (not recognised: {shorten(', '.join(unknown))})" if unknown else ""
        raise InputError(
            "book",
            f"{path} has no column {', '.join(missing)}{ignored}; add each as a column, or as {flag(missing[0])}",
        )
    return places


def _check_unknown(path: Path, heading: str, lacking: list[str]) -> None:
    """Unknown columns are only echoed, so a misspelt one would give a wrong price without a word."""
    letters = re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading[:80].lower())
    spellings = {name.replace("_", ""): name for name in lacking}
    near = difflib.get_close_matches(letters, spellings, n=1, cutoff=0.85)
    near += [spelling for spelling in spellings if sorted(spelling) == sorted(letters)]
    if near:
        raise InputError(
            "book",
            f"{path} has a column {shorten(heading)}; name it {spellings[near[0]]} if it is that, "
            "or something less like it if it is not",
        )
    for name in lacking:
        if letters in _ALIASES.get(name, ()):
            message = f"{path}: the column {shorten(heading)} is not used for pricing; if it is {name}, name it so"
            warnings.warn(message, HestonWarning, stacklevel=2)


def _trade(row: Row, places: Mapping[str, int], style: notation.Style, flags: Mapping[str, Any]) -> Trade | InputError:
    if row.fault:
        return InputError("row", row.fault)
    try:
        given = {
            name: _value(name, row.cells[place], notation.Style() if name in flags else style)
            for name, place in places.items()
        }
        point, option, model = (
            _build(spec, tuple((name, given[name]) for name in names if given.get(name)))
            for spec, names in ((_Point, POINT), (Option, OPTION), (Heston, MODEL))
        )
    except InputError as error:
        return InputError(error.field, error.problem)  # without the frames that a raised error keeps alive
    return Trade(model, option, point.spot, point.v0)


@lru_cache(maxsize=4096)
def _value(name: str, cell: str, style: notation.Style) -> str:
    """A cell as the model or the option reads it; empty for the default."""
    cell = notation.bare(cell)
    if name in OPTION and name != "exercise" and cell.lower() in _NOT_APPLICABLE:
        return ""
    if name == "rate" and not cell:
        raise InputError(name, "is empty; write 0 for no interest")
    try:
        if INPUTS[name].kind == "word":
            return notation.word(cell)
        return (notation.number if INPUTS[name].kind == "number" else notation.numbers)(cell, style)
    except ValueError as error:
        raise InputError(name, str(error)) from None


@lru_cache(maxsize=4096)
def _build(spec: Any, fields: tuple[tuple[str, str], ...]) -> Any:
    return spec(**dict(fields))
