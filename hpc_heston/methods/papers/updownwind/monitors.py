"""Nodes that divide the graph of a monitor function into arcs of equal length: (33) to (36)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_heston.inputs.spec import to_list, to_number, to_word
from hpc_heston.runtime.arrays import evaluated
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

# Each pass measures the graph along chords between the nodes of the one before, so a steep part draws more of them.
_CHORDS, _PASSES = 2**14, 4


def parse_monitor(value: Any) -> Any:
    """None, "paper", a function, or the corners (point, height) of a broken line."""
    if value is None or callable(value):
        return value
    if isinstance(value, str) and to_word(value) == "paper":
        return "paper"
    pairs = [] if isinstance(value, str) else [to_list(pair) for pair in to_list(value)]
    if len(pairs) < 2 or any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"must be 'paper', a function, or pairs such as [[80, 0], [120, 200]], not {shorten(value)}")
    corners = tuple((to_number(point), to_number(height)) for point, height in pairs)
    if (np.diff([point for point, _ in corners]) <= 0).any():
        raise ValueError("the first numbers of the pairs must increase; sort them and drop repeats")
    return corners


def paper_spot(moneyness: np.ndarray) -> np.ndarray:
    """(33), of the spot over the strike. It is the same for the reciprocal, whose powers cannot overflow."""
    power = np.minimum(moneyness, 1 / moneyness) ** 5
    bump = power / (1 + power) ** 2
    return np.sqrt((1 + 25 * bump**2) / 2.56)


def paper_variance(v: np.ndarray) -> np.ndarray:
    """(34)."""
    return 10 * np.sqrt(0.5 * v) / 7


def equidistribute(key: str, monitor: Any, paper: Callable, low: float, high: float, count: int) -> np.ndarray:
    """`count` nodes from `low` to `high`, for the value `monitor` of the job's `key`.

    The arc length is inverted directly. The paper's Euler march (35) misses the far end, and cannot leave a point of
    infinite slope, such as v = 0 in (34).
    """
    points = np.linspace(low, high, _CHORDS + 1)
    for size in (_CHORDS + 1,) * _PASSES + (count,):
        heights = paper(points) if monitor == "paper" else _heights(key, monitor, points)
        arc = np.append(0.0, np.hypot(np.diff(points), np.diff(heights)).cumsum())
        points = np.interp(np.linspace(0, arc[-1], size), arc, points)
    if not (np.diff(points) > 1e-11 * np.maximum(points[1:], 1e-3 * (high - low))).all():
        raise InputError(key, "is so steep somewhere that nodes coincide; make it continuous, or less steep")
    return points


def _heights(key: str, monitor: Any, points: np.ndarray) -> np.ndarray:
    if not callable(monitor):
        return np.interp(points, *np.array(monitor).T)
    try:
        heights = evaluated(monitor, points)
    except Exception as error:
        raise InputError(
            key, f"the function must turn points of the axis into numbers, but fails: {error!r}"
        ) from error
    if not np.isfinite(heights).all():
        raise InputError(key, f"the function must be finite, but is not at {points[~np.isfinite(heights)][0]:g}")
    return heights
