"""The schedules of a contract as years from today, and what becomes of dates that have passed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hpc_heston.inputs.spec import to_list, to_number
from hpc_heston.inputs.years import Calendar, split_times
from hpc_heston.runtime.messages import shorten


def read_dates(calendar: Calendar, value: Any) -> list[float]:
    """A contract's schedule without the dates that have passed."""
    times = split_times(value)
    to_come = [calendar.in_years(time) for time in times if not calendar.is_past(time)]
    if times and not to_come:
        raise ValueError(f"are all before the valuation date {calendar.today()}; price the option that is left")
    return to_come


def read_dividends(calendar: Calendar, value: Any) -> tuple[tuple[float, float], ...]:
    pairs = []
    for item in value.items() if isinstance(value, Mapping) or _is_series_by_time(value) else split_times(value):
        pair = item.rsplit(":", 1) if isinstance(item, str) else to_list(item)
        if len(pair) != 2:
            raise ValueError(f"must be (years, amount) pairs, as [[0.25, 2.0]] or '0.25:2', not {shorten(item)}")
        time, amount = calendar.in_years(pair[0]), to_number(pair[1])
        if amount >= 0 and calendar.is_past(pair[0]):
            continue  # the spot has dropped already
        if time < 0 or amount < 0:
            raise ValueError(f"needs times from today on, in years, and amounts of at least 0, not {shorten(item)}")
        pairs.append((time, amount))
    return tuple(sorted(pairs))


def _is_series_by_time(value: Any) -> bool:
    """A pandas Series of amounts. One that merely counts its rows does not say when they are paid."""
    return hasattr(value, "iloc") and value.ndim == 1 and value.dtype.kind in "fiu" and value.index.dtype.kind != "i"


def read_window(calendar: Calendar, value: Any) -> tuple[float, float] | None:
    """A window that has opened already starts today."""
    if value is None or not (ends := split_times(value)):
        return None
    if len(ends) != 2:
        raise ValueError(f"must be a start and an end, as [0.25, 0.75] in years or '3M 9M', not {shorten(value)}")
    start, end = ends
    if calendar.is_past(end):
        raise ValueError(f"closed before the valuation date {calendar.today()}; price the option that is left")
    return 0.0 if calendar.is_past(start) else calendar.in_years(start), calendar.in_years(end)
