"""A curve of rates or dividend yields from a table of zero rates, forward rates or discount factors."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

from hpc_heston.books.cells import Format, format_of, read_cell, short_year
from hpc_heston.books.layout import check_unit
from hpc_heston.books.sources import read_sheet
from hpc_heston.inputs import notation
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.model import RANGES
from hpc_heston.inputs.sheet import Sheet
from hpc_heston.inputs.spec import to_number
from hpc_heston.inputs.years import Calendar, to_tenor
from hpc_heston.runtime.errors import InputError, naming

_TIMES = ("maturity", "time", "tenor", "date", "years", "days")
_QUANTITIES = {
    **dict.fromkeys(("zerorate", "rate", "yield", "dividendyield"), "continuously compounded zero rates"),
    "forwardrate": "forward rates",
    "discountfactor": "discount factors",
}


def read_curve(source: Any, field: str, calendar: Calendar, date_order: str | None) -> tuple[Curve, str]:
    """The forward rate, constant up to each maturity and after the last; and what the table was taken to hold."""
    sheet = read_sheet(source, {*_TIMES, *_QUANTITIES}, field=field)
    keys = [key_of(heading) for heading in sheet.headings]
    times, quantities = ([key for key in keys if key in choices] for choices in (_TIMES, _QUANTITIES))
    if len(times) != 1 or len(quantities) != 1 or not sheet.rows:
        raise InputError(
            field,
            f"{sheet.name} needs rows under one column maturity and one of zero_rate, forward_rate and "
            f"discount_factor; it has {', '.join(sheet.headings)[:200]}",
        )
    time_place = keys.index(times[0])
    pillars = _pillars(sheet, time_place, keys.index(quantities[0]), field, calendar, date_order)
    quantity = _QUANTITIES[quantities[0]]
    ends = [0.0, *(time for time, _ in pillars)]
    with naming(field):
        if quantity == "discount factors":
            if any(factor <= 0 for _, factor in pillars):
                raise ValueError(f"{sheet.name}: discount factors must be above 0")
            accrued = [-math.log(factor) for _, factor in pillars]
        else:
            accrued = [rate * time for time, rate in pillars]
        spans = zip(pairwise(ends), pairwise([0.0, *accrued]), strict=True)
        forwards = [(after - before) / (end - start) for (start, end), (before, after) in spans]
        curve = Curve(ends[:-1], [rate for _, rate in pillars] if quantity == "forward rates" else forwards)
    try:
        RANGES["rate"].parse(curve)
    except ValueError as error:
        raise InputError(field, f"{sheet.name}: each forward rate {error}") from None
    reading = short_year((row.cells[time_place] for row in sheet.rows), Format("", "time", date_order=date_order))
    return curve, f"{sheet.name} as {quantity} up to {ends[-1]:.3g} years" + (f" ({reading})" if reading else "")


def _pillars(
    sheet: Sheet, time_place: int, value_place: int, field: str, calendar: Calendar, date_order: str | None
) -> list[tuple[float, float]]:
    """Years and value of each row after today, in order of time."""
    check_unit(sheet, value_place, field)
    style = notation.style_of(row.cells[place] for row in sheet.rows for place in (time_place, value_place))
    time_heading, value_heading = sheet.headings[time_place], sheet.headings[value_place]
    time_format = format_of(time_heading, "time", (row.cells[time_place] for row in sheet.rows), style, date_order)
    in_days = key_of(time_heading) == "days"
    pillars: dict[float, float] = {}
    for index, row in enumerate(sheet.rows):
        try:
            if row.fault:
                raise ValueError(row.fault)
            with naming(time_heading):
                text = read_cell(row.cells[time_place], time_format)
                time = calendar.in_years(f"{text}d" if in_days and to_tenor(text) is None else text)
                if not 0 <= time <= 100 or time in pillars:
                    raise ValueError(
                        f"must be from 0 to 100 years ahead and come once, not {time:g}; write days as 30d"
                    )
            with naming(value_heading):
                pillars[time] = to_number(notation.number(notation.bare(row.cells[value_place]), style))
        except ValueError as error:
            raise InputError(field, f"{sheet.where(index)}: {error}") from None
    if pillars.pop(0.0, None) is not None and (not pillars or key_of(value_heading) == "forwardrate"):
        raise InputError(field, f"{sheet.name}: a rate holds up to its maturity, so give maturities after today")
    return sorted(pillars.items())
