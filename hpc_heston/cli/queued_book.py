"""What `submit` needs of `price` to queue a book: its flags, to accept and pass on, and its way to read the book."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_heston.books.columns import INPUTS, flag
from hpc_heston.books.reading import Reading
from hpc_heston.cli import price
from hpc_heston.cli.reading import reading_flags

if TYPE_CHECKING:
    from hpc_heston.books.book import Book

# `submit` has the first two itself, and Slurm sets the time limit.
_FLAGS = [
    option
    for option in price.command.params
    if isinstance(option, click.Option) and option.name not in ("output", "force", "time_limit")
]


def is_book(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".xlsx")


def with_price_flags(command: click.Command) -> click.Command:
    """They are left out of the help, where they would bury the command's own."""
    for option in map(copy.copy, _FLAGS):
        option.hidden = True
        command.params.append(option)
    return command


def price_words(values: Mapping[str, Any]) -> list[str]:
    """Those of the flags that the user gave, as words for `price`."""
    words, context = [], click.get_current_context()
    for option in _FLAGS:
        name, spelling = str(option.name), option.opts[-1]
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            given = values[name] if option.multiple else [values[name]]
            words += [spelling] if option.is_flag else [f"{spelling}={value}" for value in given]
    return words


def checked_book(path: Path, values: Mapping[str, Any]) -> Book:
    """The book as `price` will read it, so that what it would refuse is refused before the wait in the queue."""
    from hpc_heston.books.valuation import Pricing, checked_pricing

    @reading_flags(INPUTS, price.REPEATABLE)
    def read(reading: Reading, model_file: str | None, **others: Any) -> Book:
        checked_pricing(flag, **{name: others[name] for name in Pricing._fields})
        repeated = {name: others[name] for name in price.REPEATABLE if others[name]}
        return price.read_given(str(path), reading, repeated, model_file)

    return read(**values)
