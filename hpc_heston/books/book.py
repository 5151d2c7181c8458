"""The trades to price: the contracts of a book, or of flags alone, each with its model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from hpc_heston.books.columns import INPUTS, MODEL, PARAMETERS, RATES, REQUIRED, flag
from hpc_heston.books.contracts import Contracts, contracts_of, read_contracts
from hpc_heston.books.given import given_values, raise_if_shared
from hpc_heston.books.layout import Layout
from hpc_heston.books.reading import Reading
from hpc_heston.books.rows import Contract, build
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.leverage import LeverageTable
from hpc_heston.inputs.model import VARIANCE, Heston
from hpc_heston.inputs.model_file import read_model
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.sheet import MOST_ROWS, Row, Sheet
from hpc_heston.inputs.spec import Spec
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten


class Trade(NamedTuple):
    model: Heston
    option: Option
    spot: float
    v0: float


class Book(NamedTuple):
    """As `Contracts`, but with a trade for each row, or what is wrong with the row."""

    sheet: Sheet
    places: dict[str, int]
    trades: list[Trade | InputError]
    notes: list[str]


class _Variance(Spec):
    v0: Annotated[float, PlainValidator(VARIANCE.check)]


def read_book(source: Any, reading: Reading, model: Any = None) -> Book:
    """The book in a file or table. `model` is a `Heston`, a fit that has one and a `v0`, or the path of a model file.

    What is wrong with the whole book is raised; what is wrong with a row is kept with it.
    """
    reading, rates, leverage = _with_model(reading, model)
    book = _with_trades(read_contracts(source, reading, PARAMETERS, REQUIRED, rates), leverage)
    raise_if_shared(book.trades, reading.values)
    return book


def book_of_flags(reading: Reading, repeated: Mapping[str, Sequence[str]], model: Any = None) -> Book:
    """A row for each combination of the values of the `repeated` flags. Any bad value is an error."""
    for name, given in (("--column", reading.columns), ("--ignore-column", reading.ignore), ("--sheet", reading.sheet)):
        if given:
            raise InputError(name, "is for a book; name one, or leave the flag out")
    reading, rates, leverage = _with_model(reading, model)
    values, curve_notes = given_values(reading, INPUTS)
    values = rates | values
    curves = {name: value for name, value in values.items() if isinstance(value, Curve)}
    choices = {name: ["curve" if name in curves else str(value)] for name, value in values.items()} | dict(repeated)
    if missing := [flag(name) for name in REQUIRED if name not in choices]:
        raise InputError(", ".join(missing), "missing; give a value for each, or name a book")
    names = [name for name in INPUTS if name in choices]
    if (count := math.prod(map(len, choices.values()))) > MOST_ROWS:
        problem = f"make {count:,} combinations, past the limit of {MOST_ROWS:,} rows; give fewer"
        raise InputError(", ".join(map(flag, repeated)), problem)
    rows = [Row(0, [cell.strip() for cell in cells]) for cells in itertools.product(*(choices[name] for name in names))]
    book = _with_trades(contracts_of(Sheet(names, rows), Layout({}, {}, [], 0), INPUTS, reading, curves), leverage)
    for trade in book.trades:
        if isinstance(trade, InputError):
            raise InputError(flag(trade.field), trade.problem)
    return book._replace(notes=book.notes + curve_notes)


def _with_model(reading: Reading, source: Any) -> tuple[Reading, dict[str, Any], LeverageTable | None]:
    """A model's parameters act as flags, unless named by one. Its rates, which only fill what is lacking, and its
    leverage, which no column can hold, are returned apart."""
    if source is None:
        return reading, {}, None
    fit = read_model(source) if isinstance(source, str) or hasattr(source, "__fspath__") else source
    model, v0 = (fit, None) if isinstance(fit, Heston) else (getattr(fit, "model", None), getattr(fit, "v0", None))
    if not isinstance(model, Heston):
        raise InputError("model", f"must be an hpc_heston.Heston, a fit or the path of a file, not {shorten(source)}")
    values = {name: getattr(model, name) for name in model.model_fields_set} | {"v0": v0}
    if not isinstance(leverage := values.pop("leverage", None), LeverageTable | None):
        raise InputError("model.leverage", "must be a table or a file to price a book; or price each option itself")
    for name, value in values.items():
        if value is not None and (name not in (*MODEL, "v0") or not isinstance(value, float | Curve)):
            raise InputError(
                f"model.{name}", "must be a number or a Curve to price a book; or price each option itself"
            )
    values = {name: value for name, value in values.items() if value is not None and name not in reading.columns}
    rates = {name: rate for name in RATES if (rate := values.pop(name, 0))}
    return replace(reading, values={**values, **reading.values}), rates, leverage


def _with_trades(contracts: Contracts, leverage: LeverageTable | None) -> Book:
    trades = [_trade(row) if isinstance(row, Contract) else row for row in contracts.rows]
    if leverage is None:
        return Book(contracts.sheet, contracts.places, trades, contracts.notes)
    levered = cache(lambda model: model.replace(leverage=leverage))
    trades = [one._replace(model=levered(one.model)) if isinstance(one, Trade) else one for one in trades]
    note = f"the model's leverage, of {len(leverage.times)} times by {len(leverage.spots)} spots, applies to every row"
    return Book(contracts.sheet, contracts.places, trades, [*contracts.notes, note])


def _trade(contract: Contract) -> Trade | InputError:
    given = {**contract.extra, "rate": contract.rate, "dividend_yield": contract.dividend_yield}
    try:
        variance, model = (
            build(spec, tuple((name, given[name]) for name in names if name in given))
            for spec, names in ((_Variance, ("v0",)), (Heston, MODEL))
        )
    except InputError as error:
        return InputError(error.field, error.problem)  # without the frames that a raised error keeps alive
    return Trade(model, contract.option, contract.spot, variance.v0)
