"""Times as people give them (years, tenors, durations and dates), turned into years from today."""

from __future__ import annotations

import math
import re
from datetime import date, datetime, time, timedelta
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator

from hpc_heston.inputs import daycount
from hpc_heston.inputs.dates import is_date, refuse_six_digits, to_date, warn_of_short_year
from hpc_heston.inputs.spec import is_numpy_time, to_list, to_number
from hpc_heston.runtime.errors import InputError, naming
from hpc_heston.runtime.messages import shorten

Moment = str | date | np.datetime64
Time = float | Moment | timedelta | np.timedelta64

_DAY = timedelta(days=1)
_PIECE = re.compile(
    r"(\d{1,9}(?:\.\d{1,20})?) ?(d(?:ays?)?|w(?:eeks?|k)?|m(?:onths?|o)?|y(?:ears?|r)?) ?", re.IGNORECASE
)
_TENOR = re.compile(f"(?:{_PIECE.pattern}){{1,4}}", re.IGNORECASE)


class Tenor(NamedTuple):
    months: float = 0.0
    days: float = 0.0


def to_tenor(value: Any) -> Tenor | None:
    """The length of a duration, or of text such as '3M', '30d' or '1Y6M'. None for anything else."""
    if isinstance(value, timedelta):
        return Tenor(days=value / _DAY)
    if isinstance(value, np.timedelta64):
        unit = np.datetime_data(value.dtype)[0]
        if np.isnat(value) or unit in ("generic", "ps", "fs", "as"):
            return None
        if unit in ("Y", "M"):
            return Tenor(months=float(value / np.timedelta64(1, "M")))
        return Tenor(days=float(value / np.timedelta64(1, "D")))
    if not isinstance(value, str) or not _TENOR.fullmatch(value.strip()):
        return None
    counts = dict.fromkeys("dwmy", 0.0)
    for count, unit in _PIECE.findall(value):
        counts[unit[0].lower()] += float(count)
    return Tenor(months=12 * counts["y"] + counts["m"], days=7 * counts["w"] + counts["d"])


def split_times(value: Any) -> list[Any]:
    """The items of a list of times, or of time:amount pairs. In text, items that hold spaces need semicolons."""
    if not isinstance(value, str):
        return to_list(value)
    parts = [part.strip() for part in value.split(";")]
    return [item for part in parts for item in ([part] if is_one_time(part) else part.split())]


def is_one_time(text: str) -> bool:
    """Whether the spaces in a text lie within one time, as in '18 Jun 2026' or '3 months:2', and not between two."""
    start, *rest = text.split(" ")
    if is_date(start.partition(":")[0].rstrip(",")):
        return bool(rest) and bool(re.fullmatch(r"\d\d?:\d\d:\d\d\S*", " ".join(rest)))  # a time of day
    first = text.partition(":")[0].strip()
    return (is_date(first) and not any(map(is_date, first.split()))) or bool(_PIECE.fullmatch(first) and " " in first)


class Calendar(NamedTuple):
    """What turns a date into years."""

    valuation_date: datetime | None = None
    day_count: str = daycount.DEFAULT

    def today(self) -> str:
        return f"{self.valuation_date:%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    def in_years(self, value: Any) -> float:
        """Years from today to a time of any kind. They are negative for a date that has passed."""
        if type(value) is float and math.isfinite(value):
            return value
        if is_numpy_time(value) and value.ndim == 0:
            value = value[()]
        if is_date(value):
            warn_of_short_year(value)
            return self._until(to_date(value))
        if (tenor := to_tenor(value)) is not None:
            return self._after(tenor)
        refuse_six_digits(value)
        try:
            return to_number(value)
        except ValueError:
            raise ValueError(
                f"must be a number of years, a tenor (3M, 30d) or a date (2026-06-18), not {shorten(value)}"
            ) from None

    def each_in_years(self, values: Any) -> list[float]:
        return [self.in_years(value) for value in split_times(values)]

    def is_past(self, value: Any) -> bool:
        # Not by the years alone: under 30/360 the 30th is no time before the 31st.
        return is_date(value) and self._span(to_date(value)).is_backwards()

    def _span(self, end: datetime) -> _Span:
        start = self.valuation_date
        if start is None:
            raise InputError("valuation_date", f"is missing; give today's date, from which to count to {end:%Y-%m-%d}")
        if time() in (start.time(), end.time()):  # a date alone says nothing of the hour, so whole days are counted
            return _Span(start.date(), end.date(), 0.0)
        if start.tzinfo and end.tzinfo:
            end = end.astimezone(start.tzinfo)
        clock = datetime.combine(date.min, end.time()) - datetime.combine(date.min, start.time())
        return _Span(start.date(), end.date(), clock / _DAY)

    def _until(self, end: datetime) -> float:
        first, last, part_of_day = self._span(end)
        return daycount.year_fraction(first, last, self.day_count) + part_of_day / daycount.DAYS_A_YEAR[self.day_count]

    def _after(self, tenor: Tenor) -> float:
        days_a_year = daycount.DAYS_A_YEAR[self.day_count]
        roughly = tenor.months / 12 + tenor.days / days_a_year
        if self.valuation_date is None or tenor.months % 1 or not 0 < roughly < 1000:
            return roughly
        # Here, so that inputs without dates do not wait for it.
        from dateutil.relativedelta import relativedelta  # type: ignore[import-untyped]

        start, (days, part_of_day) = self.valuation_date.date(), divmod(tenor.days, 1)
        end = start + relativedelta(months=int(tenor.months), days=int(days))
        return daycount.year_fraction(start, end, self.day_count) + part_of_day / days_a_year


class _Span(NamedTuple):
    first: date
    last: date
    part_of_day: float  # by which the time of day on `last` is later than that on `first`

    def is_backwards(self) -> bool:
        return (self.last - self.first).days + self.part_of_day < 0


def calendar_of(valuation_date: Any = None, day_count: Any = None) -> Calendar:
    with naming("valuation_date"):
        warn_of_short_year(valuation_date)
        today = None if valuation_date is None else to_date(valuation_date)
    with naming("day_count"):
        return Calendar(today, daycount.DEFAULT if day_count is None else daycount.to_day_count(day_count))


def _from_today(years: float) -> float:
    if years < 0:
        raise ValueError(f"must be at least 0 years from today, not {years:g}")
    return years


Years = Annotated[float, AfterValidator(_from_today)]
Times = tuple[Years, ...]
