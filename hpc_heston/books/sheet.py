"""From a book's text to a header and rows of cells. Nothing in a cell is interpreted here."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from hpc_heston.books.columns import INPUTS, name_of
from hpc_heston.inputs.text import read_text
from hpc_heston.runtime.errors import InputError

MOST_BYTES = 32_000_000
MOST_ROWS = 100_000
MOST_COLUMNS = 256
_MOST_LINES = 2_000_000  # a spreadsheet may save a million empty rows
_TITLE_LINES = 100
_LINES_IN_A_ROW = 100
_SEPARATORS = ",;\t|"
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")


class Row(NamedTuple):
    """A row that starts on `line`. With a `fault` it could not be cut into columns, and its text is in the first."""

    line: int
    cells: list[str]
    fault: str = ""


class Sheet(NamedTuple):
    """Every row has one cell for each heading."""

    headings: list[str]
    rows: list[Row]


def read_sheet(path: Path) -> Sheet:
    text = _INVISIBLE.sub("", read_text(path, "book", MOST_BYTES))
    lines = text.split("\n", _MOST_LINES)
    if len(lines) > _MOST_LINES:
        raise InputError("book", f"{path} has more than {_MOST_LINES:,} lines; delete the empty ones, or split it")
    start, separator = _find_header(path, lines)
    records = _records(lines, start, separator)
    header = next(records).cells
    names = [name_of(heading) or heading.lower() for heading in header]
    # Joined files repeat their header.
    body = (row for row in records if not _is_comment(row) and not _repeats(row, names))
    rows = list(islice(body, MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise InputError("book", f"{path} has more than the limit of {MOST_ROWS:,} rows; split it")

    filled = Counter(place for row in rows for place, cell in enumerate(row.cells[: len(header)]) if cell)
    kept = [place for place, heading in enumerate(header) if heading or filled[place]]
    if len(kept) > MOST_COLUMNS:
        raise InputError("book", f"{path} has more than the limit of {MOST_COLUMNS} columns; delete those not needed")
    usual = Counter(len(row.cells) for row in rows).most_common(1)
    numbers = Counter(p for row in rows for p, cell in enumerate(row.cells[: len(header)]) if cell[-1:].isdigit())
    last_numeric = max((place for place, count in numbers.items() if 2 * count >= len(rows)), default=-1)

    def fit(row: Row) -> Row:
        count, fault = len(row.cells), row.fault
        # Some programs add empty cells at the end of each row, and some drop them. But a cell too many or too few in
        # the middle moves numbers into the wrong columns, so a row is refused wherever that may be what happened.
        if not fault and count > len(header) and (any(row.cells[len(header) :]) or count != usual[0][0]):
            fault = f"has {count} cells for {len(header)} columns; put quotes around any cell that holds {separator!r}"
        if not fault and count <= last_numeric:
            fault = f"has {count} cells for {len(header)} columns; give each its cell, even if empty"
        if fault:
            return Row(row.line, [lines[row.line - 1].strip()] + [""] * (len(kept) - 1), fault)
        return Row(row.line, [row.cells[place] if place < count else "" for place in kept])

    return Sheet([header[place] for place in kept], [fit(row) for row in rows])


def _find_header(path: Path, lines: list[str]) -> tuple[int, str]:
    """The line and the separator that give the most known columns. What stands above is a title."""
    best, found = 0, (0, "")
    for index in islice((index for index, line in enumerate(lines) if line.strip(_SEPARATORS + ' "')), _TITLE_LINES):
        for separator in _SEPARATORS:
            cells = _record(lines, index, separator)[0].cells
            known = len({name_of(cell) for cell in cells[: 4 * MOST_COLUMNS]} & INPUTS.keys())
            if known > best:
                best, found = known, (index, separator)
    if best:
        return found
    if not any(line.strip() for line in lines):
        raise InputError("book", f"{path} is empty; it needs a header and a row for each option")
    raise InputError(
        "book",
        f"{path} has no header; it needs a line that names the columns (type, spot, strike, maturity, v0, ...), "
        "with commas, semicolons or tabs between them",
    )


def _records(lines: list[str], index: int, separator: str) -> Iterator[Row]:
    while index < len(lines):
        row, length = _record(lines, index, separator)
        if row.fault or any(row.cells):
            yield row
        index += length


def _record(lines: list[str], index: int, separator: str) -> tuple[Row, int]:
    """The row that starts at lines[index], and how many lines it takes. A stray quote spoils no other row."""
    line = lines[index]
    if '"' not in line:
        return Row(index + 1, [cell.strip() for cell in line.split(separator)]), 1
    # On one line, spaces may follow a closing quote. A cell that goes on over several lines must be well formed.
    following = (lines[later] + "\n" for later in range(index, min(index + _LINES_IN_A_ROW, len(lines))))
    try:
        reader = csv.reader(chain([line], [""]), delimiter=separator, skipinitialspace=True)
        cells = next(reader)
        if reader.line_num > 1:
            reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
            cells = next(reader)
    except csv.Error:
        return Row(index + 1, [], 'has a quote that is not closed; close it, or write "" for a quote inside a cell'), 1
    return Row(index + 1, [cell.strip() for cell in cells]), reader.line_num


def _is_comment(row: Row) -> bool:
    return (
        bool(row.cells)
        and row.cells[0].startswith(("# ", "```"))
        and not any(cell[-1:].isdigit() for cell in row.cells[1:])
    )


def _repeats(row: Row, names: list[str]) -> bool:
    cells = row.cells
    return len(cells) == len(names) and all((name_of(a) or a.lower()) == b for a, b in zip(cells, names, strict=True))
