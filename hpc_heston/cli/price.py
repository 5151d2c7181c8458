"""`price`: one option from flags, or a book of them, each to a tolerance."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_heston.books.columns import INPUTS, flag
from hpc_heston.runtime.errors import HestonError, InputError, SolveError
from hpc_heston.runtime.tables import FORMATS, print_table, printable

if TYPE_CHECKING:
    from hpc_heston.books.book import Book
    from hpc_heston.books.valuation import Outcome

_REPEATABLE = ("spot", "v0", "strike")
_MOST_MESSAGES = 50


def _column_flags(function: Callable[..., Any]) -> Callable[..., Any]:
    for name, (kind, meaning) in reversed(INPUTS.items()):
        again = name in _REPEATABLE
        text = meaning + " May be repeated." * again
        function = click.option(flag(name), metavar=kind.upper(), multiple=again, help=text)(function)
    return function


@click.command("price")
@click.argument("book", required=False, metavar="[BOOK.csv]")
@click.option(
    "--tol", default="1e-5", metavar="NUMBER", help="Error allowed, as a fraction of the strike; 1e-5 by default."
)
@click.option("--max-work", metavar="NUMBER", help="Limit on grid points x time steps for one price.")
@click.option("--implied-vol", is_flag=True, help="Add the Black-Scholes volatility of European puts and calls.")
@click.option("--format", type=click.Choice(FORMATS, case_sensitive=False), default="table", show_default=True)
@_column_flags
def command(book: str | None, tol: str, max_work: str | None, implied_vol: bool, format: str, **given: Any) -> None:
    """Prices, Greeks and error estimates to a tolerance.

    Describe one option with flags, or name a CSV file ('-' for standard input) whose columns are named like them.
    Flags then fill the columns that the book lacks.

    \b
      hpc-heston price --type put --exercise american --spot 10 --strike 10 --maturity 0.25 \\
          --rate 0.1 --v0 0.0625 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1
      mpiexec -n 8 hpc-heston price book.csv --tol 1e-6 --format csv > priced.csv
    """
    from hpc_heston.books.book import Trade, book_of_flags, read_book
    from hpc_heston.books.report import table
    from hpc_heston.books.valuation import value
    from hpc_heston.runtime.team import world

    team = world()
    flags = {
        name: given[name] if name in _REPEATABLE else [given[name]] for name in INPUTS if given[name] not in (None, ())
    }
    limits = _positive("--tol", tol), None if max_work is None else _positive("--max-work", max_work)
    trades: dict[int, Trade] = {}
    outcomes: dict[int, Outcome] = {}
    with team.guard():
        with team.agree():
            if team.rank == 0:
                loaded = (
                    book_of_flags(flags)
                    if book is None
                    else read_book(Path("/dev/stdin" if book == "-" else book), flags)
                )
                for index, trade in enumerate(loaded.trades):
                    if isinstance(trade, Trade):
                        trades[index] = trade
                    else:
                        outcomes[index] = trade
                _report(book, loaded, outcomes)  # now, in case the user would rather mend the book than wait
        try:
            value(team, trades, outcomes, *limits)
        except KeyboardInterrupt:
            if team.size > 1:
                team.abort("interrupted")
            if outcomes:
                print_table(*table(loaded, outcomes, implied_vol, typed=format == "json"), format)
            raise
        with team.agree():
            if team.rank == 0:
                for outcome in outcomes.values():
                    if isinstance(outcome, InputError) and outcome.field in ("tol", "max_work"):
                        raise _as_flag(outcome)
                if book is None and all(isinstance(outcome, HestonError) for outcome in outcomes.values()):
                    raise _as_flag(outcomes[0])
                print_table(*table(loaded, outcomes, implied_vol, typed=format == "json"), format)
                _report(book, loaded, {index: outcomes[index] for index in trades})
                if short := sum(getattr(outcome, "status", "ok") != "ok" for outcome in outcomes.values()):
                    team.warn(
                        f"{short} of {len(outcomes)} prices did not reach the tolerance within the work limit; "
                        "`error` says what they reached. Raise --max-work or --tol"
                    )
                _conclude(outcomes)


def _positive(name: str, text: str) -> float:
    from hpc_heston.inputs.spec import to_number

    try:
        number = to_number(text)
    except ValueError as error:
        raise InputError(name, str(error)) from None
    if number <= 0:
        raise InputError(name, f"must be above 0, not {number:g}")
    return number


def _as_flag(error: Any) -> HestonError:
    return InputError(flag(error.field), error.problem) if isinstance(error, InputError) else error


def _report(path: str | None, book: Book, outcomes: Mapping[int, Outcome]) -> None:
    """Say on stderr which rows have no price, by line and column."""
    errors = [(index, error) for index, error in outcomes.items() if isinstance(error, HestonError)]
    for index, error in errors[:_MOST_MESSAGES]:
        place = f"{path}, line {book.sheet.rows[index].line}" if path else f"row {index + 1}"
        column = isinstance(error, InputError) and error.field in INPUTS
        print(printable(f"error: {place}{', column' if column else ':'} {error}"), file=sys.stderr, flush=True)
    if len(errors) > _MOST_MESSAGES:
        print(f"error: and {len(errors) - _MOST_MESSAGES:,} more rows; see their status", file=sys.stderr, flush=True)


def _conclude(outcomes: Mapping[int, Outcome]) -> None:
    errors = [outcome for outcome in outcomes.values() if isinstance(outcome, HestonError)]
    summary = f"{len(errors):,} of {len(outcomes):,} rows could not be priced; the status of each says why"
    if any(isinstance(error, InputError) for error in errors):
        raise InputError("book", summary)
    if errors:
        raise SolveError(summary)
