"""From a sheet to the option, spot and rates of each row. No model is needed, so quotes are read as books are."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hpc_heston.books import plausibility
from hpc_heston.books.cells import format_of
from hpc_heston.books.columns import CONTRACT, INPUTS, Column
from hpc_heston.books.given import given_values, raise_if_shared, shown_value
from hpc_heston.books.layout import Layout, check_names, lay_out
from hpc_heston.books.notes import notes_on
from hpc_heston.books.reading import Reading
from hpc_heston.books.rows import Contract, read_row
from hpc_heston.books.sources import read_sheet
from hpc_heston.inputs import notation
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.sheet import Sheet
from hpc_heston.inputs.spec import to_positive
from hpc_heston.runtime.errors import HestonWarning, InputError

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

    `extra` has the columns to read beside those of `CONTRACT`. `fallbacks` fill optional columns that are lacking.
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
    layout = lay_out(sheet, columns, required, values, reading)
    if not sheet.rows:
        warnings.warn(f"{sheet.name} has a header but no rows", HestonWarning, stacklevel=2)
    values = values | {
        name: value for name, value in (fallbacks or {}).items() if name not in (*values, *layout.places)
    }
    values = {name: values[name] for name in columns if name in values}
    texts = [shown_value(name, value, reading) for name, value in values.items()]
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
