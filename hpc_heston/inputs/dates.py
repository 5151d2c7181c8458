"""Calendar dates, from text and from the date types of Python, NumPy and pandas."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import Any

import numpy as np

from hpc_heston.runtime.errors import HestonWarning
from hpc_heston.runtime.messages import shorten

_LONGEST_TEXT = 64
_YEARS = range(1900, 2300)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(?:\d{4}|\d\d)(?:,? .*|T.*)?")
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}(?:,? .*|T.*)?|(?:19|2\d)\d\d[01]\d[0-3]\d(?:T.*)?")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_DAY, _MONTH = r"(?:0[1-9]|[12]\d|3[01])", r"(?:0[1-9]|1[0-2])"
_SHORT_YEAR = re.compile(rf"({_DAY})[-/. ]?(?:[A-Za-z]{{3,9}}|(?<=\D){_MONTH}(?=\D))[-/. ]?(?!\1){_DAY}")
_SIX_DIGITS = re.compile(rf"\d\d{_MONTH}{_DAY}|{_DAY}{_MONTH}\d\d|{_MONTH}{_DAY}\d\d")


def is_date(value: Any) -> bool:
    """Whether this is meant as a date, valid or not. A number such as 20260618 is: no time is so many years."""
    if isinstance(value, date | np.datetime64):
        return True
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64) and 0 < value < 10**8:
        value = str(value)
    if not isinstance(value, str) or len(text := value.strip()) > _LONGEST_TEXT:
        return False
    named = _MONTH_NAME.search(text) and re.search(r"\d", text)
    return bool(_YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or named)


def to_date(value: Any, order: str | None = None) -> datetime:
    """A date, at midnight unless it has a time of day. `order` is "day-first" or "month-first", for 04/06/2026."""
    if isinstance(value, np.datetime64):
        whole = np.datetime_data(value.dtype)[0] not in ("Y", "M", "W")
        found = value.astype("datetime64[us]").item() if whole else None
    elif isinstance(value, datetime):
        found = value if value == value else None  # pandas' NaT is a datetime that differs from itself
    elif isinstance(value, date):
        found = datetime(value.year, value.month, value.day)
    else:
        found = _parse(str(value).strip(), order) if is_date(value) else None
    if not isinstance(found, datetime) or found.year not in _YEARS:
        refuse_six_digits(value)
        raise ValueError(f"must be a date that exists, with day, month and year, as 2026-06-18, not {shorten(value)}")
    return found


def refuse_six_digits(value: Any) -> None:
    """Exchanges write 260618 with the year first, and banks 180626 with the year last."""
    if isinstance(value, str | int | np.integer) and _SIX_DIGITS.fullmatch(text := str(value).strip()):
        raise ValueError(f"{text} looks like a date, but its year may be first or last; write it as YYYY-MM-DD")


def year_in_doubt(text: str, order: str | None = None) -> str | None:
    """How a date is read whose day and two-digit year could be swapped, as "26JUN30 is 2030-06-26"."""
    if _SHORT_YEAR.fullmatch(text):
        with suppress(ValueError):
            return f"{text} is {to_date(text, order):%Y-%m-%d}"
    return None


def warn_of_short_year(value: Any) -> None:
    """Spreadsheets write 26-Jun-30 with the year last, but exchanges write 26JUN30 both ways."""
    if isinstance(value, str) and value.strip().isalnum() and (reading := year_in_doubt(value.strip())):
        warnings.warn(f"{reading}, with the year last; write YYYY-MM-DD to leave no doubt", HestonWarning, stacklevel=2)


def is_ambiguous(text: str) -> bool:
    """Whether day and month could be swapped, as in 04/06/2026."""
    found = _YEAR_LAST.fullmatch(text)
    return found is not None and int(found[1]) != int(found[3]) and all(1 <= int(n) <= 12 for n in found.group(1, 3))


def order_shown(texts: Iterable[str]) -> str | None:
    """The order of day and month that dates such as 6/18/2026 show. None if none does, or if they disagree."""
    orders = set()
    for found in filter(None, map(_YEAR_LAST.fullmatch, texts)):
        first, second = int(found[1]), int(found[3])
        if min(first, second) <= 12 < max(first, second) <= 31:
            orders.add("day-first" if first > 12 else "month-first")
    return orders.pop() if len(orders) == 1 else None


@lru_cache(maxsize=4096)
def _parse(text: str, order: str | None) -> datetime | None:
    # Here, so that inputs without dates do not wait for it.
    from dateutil import parser  # type: ignore[import-untyped]

    if order is None and is_ambiguous(text):
        raise ValueError(f"{shorten(text)} is ambiguous: day or month may be first; write it as YYYY-MM-DD")
    shown = order_shown([text])
    if order and shown and order != shown:
        raise ValueError(f"{shorten(text)} is not {order}, as the dates are said to be; write it as YYYY-MM-DD")
    day_first = order == "day-first" and bool(_YEAR_LAST.fullmatch(text))
    try:
        with warnings.catch_warnings(action="ignore"):  # of a zone's name that it does not know, and leaves out
            # The parser takes what the text lacks from a default, so two defaults show whether it lacks anything.
            found, again = (
                parser.parse(text, default=default, dayfirst=day_first)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
            )
        whole = found == again and found.isoformat()  # which fails for a zone that cannot exist
    except (ValueError, ArithmeticError):
        return None
    # It also swaps day and month when that makes a date of 2026-18-06.
    numbers = re.match(r"\d{4}[-/.](\d+)|\d{4}(\d\d)", text)
    swapped = numbers and int(numbers[1] or numbers[2]) != found.month
    return found if whole and not swapped else None
