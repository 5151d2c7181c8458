"""Lengths of wall-clock time."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Any

from hpc_heston.runtime.messages import shorten

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_NUMPY_UNITS = ("seconds", "minutes", "hours", "days", "weeks")  # months and years have no fixed length
_LONGEST = 365 * 86400


def to_seconds(value: Any) -> float:
    """Seconds from a duration, '90s', '30m', '2h', '1d' or '[D-]H:MM:SS'. A bare 30 or 1:30 could be read two ways."""
    text, seconds = str(value).strip().lower(), 0.0
    if getattr(getattr(value, "dtype", None), "kind", None) == "m" and text.endswith(_NUMPY_UNITS):
        seconds = float(value.astype("timedelta64[ms]").astype(float)) / 1000
    elif isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif found := re.fullmatch(r"(\d++\.?\d*) ?(s|m|min|h|d)", text):
        seconds = float(found[1]) * _UNITS[found[2]]
    elif found := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        seconds = sum(float(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True))
    if not 0 < seconds <= _LONGEST:
        raise ValueError(f'must be a time of up to a year, as "90s", "30m", "2h" or "1:30:00", not {shorten(value)}')
    return seconds


def clock(seconds: float) -> str:
    """As Slurm writes a time: [D-]HH:MM:SS."""
    days, rest = divmod(round(seconds), 86400)
    return f"{f'{days}-' if days else ''}{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}"
