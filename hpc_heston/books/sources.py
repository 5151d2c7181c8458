"""A sheet from a text file, a workbook or a table in memory. Whatever its source, a cell becomes text."""

from __future__ import annotations

import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.books.workbook import is_workbook, sheet_of_workbook
from hpc_heston.inputs.sheet import MOST_BYTES, MOST_ROWS, Row, Sheet, sheet_of_text, squared
from hpc_heston.inputs.text import decode, read_bytes
from hpc_heston.inputs.years import to_tenor
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten


def read_sheet(source: Any, known: Collection[str], tab: str | None = None, field: str = "book") -> Sheet:
    """`source` is a path or a table. `known` holds the headings to look for, and `tab` names a workbook's sheet."""
    if not isinstance(source, str | os.PathLike):
        return _sheet_of_table(source, field)
    path = Path(source)
    data = read_bytes(path, field, MOST_BYTES)
    if is_workbook(data):
        return sheet_of_workbook(data, str(path), known, tab, field, cell_text)
    if tab is not None:
        raise InputError("--sheet", f"{path} is not an .xlsx workbook; leave the flag out")
    return sheet_of_text(decode(data, path, field), str(path), known, field)


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "iloc")


def columns_of(table: Any, field: str = "book") -> list[tuple[str, Any]]:
    """Heading and cells of each column of a DataFrame, a mapping of columns or a list of rows that are mappings."""
    if is_frame(table):
        return [(str(heading), table.iloc[:, place]) for place, heading in enumerate(table.columns)]
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        table = {key: [row.get(key) for row in table] for key in dict.fromkeys(key for row in table for key in row)}
    if isinstance(table, Mapping) and table:
        lengths = {len(cells) if _is_list(cells) else None for cells in table.values()}
        if len(lengths) == 1 and None not in lengths:
            return [(str(heading), cells) for heading, cells in table.items()]
    raise InputError(field, f"must be a path, a DataFrame or a dict of equally long columns, not {shorten(table)}")


def cell_text(value: Any) -> str:
    """A value as it would be typed in a cell, with all its digits."""
    if isinstance(value, str):
        return value.strip()
    if _is_list(value):
        items = value.items() if isinstance(value, Mapping) else value
        return "; ".join(":".join(map(cell_text, item)) if _is_list(item) else cell_text(item) for item in items)
    if isinstance(value, np.ndarray):
        value = value[()]
    if value is None or str(value) in ("nan", "NaN", "NaT", "<NA>"):
        return ""
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if (tenor := to_tenor(value)) is not None:
        return f"{tenor.months:.0f}M" if tenor.months else f"{np.format_float_positional(tenor.days, 15, trim='-')}d"
    return str(value).removesuffix(".0") if isinstance(value, numbers.Real) else str(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _sheet_of_table(table: Any, field: str) -> Sheet:
    """The named levels of a DataFrame's index follow its columns."""
    columns = columns_of(table, field)
    if is_frame(table):
        levels = [name for name in table.index.names if name is not None and name not in table.columns]
        columns += [(str(name), table.index.get_level_values(name)) for name in levels]
    if any(len(cells) > MOST_ROWS for _, cells in columns):
        raise InputError(field, f"the table has more than the limit of {MOST_ROWS:,} rows; split it")
    texts = zip(*(map(cell_text, cells) for _, cells in columns), strict=True)
    headings = [heading.strip() or f"column_{place + 1}" for place, (heading, _) in enumerate(columns)]
    return squared(headings, [Row(0, list(cells)) for cells in texts], "the table", field)
