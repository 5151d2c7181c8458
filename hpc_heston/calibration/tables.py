"""`calibrate`: from a file or table of quotes to a fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from hpc_heston.books.columns import Column
from hpc_heston.books.contracts import Contracts, Opened, contracts_in, open_source
from hpc_heston.books.layout import listed
from hpc_heston.books.reading import Reading
from hpc_heston.books.rows import Contract
from hpc_heston.calibration.fit import Fit
from hpc_heston.calibration.fitting import checked_choices, fit_quotes
from hpc_heston.calibration.quotes import MarketQuote
from hpc_heston.calibration.search import BOUNDS
from hpc_heston.inputs.option import is_plain
from hpc_heston.inputs.spec import to_positive
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import team_of

# The columns that a file of quotes has beside a book's.
QUOTE = {
    "market_price": Column("number", "The option's price."),
    "bid": Column("number", "With ask: their middle is fitted if there is no market_price."),
    "ask": Column("number", "With bid: they bound the prices in the search for arbitrage."),
    "implied_volatility": Column("number", "Fitted if there is no price: 0.2 or 20%."),
    "weight": Column("number", "Of the squared residual; 1 by default, and 0 leaves the quote out."),
}
_SOURCES = (("market_price",), ("bid", "ask"), ("implied_volatility",))  # of what is fitted, the best first
_MOST_LISTED = 3


class Quotes(NamedTuple):
    """By row, the quotes and what is wrong with the other rows. `where` names each row as messages do."""

    quotes: dict[int, MarketQuote]
    unread: dict[int, str]
    where: list[str]
    notes: list[str]


def calibrate(
    quotes: Any,
    *,
    model: str = "heston",
    fix: Mapping[str, float] | None = None,
    tol: float = 1e-5,
    columns: Mapping[str, str] | None = None,
    ignore: Iterable[str] = (),
    comm: Any = None,
    **flags: Any,
) -> Fit:
    """Fit a model to quotes: a DataFrame, a dict of columns, or the path of a CSV or .xlsx file. Collective.

    The columns are those of a book without the model, and `market_price`, `bid` and `ask`, or `implied_volatility`;
    `weight` is optional. Warnings tell of quotes that were left out and of a fit that cannot be relied on.

    model       "heston" or "bates"
    fix         parameters to hold, as {"kappa": 2}
    tol         of the PDE, which prices American quotes, as a fraction of the strike
    columns     for an input, the heading that the table gives it, as {"market_price": "last"}
    ignore      headings that are not to be read
    flags       any other reading flag of the command, as spot=84.2 or valuation_date="2026-03-02"
    """
    team, tolerance = team_of(comm), to_positive("tol", tol)
    checked_choices(model, fix)
    for name in flags.keys() & BOUNDS.keys():
        raise InputError(name, f"is fitted, from no starting guess; to hold it, pass fix={{'{name}': ...}}")
    reading = Reading.of_keywords(columns=columns, ignore=ignore, **flags)
    with team.guard():
        read = team.on_root(lambda: read_quotes(quotes, reading))
        fit = fit_quotes(read.quotes, model, fix, unread=read.unread, tol=tolerance, team=team)
    if fit.left_out:
        some = "; ".join(f"{read.where[row]}: {why}" for row, why in list(fit.left_out.items())[:_MOST_LISTED])
        team.warn(f"{len(fit.left_out):,} of {len(read.where):,} quotes were left out (see fit.left_out): {some}")
    for doubt in fit.doubts():
        team.warn(doubt)
    return replace(fit, notes=tuple(read.notes))


def read_quotes(source: Any, reading: Reading) -> Quotes:
    """On one rank."""
    opened = open_source(source, reading, QUOTE)
    try:
        contracts, typeless = contracts_in(opened, reading), False
    except InputError as error:
        contracts, typeless = _without_type(opened, reading, error), True
    # A column that the user has named goes before one that was only found.
    present = [names for names in _SOURCES if set(names) <= contracts.places.keys()]
    present = [names for names in present if set(names) & reading.columns.keys()] or present
    if not present:
        everything = listed(opened.sheet, range(len(opened.sheet.headings)))
        raise InputError(
            "quotes",
            f"{contracts.sheet.name} has no column market_price, implied_volatility, or bid and ask (it has "
            f"{everything}); name one, as --column market_price=HEADER",
        )
    used = {name for names in present for name in names} | {"weight"}
    used |= {"bid", "ask"} if "market_price" in used else set()
    rows = list(enumerate(contracts.rows))
    quotes = {row: _quote(contract, used) for row, contract in rows if isinstance(contract, Contract)}
    fitted = ", or else ".join(" and ".join(names) for names in present)
    return Quotes(
        quotes,
        unread={row: str(error) for row, error in rows if isinstance(error, InputError)},
        where=[contracts.sheet.where(row) for row, _ in rows],
        notes=[
            *contracts.notes,
            f"fitting {fitted}" + "; puts and calls have the same, so no type is needed" * typeless,
        ],
    )


def _without_type(opened: Opened, reading: Reading, error: InputError) -> Contracts:
    """A surface of European volatilities need not say put or call. Any other file keeps its `error`."""
    try:
        found = contracts_in(opened._replace(values={"type": "call", **opened.values}), reading)
    except InputError:
        raise error from None
    options = [row.option for row in found.rows if isinstance(row, Contract)]
    by_volatility = (found.places.keys() & QUOTE.keys()) - {"weight"} == {"implied_volatility"}
    if not by_volatility or not all(option.exercise == "european" and is_plain(option) for option in options):
        raise error from None
    return found


def _quote(contract: Contract, used: set[str]) -> MarketQuote:
    given = {name.removeprefix("market_"): value for name, value in contract.extra.items() if name in used}
    return MarketQuote(contract.option, contract.spot, contract.rate, contract.dividend_yield, **given)
