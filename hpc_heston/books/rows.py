"""From the cells of one row to its option, spot and rates."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from hpc_heston.books import plausibility
from hpc_heston.books.cells import Format, read_cell
from hpc_heston.books.columns import CONTRACT, OPTION, RATES
from hpc_heston.inputs.curve import Curve, Parameter
from hpc_heston.inputs.model import RANGES
from hpc_heston.inputs.option import Amount, Option
from hpc_heston.inputs.sheet import Row
from hpc_heston.inputs.spec import Spec, to_number
from hpc_heston.runtime.errors import InputError, naming
from hpc_heston.runtime.messages import shorten

_UNITS = {"years": "", "months": "M", "weeks": "W", "days": "d"}
_TIMES = [name for name, column in OPTION.items() if column.kind in ("time", "list")]
_BARE_TIME = re.compile(r"(?:^|(?<=; ))[-+]?[\d.]+(?:[eE][-+]?\d+)?%?(?=$|[;:])")


class Contract(NamedTuple):
    """`extra` has the further columns that were asked for, but for empty cells. Numbers are floats."""

    option: Option
    spot: float
    rate: Parameter
    dividend_yield: Parameter
    extra: dict[str, Any]


class _Spot(Spec):
    spot: Amount


def read_row(
    row: Row, cells: dict[str, str], formats: Mapping[str, Format], curves: Mapping[str, Curve], divisor: float
) -> Contract:
    """`cells` has the text of each input, and `curves` stand in for some. Strikes are divided by `divisor`."""
    if row.fault:
        raise InputError("row", row.fault)
    try:
        contract = _contract(cells, formats, curves, divisor)
    except InputError as error:
        raise (InputError("row", f"{row.doubt} (as it stands, {error})") if row.doubt else error) from None
    if row.doubt and plausibility.may_be_shifted(contract.spot, contract.option):
        raise InputError("row", row.doubt)
    return contract


def _contract(
    cells: dict[str, str], formats: Mapping[str, Format], curves: Mapping[str, Curve], divisor: float
) -> Contract:
    later = ("valuation_date", *curves)
    given = {name: text for name in cells if name not in later and (text := read_cell(cells[name], formats[name]))}
    spot = build(_Spot, (("spot", given["spot"]),) if "spot" in given else ()).spot
    terms: dict[str, Any] = {name: given[name] for name in OPTION if name in given}
    if divisor != 1 and "strike" in terms:
        with naming("strike"):
            terms["strike"] = to_number(terms["strike"]) / divisor
    if unit := _unit(given.get("time_unit", "years")):
        terms |= {name: _BARE_TIME.sub(rf"\g<0>{unit}", terms[name]) for name in _TIMES if name in terms}
    # A book in years may carry a valuation date only as a remark, in any form.
    if not all(_BARE_TIME.match(item) for name in _TIMES if name in terms for item in terms[name].split("; ")):
        today = read_cell(cells["valuation_date"], formats["valuation_date"]) if "valuation_date" in cells else ""
        terms |= {"valuation_date": today or None, "day_count": given.get("day_count")}
    option = build(Option, tuple(terms.items()))
    numbers: dict[str, Any] = {**given, **curves}
    for name, value in numbers.items():
        if name in RATES or (name not in CONTRACT and formats[name].kind == "number" and name not in curves):
            numbers[name] = _number(name, value)
    extra = {name: value for name, value in numbers.items() if name not in CONTRACT}
    return Contract(option, spot, numbers.get("rate", 0.0), numbers.get("dividend_yield", 0.0), extra)


@lru_cache
def _unit(word: str) -> str:
    unit = next((unit for name, unit in _UNITS.items() if word.lower() in (name, name[:-1], name[0])), None)
    if unit is None:
        raise InputError("time_unit", f"must be one of {', '.join(_UNITS)}, not {shorten(word)}")
    return unit


@lru_cache(maxsize=4096)
def _number(name: str, value: str | Curve) -> Parameter:
    with naming(name):
        return RANGES[name].parse(value) if name in RATES else to_number(value)


@lru_cache(maxsize=4096)
def build(spec: Any, fields: tuple[tuple[str, Any], ...]) -> Any:
    """A table of inputs, shared by the rows that have the same."""
    return spec(**dict(fields))
