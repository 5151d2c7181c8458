"""Day-count conventions: the years between two dates, as the 2006 ISDA Definitions (section 4.16) count them."""

from __future__ import annotations

import calendar
import re
from datetime import date
from typing import Any

from hpc_heston.runtime.messages import shorten

DEFAULT = "act/365f"
# The days in a year, for a number of days that has no place in the calendar.
DAYS_A_YEAR = {"act/365f": 365, "act/360": 360, "act/365.25": 365.25, "act/act": 365, "30/360": 360, "30e/360": 360}
_SPELLINGS = {re.sub(r"\W", "", name): name for name in DAYS_A_YEAR} | {
    "act365": "act/365f",
    "act365fixed": "act/365f",
    "actactisda": "act/act",
    "30360bondbasis": "30/360",
    "30360isda": "30/360",
}


def to_day_count(value: Any) -> str:
    """A convention's short name, from spellings such as 'Actual/365 (Fixed)'."""
    letters = re.sub(r"[\W_]", "", value.lower()).replace("actual", "act") if isinstance(value, str) else ""
    if letters not in _SPELLINGS:
        raise ValueError(f"must be one of {', '.join(DAYS_A_YEAR)}, not {shorten(value)}")
    return _SPELLINGS[letters]


def year_fraction(start: date, end: date, day_count: str) -> float:
    if day_count == "act/act":
        return end.year - start.year + _part_of_year(end) - _part_of_year(start)
    if day_count in ("30/360", "30e/360"):
        first = min(start.day, 30)
        last = min(end.day, 30) if day_count == "30e/360" or first == 30 else end.day
        return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360
    return (end - start).days / DAYS_A_YEAR[day_count]


def _part_of_year(day: date) -> float:
    return (day - date(day.year, 1, 1)).days / (365 + calendar.isleap(day.year))
