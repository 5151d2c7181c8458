"""A leverage from a CSV file: times by spots, spots by times, or one row for each pair."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from itertools import dropwhile, islice
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from hpc_heston.inputs import notation
from hpc_heston.inputs.dates import is_date, order_shown, to_date, warn_of_short_year
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.sheet import MOST_BYTES, MOST_ROWS, TITLE_LINES, Row, body_of, lines_of, records
from hpc_heston.inputs.spec import to_number
from hpc_heston.inputs.text import read_text
from hpc_heston.inputs.years import Calendar, to_tenor
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

MOST_ENTRIES = MOST_ROWS
_HEADINGS = {
    "time": ("time", "times", "t", "years", "days", "maturity", "expiry", "tenor", "date"),
    "spot": ("spot", "spots", "s", "strike", "strikes", "k", "level", "underlying"),
    "leverage": ("leverage", "l", "value", "values", "leveragefunction"),
}
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)? ?%?")
# A table that starts later than this many years holds days, or has its spots where the times should be.
_LATEST_START, _LATEST_END = 10, 100


class _Cell(NamedTuple):
    line: int
    column: int
    text: str


class _Entry(NamedTuple):
    time: _Cell
    spot: _Cell
    value: _Cell


def to_entry(value: Any) -> float:
    """One value of a leverage."""
    if value is None or (isinstance(value, str) and not value):
        raise ValueError("is missing; give the leverage for every time and spot")
    if (number := to_number(value)) < 0:
        raise ValueError(f"must be at least 0, not {number:g}")
    return number


def read_leverage(path: Path, calendar: Calendar) -> dict[str, Any]:
    """The keys `times`, `spots` and `values`, in order. A fault is a `ValueError` that gives its place."""
    try:
        rows = _rows(lines_of(read_text(path, "leverage", MOST_BYTES), str(path), "leverage"))
        entries, time_heading = _pairs(rows, path) or _matrix(rows, path)
    except InputError as error:  # the caller names the field
        raise ValueError(error.problem) from None
    found = _values(entries, "d" if "days" in time_heading.lower() else "", calendar, path)
    times, spots = (sorted(set(nodes)) for nodes in zip(*found, strict=True))
    if times[0] > _LATEST_START or times[-1] > _LATEST_END:
        raise ValueError(
            f"{path} has times from {times[0]:g} to {times[-1]:g} years; write days as 30d and dates as YYYY-MM-DD, "
            "and in the corner of a matrix name what runs down its first column, time or spot"
        )
    if len(found) < len(times) * len(spots):
        time, spot = next((time, spot) for time in times for spot in spots if (time, spot) not in found)
        raise ValueError(f"{path} lacks the leverage at {time:g} years and spot {spot:g}; give every time every spot")
    return {"times": times, "spots": spots, "values": [[found[time, spot] for spot in spots] for time in times]}


def _text(cell: str) -> str:
    return notation.word(notation.bare(cell))


def _rows(lines: list[str]) -> list[Row]:
    """Cut at the separator that sets numbers apart. The comma comes last, since it may be a decimal mark."""

    def merit(separator: str) -> int:
        top = islice(records(lines, 0, separator), 2 * TITLE_LINES)
        return sum(any(_NUMBER.fullmatch(_text(cell)) for cell in row.cells[1:]) for row in top)

    merits = {separator: merit(separator) for separator in "\t;|,"}
    separator = next(one for one in merits if 2 * merits[one] >= max(merits.values()))
    rows = list(islice(records(lines, 0, separator), MOST_ROWS + 2 * TITLE_LINES))
    return [row._replace(cells=[*dropwhile(lambda cell: not cell, row.cells[::-1])][::-1]) for row in rows]


def _meaning(heading: str) -> str | None:
    """Which of `_HEADINGS` this is, with any unit in brackets left out."""
    key = key_of(re.sub(r"[(\[].*", "", _text(heading)))
    return next((name for name, keys in _HEADINGS.items() if key in keys), None)


def _body(header: Row, rows: list[Row], path: Path) -> list[list[_Cell]]:
    """The rows below the header, each with a cell for every column."""
    body = body_of(header.cells, (row for row in rows if row.line > header.line), str(path), "")
    width = len(header.cells)
    if not body:
        raise ValueError(f"{path} has no rows below its header on line {header.line}")
    for row in body:
        if row.fault or len(row.cells) > width:
            fault = row.fault or f"has {len(row.cells)} cells for the {width} columns of line {header.line}"
            raise ValueError(f"{path}, line {row.line} {fault}")
    if len(body) * width > 20 * MOST_ENTRIES:
        raise ValueError(f"{path} has more than the limit of {MOST_ENTRIES:,} entries; keep fewer times or spots")
    return [_cells(row, width) for row in body]


def _cells(row: Row, width: int) -> list[_Cell]:
    texts = [*row.cells, *[""] * (width - len(row.cells))]
    return [_Cell(row.line, column, _text(text)) for column, text in enumerate(texts, 1)]


def _pairs(rows: list[Row], path: Path) -> tuple[list[_Entry], str] | None:
    """The entries and the heading of the times, if a line names a column each for time, spot and leverage."""
    for header in rows[:TITLE_LINES]:
        meanings = [_meaning(cell) for cell in header.cells]
        if set(_HEADINGS) <= set(meanings):
            if twice := [name for name in _HEADINGS if meanings.count(name) > 1]:
                raise ValueError(f"{path}, line {header.line} has two columns for the {twice[0]}; keep one")
            time, spot, value = (meanings.index(name) for name in _HEADINGS)
            return [_Entry(row[time], row[spot], row[value]) for row in _body(header, rows, path)], header.cells[time]
    return None


def _matrix(rows: list[Row], path: Path) -> tuple[list[_Entry], str]:
    """The same for a matrix. Times run down, unless the corner names the spot first or the top has tenors or dates."""
    wide = [row for row in rows if len(row.cells) > 2]
    width = mode(len(row.cells) for row in wide[::-1]) if wide else 0
    header = next((row for row in wide if 2 * sum(map(_has_digit, row.cells[1:])) >= width - 1), None)
    if header is None:
        raise ValueError(
            f"{path} holds no table; give columns named time, spot and leverage, or a line of spots and below it "
            "a line for each time"
        )
    if len(header.cells) == width - 1 and _has_digit(header.cells[0]):  # R leaves the corner out
        header = header._replace(cells=["", *header.cells])
    body, top = _body(header, rows, path), _cells(header, len(header.cells))
    side = next((place for place in range(len(top)) if any(row[place].text for row in body)), 0)  # past any margin
    corner, top, body = top[side].text, top[side + 1 :], [row[side:] for row in body]
    if not top or (_NUMBER.fullmatch(corner) and corner.strip("0.,")):
        raise ValueError(f"{path} has no header; above line {header.line}, give the spots or name the columns")
    spots_first = _meaning(re.split(r"[\\/|]", corner)[0]) == "spot" and not any(_dated(row[0]) for row in body)
    if spots_first or any(map(_dated, top)):
        return [_Entry(time, row[0], value) for row in body for time, value in zip(top, row[1:], strict=True)], corner
    return [_Entry(row[0], spot, value) for row in body for spot, value in zip(top, row[1:], strict=True)], corner


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _dated(cell: _Cell) -> bool:
    return is_date(cell.text) or to_tenor(cell.text) is not None


def _values(entries: list[_Entry], unit: str, calendar: Calendar, path: Path) -> dict[tuple[float, float], float]:
    """By time and spot. `unit` is that of times that are bare numbers."""
    style = notation.style_of(cell.text for entry in entries for cell in entry)
    order = order_shown({entry.time.text for entry in entries})

    @cache
    def years(text: str) -> float:
        if is_date(text) and calendar.valuation_date is None:
            raise ValueError("is a date; give the leverage as a table with the keys file and valuation_date")
        warn_of_short_year(text)
        bare = unit if _NUMBER.fullmatch(text) else ""
        time = calendar.in_years(to_date(text, order) if is_date(text) else notation.number(text, style) + bare)
        if time < 0:
            raise ValueError(f"must not be before today, as {shorten(text)} is")
        return time

    @cache
    def level(text: str) -> float:
        if (spot := to_number(notation.number(text, style))) <= 0:
            raise ValueError(f"must be above 0, not {spot:g}; it is a level of the spot, not its logarithm")
        return spot

    def read(name: str, cell: _Cell, convert: Callable[[str], float]) -> float:
        try:
            return convert(cell.text)
        except ValueError as error:
            raise ValueError(f"{path}, line {cell.line}, column {cell.column}: the {name} {error}") from None

    found: dict[tuple[float, float], float] = {}
    for entry in entries:
        place = time, spot = read("time", entry.time, years), read("spot", entry.spot, level)
        if place in found:
            raise ValueError(f"{path}, line {entry.value.line} gives {time:g} years and spot {spot:g} again; keep one")
        found[place] = read("leverage", entry.value, lambda text: to_entry(notation.number(text, style)))
    return found
