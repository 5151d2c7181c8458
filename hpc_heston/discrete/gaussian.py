"""The mean of a function over a normal distribution of x, as weights on its node values.

Between the nodes the function is its six-point interpolant, which is integrated to rounding however narrow the
distribution is. Beyond an end it is zero if a barrier stands there, and otherwise linear in the spot.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.stencil import VALUE, cell_of, windows
from hpc_heston.runtime.kernel import kernel

_WINDOW = 6
REACH = 7.0  # deviations, beyond which lies 1e-12 of the distribution
_PIECE = 2.0  # deviations that one Gauss rule covers
_AT, _WEIGHT = np.polynomial.legendre.leggauss(8)
_AT, _WEIGHT = (_AT + 1) / 2, _WEIGHT / 2


class Support(NamedTuple):
    """A function's nodes, and what it does at their ends."""

    x: np.ndarray
    low: int  # it lives from this node
    high: int  # to this one
    low_knocks: bool
    high_knocks: bool
    breaks: np.ndarray  # inner nodes at which it has a kink
    baseline: float  # the distance over which its slope at an end is taken; a shorter one would make the term stiff


class Windows(NamedTuple):
    """Mean n is the sum of weights[starts[n] + k] times the value at node first[n] + k."""

    first: np.ndarray
    starts: np.ndarray
    weights: np.ndarray


@kernel
def gaussian_windows(support: Support, centres: np.ndarray, std: float) -> Windows:
    x = support.x
    breaks = np.empty(support.breaks.size + 2, np.int64)
    breaks[0], breaks[1] = support.low, support.high
    for n in range(support.breaks.size):
        breaks[n + 2] = support.breaks[n]
    # Cells that are narrow beside the distribution all use one Gauss rule, whose interpolation weights are kept.
    points = np.empty((x.size - 1) * _AT.size if std else 0)
    for n in range(points.size):
        cell = n // _AT.size
        points[n] = x[cell] + (x[cell + 1] - x[cell]) * _AT[n % _AT.size]
    kept_first, kept = windows(x, points, _WINDOW, True, breaks)

    first, starts = np.zeros(centres.size, np.int64), np.zeros(centres.size + 1, np.int64)
    weights, row = np.empty(64 * centres.size + x.size), np.zeros(x.size)
    for n in range(centres.size):
        centre = centres[n]
        # A function that grows like the spot moves the weight up by the variance.
        low, high = max(centre - REACH * std, x[support.low]), min(centre + (REACH + std) * std, x[support.high])
        if std == 0 and low <= high:
            _add_points(row, x, breaks, np.full(1, centre), np.ones(1))
        for cell in range(cell_of(x, low), cell_of(x, high) + 1 if low < high else 0):
            width = x[cell + 1] - x[cell]
            if cell >= support.high:
                break
            if width > _PIECE * std:
                _add_piece(row, x, breaks, max(low, x[cell]), min(high, x[cell + 1]), centre, std)
                continue
            for at in range(cell * _AT.size, (cell + 1) * _AT.size):
                mass = width * _WEIGHT[at % _AT.size] * _density(points[at] - centre, std)
                for m in range(_WINDOW):
                    row[kept_first[at] + m] += mass * kept[at, VALUE, m]
        if not support.low_knocks:
            _add_beyond(row, support, support.low, -1, centre, std)
        if not support.high_knocks:
            _add_beyond(row, support, support.high, 1, centre, std)

        begin, end = 0, x.size
        while begin < end and row[begin] == 0:
            begin += 1
        while end > begin and row[end - 1] == 0:
            end -= 1
        first[n], starts[n + 1] = begin, starts[n] + end - begin
        if starts[n + 1] > weights.size:
            weights = _doubled(weights)
        for node in range(begin, end):
            weights[starts[n] + node - begin], row[node] = row[node], 0.0
    return Windows(first, starts, weights[: starts[-1]].copy())


@kernel
def _doubled(array: np.ndarray) -> np.ndarray:
    longer = np.empty(2 * array.size)
    for n in range(array.size):
        longer[n] = array[n]
    return longer


@kernel
def _density(distance: float, std: float) -> float:
    return math.exp(-0.5 * (distance / std) ** 2) / (std * math.sqrt(2 * math.pi))


@kernel
def _add_points(row: np.ndarray, x: np.ndarray, breaks: np.ndarray, points: np.ndarray, masses: np.ndarray) -> None:
    first, table = windows(x, points, _WINDOW, True, breaks)
    for n in range(points.size):
        for m in range(_WINDOW):
            row[first[n] + m] += masses[n] * table[n, VALUE, m]


@kernel
def _add_piece(
    row: np.ndarray, x: np.ndarray, breaks: np.ndarray, low: float, high: float, centre: float, std: float
) -> None:
    """The part of the distribution from `low` to `high`, within one cell."""
    pieces = math.ceil((high - low) / (_PIECE * std))
    points, masses = np.empty(pieces * _AT.size), np.empty(pieces * _AT.size)
    for n in range(points.size):
        distance = low - centre + (high - low) * (n // _AT.size + _AT[n % _AT.size]) / pieces
        points[n], masses[n] = (
            centre + distance,
            (high - low) / pieces * _WEIGHT[n % _AT.size] * _density(distance, std),
        )
    _add_points(row, x, breaks, points, masses)


@kernel
def _add_beyond(row: np.ndarray, support: Support, end: int, outward: int, centre: float, std: float) -> None:
    """The part of the distribution beyond the node `end`."""
    x = support.x
    past = outward * (centre - x[end])
    if past <= -(REACH + std) * std:
        return
    # The chance of getting there, and the mean there of the spot over the end's.
    chance = share = 1.0
    if std:
        chance, share = (
            math.erfc(-past / std / math.sqrt(2)) / 2,
            math.erfc(-(past / std + outward * std) / math.sqrt(2)) / 2,
        )
    share *= math.exp(centre - x[end] + std * std / 2)
    baseline = min(support.baseline, (x[support.high] - x[support.low]) / 5)
    inner = min(max(cell_of(x, x[end] - outward * baseline), support.low + 1), support.high - 1)
    slope = (share - chance) / math.expm1(x[inner] - x[end])
    row[end] += chance - slope
    row[inner] += slope
