"""From a sheet to the option, spot and rates of each row. No model is needed, so quotes are read as books are."""

from __future__ import annotations

import os
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hpc_heston.books import plausibility
from hpc_heston.books.cells import Format, format_of, read_cell
from hpc_heston.books.columns import CONTRACT, INPUTS, OPTION, RATES, Column, flag
from hpc_heston.books.curves import read_curve
from hpc_heston.books.layout import Layout, check_names, lay_out
from hpc_heston.books.notes import notes_on
from hpc_heston.books.reading import DATE_ORDERS, Reading
from hpc_heston.books.rows import Contract, read_row
from hpc_heston.books.sources import cell_text, read_sheet
from hpc_heston.inputs import notation
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.model import RANGES
from hpc_heston.inputs.sheet import Sheet
from hpc_heston.inputs.spec import to_positive
from hpc_heston.inputs.years import calendar_of
from hpc_heston.runtime.errors import HestonWarning, InputError
from hpc_heston.runtime.messages import shorten

_REQUIRED = ("spot", "maturity")


class Contracts(NamedTuple):
    """A sheet, with the values given for all rows as further columns, and what was read from it."""

    sheet: Sheet
    places: dict[str, int]  # of the inputs that were read, among the sheet's headings
    rows: list[Contract | InputError]
    notes: list[str]  # what was assumed and what was not read, for the user


class Opened(NamedTuple):
    """All that a reading takes from its files, which may be pipes."""

    sheet: Sheet
    columns: dict[str, Column]  # those to read
    values: dict[str, str | Curve]  # for all rows
    notes: list[str]


def read_contracts(
    source: Any,
    reading: Reading,
    extra: Mapping[str, Column],
    required: Collection[str] = _REQUIRED,
    fallbacks: Mapping[str, Any] | None = None,
) -> Contracts:
    """Read a file or table. What is wrong with all of it is raised; what is wrong with a row takes the row's place.

    `extra` has the columns to read beside those of `CONTRACT`. `fallbacks` are values for columns that are lacking.
    """
    return contracts_in(open_source(source, reading, extra), reading, required, fallbacks)


def open_source(source: Any, reading: Reading, extra: Mapping[str, Column]) -> Opened:
    columns = {name: column for name, column in {**INPUTS, **extra}.items() if name in CONTRACT or name in extra}
    check_names(reading.columns, columns, "--column")
    values, notes = given_values(reading, columns)
    sheet = read_sheet(source, {key_of(name) for name in (*columns, *reading.columns.values())}, reading.sheet)
    return Opened(sheet, columns, values, notes)


def contracts_in(
    opened: Opened, reading: Reading, required: Collection[str] = _REQUIRED, fallbacks: Mapping[str, Any] | None = None
) -> Contracts:
    """The rest of `read_contracts`. It leaves `opened` as it is."""
    sheet, columns, values, curve_notes = opened
    layout = lay_out(sheet, columns, required, values, fallbacks or (), reading)
    if not sheet.rows:
        warnings.warn(f"{sheet.name} has a header but no rows", HestonWarning, stacklevel=2)
    values = values | {
        name: value for name, value in (fallbacks or {}).items() if name not in (*values, *layout.places)
    }
    values = {name: values[name] for name in columns if name in values}
    texts = [_shown(name, value, reading) for name, value in values.items()]
    sheet = Sheet([*sheet.headings, *values], [row._replace(cells=row.cells + texts) for row in sheet.rows], sheet.name)
    curves = {name: value for name, value in values.items() if isinstance(value, Curve)}
    found = contracts_of(sheet, layout, columns, reading, curves)
    plausibility.check_times(found.sheet, found.places)
    plausibility.check_strikes(sheet.name, [(row.spot, row.option) for row in found.rows if isinstance(row, Contract)])
    raise_if_shared(found.rows, values)
    return found._replace(notes=found.notes + curve_notes)


def contracts_of(
    sheet: Sheet, layout: Layout, columns: Mapping[str, Column], reading: Reading, curves: Mapping[str, Curve]
) -> Contracts:
    """The headings after those that `layout` knows are the names of values from flags."""
    own = layout.width
    places = layout.places | {name: place for place, name in enumerate(sheet.headings) if place >= own}
    numeric = [place for name, place in layout.places.items() if columns[name].kind != "date"]
    style = notation.style_of(row.cells[place] for row in sheet.rows for place in numeric)
    formats = {
        name: format_of(
            name,
            columns[name].kind,
            (row.cells[place] for row in sheet.rows),
            style if place < own else notation.Style(),
            reading.date_order,
        )
        for name, place in places.items()
    }
    divisor = 1.0 if reading.strike_divisor is None else to_positive("--strike-divisor", reading.strike_divisor)
    rows: list[Contract | InputError] = []
    for row in sheet.rows:
        try:
            rows.append(
                read_row(row, {name: row.cells[place] for name, place in places.items()}, formats, curves, divisor)
            )
        except InputError as error:
            rows.append(InputError(error.field, error.problem))  # without the frames that a raised error keeps alive
    return Contracts(sheet, places, rows, notes_on(sheet, layout, places, formats, columns))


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


def _shown(name: str, value: Any, reading: Reading) -> str:
    if not isinstance(value, Curve):
        return cell_text(value)
    source = {"rate": reading.rate_curve, "dividend_yield": reading.dividend_curve}.get(name)
    return f"curve {source}" if isinstance(source, str | os.PathLike) else "curve"
