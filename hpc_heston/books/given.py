"""The values that flags and keywords give to every row of a book."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import Any

from hpc_heston.books.cells import Format, read_cell
from hpc_heston.books.columns import OPTION, RATES, Column, flag
from hpc_heston.books.curves import read_curve
from hpc_heston.books.layout import check_names
from hpc_heston.books.reading import DATE_ORDERS, Reading
from hpc_heston.books.sources import cell_text
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import RANGES
from hpc_heston.inputs.years import calendar_of
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten


def given_values(reading: Reading, columns: Mapping[str, Column]) -> tuple[dict[str, str | Curve], list[str]]:
    """The values for all rows, as text or curves, and a note on each curve that was read from a table."""
    check_names(reading.values, columns, "keyword")
    if reading.date_order not in (None, *DATE_ORDERS):
        raise InputError("date_order", f"must be {' or '.join(DATE_ORDERS)}, not {shorten(reading.date_order)}")
    values = {name: value if isinstance(value, Curve) else cell_text(value) for name, value in reading.values.items()}
    timing: dict[str, str] = {}
    try:
        for name, value in values.items():
            if value == "" and name not in OPTION and not isinstance(reading.values[name], str):
                raise InputError(name, f"must have a value, not {shorten(reading.values[name])}")
            if isinstance(value, Curve) and name not in RANGES:
                raise InputError(name, "cannot be a curve; give one value")
            if name in ("valuation_date", "day_count"):
                timing[name] = read_cell(value, Format(name, columns[name].kind, date_order=reading.date_order))
        calendar = calendar_of(**timing)
    except InputError as error:
        raise InputError(flag(error.field), error.problem) from None
    notes = []
    for name, setting in zip(RATES, ("rate_curve", "dividend_curve"), strict=True):
        if (source := getattr(reading, setting)) is not None:
            if name in values:
                raise InputError(flag(setting), f"and {flag(name)} are both given; keep one")
            if isinstance(source, Curve):
                values[name] = source
            else:
                values[name], taken = read_curve(source, flag(setting), calendar, reading.date_order)
                notes.append(f"{name} from {taken}")
    return values, notes


def raise_if_shared(rows: Collection[Any], flags: Collection[str]) -> None:
    """Say once, for the whole book, what is wrong with every row because of a flag or for want of one."""
    errors = [row for row in rows if isinstance(row, InputError)]
    if not errors or len(errors) < len(rows):
        return
    first = errors[0]
    if first.field in flags and all(error.args == first.args for error in errors):
        raise InputError(flag(first.field), first.problem)
    if all(error.field == "valuation_date" and error.problem.startswith("is missing") for error in errors):
        raise InputError("--valuation-date", f"{first.problem}, or name its column: --column valuation_date=HEADER")
    if all(error.field == first.field and "--date-order" in error.problem for error in errors):
        raise first


def shown_value(name: str, value: Any, reading: Reading) -> str:
    if not isinstance(value, Curve):
        return cell_text(value)
    source = {"rate": reading.rate_curve, "dividend_yield": reading.dividend_curve}.get(name)
    return f"curve {source}" if isinstance(source, str | os.PathLike) else "curve"
