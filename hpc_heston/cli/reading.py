"""The flags that say how to read a book or a file of quotes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import click

from hpc_heston.books.columns import CONTRACT, Column, flag
from hpc_heston.books.reading import DATE_ORDERS, Reading
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

Command = Callable[..., Any]
_SETTINGS = {
    "columns": ("--column", "NAME=HEADER", "Read an input from the column with this heading. May be repeated."),
    "ignore": ("--ignore-column", "HEADER", "Do not read this column, whatever it looks like. May be repeated."),
    "date_order": ("--date-order", "|".join(DATE_ORDERS), "Of dates such as 04/06/2026."),
    "sheet": ("--sheet", "NAME", "The sheet of an .xlsx workbook."),
    "strike_divisor": ("--strike-divisor", "NUMBER", "Divide the strikes, as by 1000 for OptionMetrics."),
    "rate_curve": ("--rate-curve", "FILE", "Zero rates, forward rates or discount factors by maturity."),
    "dividend_curve": ("--dividend-curve", "FILE", "Dividend yields by maturity, in the same form."),
}


def reading_flags(columns: Mapping[str, Column] = CONTRACT, repeatable: tuple[str, ...] = ()) -> Callable[..., Command]:
    """A decorator that adds the reading flags and one for each of `columns`, and passes them as `reading`.

    The flags in `repeatable` are passed apart, each as a tuple.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_reading(**given: Any) -> Any:
            flags = {name: given.pop(name) for name in (*_SETTINGS, *columns) if name not in repeatable}
            renamed = named_values("--column", flags["columns"], "NAME=HEADER, as maturity=expiration")
            return command(reading=Reading.of_keywords(**flags | {"columns": renamed}), **given)

        for name, (kind, meaning) in reversed(list(columns.items())):
            again = name in repeatable
            text = meaning + " May be repeated." * again
            click.option(flag(name), metavar=kind.upper(), multiple=again, help=text)(with_reading)
        for name, (spelling, metavar, text) in reversed(_SETTINGS.items()):
            again = name in ("columns", "ignore")
            click.option(spelling, name, metavar=metavar, multiple=again, help=text)(with_reading)
        return with_reading

    return decorate


def named_values(flag: str, pairs: tuple[str, ...], form: str) -> dict[str, str]:
    """The values of a repeated flag such as --column, by name. `form` shows the user how one is written."""
    values: dict[str, str] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise InputError(flag, f"{shorten(pair)} must read {form}")
        if values.setdefault(name.lower().replace("-", "_"), value) != value:
            raise InputError(flag, f"is given twice for {name}; keep one")
    return values
