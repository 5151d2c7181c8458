"""`price`: one option from flags, or a book of them, each to a tolerance."""

from __future__ import annotations

import time
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from hpc_heston.books.columns import INPUTS, flag
from hpc_heston.books.reading import Reading
from hpc_heston.cli.job_flags import limit_seconds
from hpc_heston.cli.reading import reading_flags
from hpc_heston.runtime.errors import HestonError, InputError, Stopped
from hpc_heston.runtime.signals import listening
from hpc_heston.runtime.tables import FORMATS, print_table

if TYPE_CHECKING:
    from hpc_heston.books.book import Book
    from hpc_heston.books.run import BookRun

REPEATABLE = ("spot", "v0", "strike")


@click.command("price")
@click.argument("book", required=False, metavar="[BOOK.csv]")
@click.option(
    "--tol", default="1e-5", metavar="NUMBER", help="Error allowed, as a fraction of the strike; 1e-5 by default."
)
@click.option("--rtol", metavar="NUMBER", help="Also hold the error to this fraction of the price.")
@click.option("--vol-tol", metavar="NUMBER", help="Also hold it to this move in implied volatility; 0.01 is one point.")
@click.option("--max-work", metavar="NUMBER", help="Limit on grid points x time steps for one price.")
@click.option("--implied-vol", is_flag=True, help="Add the Black-Scholes volatility of European puts and calls.")
@click.option("--greek-errors", is_flag=True, help="Add an error estimate for each Greek.")
@click.option("--sensitivities", is_flag=True, help="Add the derivative in each parameter, vanna and volga.")
@click.option("--reference", is_flag=True, help="Price by the closed form or the integral equation, with no grid.")
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="[default: table; with -o, csv, or json for FILE.json]",
)
@click.option("-o", "--output", metavar="FILE", help="Write to this file, and keep finished rows on the way.")
@click.option("--force", is_flag=True, help="Replace an existing file.")
@click.option("--time-limit", metavar="TIME", help="Stop within this time, as 30m or 1:30:00.")
@click.option("--model-file", metavar="FILE", help="The model and v0, from `calibrate` or from a job.")
@reading_flags(INPUTS, REPEATABLE)
def command(
    *,
    book: str | None,
    tol: str,
    rtol: str | None,
    vol_tol: str | None,
    max_work: str | None,
    implied_vol: bool,
    greek_errors: bool,
    sensitivities: bool,
    reference: bool,
    format: str | None,
    output: str | None,
    force: bool,
    time_limit: str | None,
    model_file: str | None,
    reading: Reading,
    **repeated: Any,
) -> None:
    """Prices, Greeks and error estimates to a tolerance.

    Describe one option with flags, or name a CSV or .xlsx file ('-' for standard input) whose columns are named like
    them. A flag then fills or overrules a column.

    With -o, finished rows are kept in FILE.checkpoint. On SIGUSR1 or SIGTERM, and before a time limit, the run exits
    with code 75. The same command goes on from there, on any number of ranks, also after a kill.

    \b
      hpc-heston price --type put --exercise american --spot 10 --strike 10 --maturity 0.25 \\
          --rate 0.1 --v0 0.0625 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1
      mpiexec -n 8 hpc-heston price chain.csv --model-file fit.json --spot 84.2 --rate 0.04 \\
          --valuation-date 2026-03-02 --column maturity=expiration -o priced.csv
    """
    deadline = time.time() + limit_seconds(time_limit)
    output = None if output == "-" else output
    with listening() if output else nullcontext():  # from the first moment, so that an early signal is not lost
        from hpc_heston.books.destination import destination
        from hpc_heston.books.run import BookRun
        from hpc_heston.books.valuation import checked_pricing
        from hpc_heston.runtime.team import world

        pricing = checked_pricing(
            flag,
            tol=tol,
            rtol=rtol,
            vol_tol=vol_tol,
            max_work=max_work,
            implied_vol=implied_vol,
            greek_errors=greek_errors,
            sensitivities=sensitivities,
            reference=reference,
        )
        run = BookRun(world(), pricing, destination(output, book, format, force), deadline)
        try:
            run.run(
                lambda: read_given(
                    book, reading, {name: values for name, values in repeated.items() if values}, model_file
                )
            )
        except (KeyboardInterrupt, Stopped) as stop:
            if isinstance(stop, KeyboardInterrupt) and run.team.size > 1:
                run.team.abort("interrupted")
            if run.outcomes:
                _print(run, format)
            raise
    with run.team.guard():
        run.team.on_root(lambda: _conclude(run, format, from_flags=book is None))


def read_given(
    book: str | None, reading: Reading, repeated: dict[str, tuple[str, ...]], model_file: str | None
) -> Book:
    from hpc_heston.books.book import book_of_flags, read_book

    if book is None:
        return book_of_flags(reading, repeated, model_file)
    for name, values in repeated.items():
        if len(values) > 1:
            raise InputError(flag(name), "takes one value when there is a book")
    reading = replace(reading, values={**reading.values, **{name: value for name, (value,) in repeated.items()}})
    return read_book("/dev/stdin" if book == "-" else book, reading, model_file)


def _print(run: BookRun, format: str | None) -> None:
    if run.output is None:
        print_table(*run.table(typed=format == "json"), format or "table")


def _conclude(run: BookRun, format: str | None, from_flags: bool) -> None:
    errors = [outcome for outcome in run.outcomes.values() if isinstance(outcome, HestonError)]
    if from_flags and len(errors) == len(run.outcomes):
        first = errors[0]
        raise InputError(flag(first.field), first.problem) if isinstance(first, InputError) else first
    _print(run, format)
    if error := run.conclude():
        raise error
