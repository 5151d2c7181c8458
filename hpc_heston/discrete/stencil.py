"""Finite-difference and interpolation weights on arbitrary nodes."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.runtime.kernel import inner_kernel, kernel

VALUE, SLOPE, CURVATURE, HIGHEST = range(4)
MOST_NODES = 8
NO_BREAKS = np.zeros(0, np.int64)


@inner_kernel
def lagrange(nodes: np.ndarray, start: int, count: int, at: float, out: np.ndarray) -> None:
    """Weights on `count` nodes from `start` for the interpolating polynomial at `at`.

    Rows of `out`: its value, slope and curvature there, and its leading coefficient (the highest divided difference).
    """
    for m in range(count):
        value, slope, curvature, scale = 1.0, 0.0, 0.0, 1.0
        for k in range(count):
            if k != m:
                gap = at - nodes[start + k]
                value, slope, curvature = value * gap, slope * gap + value, curvature * gap + 2 * slope
                scale *= nodes[start + m] - nodes[start + k]
        scale = 1 / scale
        out[VALUE, m] = value * scale
        out[SLOPE, m] = slope * scale
        out[CURVATURE, m] = curvature * scale
        out[HIGHEST, m] = scale


_INVERSE_FACTORIALS = np.array([1 / math.factorial(n) for n in range(MOST_NODES + 13)])


@inner_kernel
def fit_exponential(nodes: np.ndarray, start: int, count: int, at: float, weights: np.ndarray) -> None:
    """Make the weights from `lagrange` exact for exp(x) in place of the highest power.

    In log-spot that makes them exact for anything linear in the spot: put-call parity then holds on the mesh, and wide
    cells far from the strike cost nothing. The order is unchanged.
    """
    value = slope = curvature = 0.0
    highest = _INVERSE_FACTORIALS[count - 1]
    for m in range(count):
        # What is left of exp after the Taylor terms that the weights already get right, without cancellation.
        gap = nodes[start + m] - at
        rest = 0.0
        if abs(gap) < 1:
            for n in range(count + 12, count - 1, -1):
                rest = rest * gap + _INVERSE_FACTORIALS[n]
            for _ in range(count):
                rest *= gap
        else:
            for n in range(count - 1, -1, -1):
                rest = rest * gap + _INVERSE_FACTORIALS[n]
            rest = math.exp(gap) - rest
        value += weights[VALUE, m] * rest
        slope += weights[SLOPE, m] * rest
        curvature += weights[CURVATURE, m] * rest
        highest += weights[HIGHEST, m] * rest
    for m in range(count):
        share = weights[HIGHEST, m] / highest
        weights[VALUE, m] -= value * share
        weights[SLOPE, m] -= slope * share
        weights[CURVATURE, m] -= curvature * share


@inner_kernel
def cell_of(nodes: np.ndarray, point: float) -> int:
    """The lower node of the cell that holds `point`, or of the nearest."""
    cell, above = 0, nodes.size - 1
    while above - cell > 1:
        middle = (cell + above) // 2
        cell, above = (middle, above) if nodes[middle] <= point else (cell, middle)
    return cell


@kernel
def windows(
    nodes: np.ndarray, points: np.ndarray, count: int, logarithmic: bool, breaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the first of `count` nodes about it and their weights [value, slope, curvature].

    No window reaches across a node listed in `breaks`, where the function may have a kink.
    """
    first = np.empty(points.size, np.int64)
    table = np.zeros((points.size, 3, count))
    weights = np.empty((4, MOST_NODES))
    for p in range(points.size):
        cell = cell_of(nodes, points[p])
        low, high = 0, nodes.size - 1
        for node in breaks:
            low, high = (max(low, node), high) if node <= cell else (low, min(high, node))
        used = min(count, high - low + 1)
        start = max(low, min(cell - (used - 1) // 2, high + 1 - used))
        lagrange(nodes, start, used, points[p], weights)
        if logarithmic:
            fit_exponential(nodes, start, used, points[p], weights)
        first[p] = min(start, nodes.size - count)
        for row in range(3):
            for m in range(used):
                table[p, row, start - first[p] + m] = weights[row, m]
    return first, table


@kernel
def along_rows(rows: np.ndarray, first: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Apply to every row the windows that start at `first` and have `weights` [point, tap]."""
    out = np.zeros((rows.shape[0], first.size))
    for j in range(rows.shape[0]):
        for p in range(first.size):
            for m in range(weights.shape[1]):
                out[j, p] += weights[p, m] * rows[j, first[p] + m]
    return out


def resample(rows: np.ndarray, x: np.ndarray, points: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Rows of values on the log-spots `x`, interpolated to `points` within them."""
    first, table = windows(x, points, 6, True, breaks)
    return along_rows(np.ascontiguousarray(rows), first, np.ascontiguousarray(table[:, VALUE]))
