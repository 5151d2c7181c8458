"""A sheet of an .xlsx workbook, through openpyxl."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import Any

from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.sheet import MOST_BYTES, MOST_LINES, TITLE_LINES, Row, Sheet, body_of, find_header, squared
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest

_MOST_UNPACKED = 10 * MOST_BYTES  # XML takes about ten times the space of CSV


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def sheet_of_workbook(
    data: bytes, name: str, known: Collection[str], tab: str | None, field: str, text_of: Callable[[Any], str]
) -> Sheet:
    """The sheet called `tab`, or else the only one that has known headings."""
    try:
        import openpyxl  # type: ignore[import-untyped,import-not-found,unused-ignore]  # an optional dependency
    except ImportError:
        raise InputError(field, f"{name} is a workbook; pip install openpyxl to read it, or save it as CSV") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
                raise InputError(field, f"{name} unpacks to more than {_MOST_UNPACKED:,} bytes; save one sheet as CSV")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not keep
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
            )

            def records(title: str) -> Iterator[Row]:
                return _records(values[title], formulas[title], text_of)

            tops = {one.title: [row.cells for row in islice(records(one.title), TITLE_LINES)] for one in values}
            title = _choose(tops, known, tab, name)
            if (start := find_header(tops[title], known)) is None:
                raise InputError(field, f"{name} has no header in the sheet {shorten(title)}; name the columns")
            header = tops[title][start]
            rows = body_of(header, islice(records(title), start + 1, None), name, field)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in zipfile, the XML parser or openpyxl
        raise InputError(field, f"{name} cannot be read as a workbook ({shorten(error)}); save it again") from None
    width = max((len(row.cells) for row in rows), default=0)
    return squared(header + [""] * (width - len(header)), rows, name, field)


def _choose(tops: dict[str, list[list[str]]], known: Collection[str], tab: str | None, name: str) -> str:
    if tab is not None:
        if tab not in tops:
            raise InputError("--sheet", f"{name} has no sheet {shorten(tab)}; {suggest(tab, tops)}")
        return tab
    counts = {
        title: max((sum(key_of(cell) in known for cell in cells) for cells in top), default=0)
        for title, top in tops.items()
    }
    # A sheet of notes may name a column or two, one on a line.
    books = [title for title, count in counts.items() if count > 1]
    if len(books) > 1:
        raise InputError(
            "--sheet", f"is missing; {name} has several that could be meant: {', '.join(map(repr, books))}"
        )
    return max(counts, key=lambda title: counts[title])


def _records(values: Any, formulas: Any, text_of: Callable[[Any], str]) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record a wrong size, and cells beyond it would be lost
    lines = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for line, (cells, typed) in enumerate(islice(lines, MOST_LINES), start=1):
        # A formula that no spreadsheet has worked out has no value. It must not pass for an empty cell.
        texts = [
            text_of(formula if cell.value is None and cell.data_type == "n" else cell.value)
            for cell, formula in zip(cells, typed, strict=True)
        ]
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            yield Row(line, texts)
