"""How to read a book. Light to import: `--help` reads it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hpc_heston.runtime.errors import InputError

DATE_ORDERS = ("day-first", "month-first")


@dataclass(frozen=True)
class Reading:
    """The reading flags of a command, or the same keywords from Python.

    values          for a column's name, what every row takes: text as in a cell, a number, a date or a `Curve`
    columns         for a column's name, the heading that the book gives it
    ignore          headings that are not to be read, whatever they look like
    date_order      one of `DATE_ORDERS`, for dates such as 04/06/2026
    sheet           of a workbook
    strike_divisor  what the strikes are to be divided by
    rate_curve, dividend_curve
                    a file or table of rates by maturity
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    date_order: str | None = None
    sheet: str | None = None
    strike_divisor: float | str | None = None
    rate_curve: Any = None
    dividend_curve: Any = None

    @classmethod
    def of_keywords(cls, **keywords: Any) -> Reading:
        """Keywords that are no setting are the values of columns. None is the same as leaving one out."""
        given = {name: value for name, value in keywords.items() if value is not None}
        settings = {name: given.pop(name) for name in cls.__dataclass_fields__ if name in given and name != "values"}
        ignore = settings.pop("ignore", ())
        columns = settings.pop("columns", {})
        if not isinstance(columns, Mapping):
            raise InputError("columns", 'must give the heading for each name, as {"maturity": "expiration"}')
        headings = {name: str(heading) for name, heading in columns.items()}
        return cls(given, headings, (ignore,) if isinstance(ignore, str) else tuple(map(str, ignore)), **settings)
