"""From a table's text to a header and rows of cells. Nothing in a cell is interpreted here."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import NamedTuple

from hpc_heston.inputs.headings import key_of
from hpc_heston.runtime.errors import InputError

MOST_BYTES = 32_000_000
MOST_ROWS = 100_000
MOST_COLUMNS = 256
MOST_LINES = 2_000_000  # a spreadsheet may save a million empty rows
TITLE_LINES = 100
_LINES_IN_A_ROW = 100
_SEPARATORS = ",;\t|"
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")
_CUT_NUMBER = re.compile(r"[-+$€£¥]?[1-9]\d{0,2},\d{3}(?:\.\d*)?")
_NUMERIC = re.compile(r"[-+]?[\d.,]+%?")
_IN_TITLES = {"valuationdate", "daycount", "timeunit"}


class Row(NamedTuple):
    """A row that starts on `line` of its file, if any. With a `fault` it could not be cut into columns,
    and its text is in the first. A `doubt` is the fault to report if the numbers make no sense: an unquoted 1,250
    may have been cut in two.
    """

    line: int
    cells: list[str]
    fault: str = ""
    doubt: str = ""


class Sheet(NamedTuple):
    """Every row has one cell for each heading. Messages call it `name`."""

    headings: list[str]
    rows: list[Row]
    name: str = ""

    def where(self, index: int) -> str:
        """A row as a message names it."""
        line = self.rows[index].line
        return f"{self.name}, line {line}" if line else f"row {index + 1}"


def lines_of(text: str, name: str, field: str) -> list[str]:
    lines = _INVISIBLE.sub("", text).split("\n", MOST_LINES)
    if len(lines) > MOST_LINES:
        raise InputError(field, f"{name} has more than {MOST_LINES:,} lines; delete the empty ones, or split it")
    return lines


def sheet_of_text(text: str, name: str, known: Collection[str], field: str = "book") -> Sheet:
    """`known` holds the headings to look for, as `key_of` gives them. Errors name `field`."""
    lines = lines_of(text, name, field)
    top = islice((index for index, line in enumerate(lines) if line.strip(_SEPARATORS + ' "')), TITLE_LINES)
    starts = [(index, separator) for index in top for separator in _SEPARATORS]
    found = find_header([_record(lines, *start)[0].cells for start in starts], known)
    if found is None and not text.strip():
        raise InputError(field, f"{name} is empty; it needs a header and rows below it")
    if found is None:
        raise InputError(
            field,
            f"{name} has no header; it needs a line that names the columns, with commas, semicolons or tabs "
            "between them",
        )
    start, separator = starts[found]
    below = records(lines, start, separator)
    header = next(below).cells
    rows = body_of(header, below, name, field)
    usual = Counter(len(row.cells) for row in rows).most_common(1)
    numbers = Counter(p for row in rows for p, cell in enumerate(row.cells[: len(header)]) if cell[-1:].isdigit())
    last_numeric = max((place for place, count in numbers.items() if 2 * count >= len(rows)), default=-1)

    def checked(row: Row) -> Row:
        count, fault, doubt = len(row.cells), row.fault, ""
        # Some programs add empty cells at the end of each row, and some drop them. But a cell too many or too few in
        # the middle moves numbers into the wrong columns, so a row is refused wherever that may be what happened.
        if not fault and count > len(header):
            surplus = (
                f"has {count} cells for {len(header)} columns; put quotes around any cell that holds {separator!r}"
            )
            pairs = pairwise(row.cells) if separator == "," else ()
            tails = [second for first, second in pairs if _CUT_NUMBER.fullmatch(f"{first},{second}")]
            if any(row.cells[len(header) :]) or count != usual[0][0] or any(tail[0] == "0" for tail in tails):
                fault = surplus
            elif tails:
                doubt = surplus
        if not fault and count <= last_numeric:
            fault = f"has {count} cells for {len(header)} columns; give each its cell, even if empty"
        return Row(row.line, [lines[row.line - 1].strip()] if fault else row.cells, fault, doubt)

    return squared(header, [checked(row) for row in rows], name, field)


def find_header(candidates: Sequence[Sequence[str]], known: Collection[str]) -> int | None:
    """Which row has the most known headings; or else, which is the widest of words only. Above it is a title."""

    def merit(cells: Sequence[str]) -> tuple[int, int]:
        keys = {key_of(cell) for cell in cells[: 4 * MOST_COLUMNS]}
        found = {key for key in keys if key in known}
        # A title may well give the valuation date, so such headings only break ties.
        if found - _IN_TITLES:
            return len(found - _IN_TITLES), len(found)
        words = len(keys - {""})
        return 0, words if words > 1 and not any(_NUMERIC.fullmatch(cell) for cell in cells) else 0

    merits = [merit(cells) for cells in candidates]
    return merits.index(max(merits)) if any(map(any, merits)) else None


def body_of(header: list[str], below: Iterable[Row], name: str, field: str) -> list[Row]:
    """The rows below a header, without comments, and without the header where joined files repeat it."""
    keys = [key_of(heading) for heading in header]
    rows = list(islice((row for row in below if not _is_comment(row) and not _repeats(row, keys)), MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise InputError(field, f"{name} has more than the limit of {MOST_ROWS:,} rows; split it")
    return rows


def squared(header: list[str], rows: list[Row], name: str, field: str) -> Sheet:
    """Without the columns that have neither a heading nor a cell, and with every row at the width of the rest."""
    filled = {place for row in rows if not row.fault for place, cell in enumerate(row.cells[: len(header)]) if cell}
    kept = [place for place, heading in enumerate(header) if heading or place in filled]
    if len(kept) > MOST_COLUMNS:
        raise InputError(field, f"{name} has more than the limit of {MOST_COLUMNS} columns; delete those not needed")

    def cells_of(row: Row) -> list[str]:
        places = range(len(kept)) if row.fault else kept
        return [row.cells[place] if place < len(row.cells) else "" for place in places]

    return Sheet([header[place] for place in kept], [row._replace(cells=cells_of(row)) for row in rows], name)


def records(lines: list[str], index: int, separator: str) -> Iterator[Row]:
    """The rows that are not empty, from lines[index] on."""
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


def _repeats(row: Row, keys: list[str]) -> bool:
    return len(row.cells) == len(keys) and all(key_of(cell) == key for cell, key in zip(row.cells, keys, strict=True))
