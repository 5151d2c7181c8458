"""Lengths of wall-clock time."""

from __future__ import annotations

import re
from typing import Any

from hpc_heston.runtime.messages import shorten

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_LONGEST = 365 * 86400


def to_seconds(value: Any) -> float:
    """Seconds from '90s', '30m', '2h', '1d', 'H:MM:SS' or 'D-HH:MM:SS'. A bare 30 or 1:30 could be read two ways."""
    text, seconds = str(value).strip().lower(), 0.0
    if found := re.fullmatch(r"(\d+\.?\d*) ?(s|m|min|h|d)", text):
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
