"""Quintic B-splines on [0, 1], continued beyond 1 as a line. SciPy's cannot be called from compiled code."""

from __future__ import annotations

import numpy as np

from hpc_heston.runtime.kernel import kernel

DEGREE = 5


def uniform_knots(count: int) -> np.ndarray:
    """The knots of `count` splines."""
    return np.concatenate([np.zeros(DEGREE), np.linspace(0, 1, count - DEGREE + 1), np.ones(DEGREE)])


def greville_points(knots: np.ndarray) -> np.ndarray:
    """One point for each spline, at which interpolation is stable."""
    return np.convolve(knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")


def interpolation(knots: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The matrix from values at `positions` to coefficients."""
    matrix, values = np.zeros((positions.size, positions.size)), np.empty(DEGREE + 1)
    for row, position in zip(matrix, positions, strict=True):
        first = splines(knots, position, values)
        row[first : first + DEGREE + 1] = values
    return np.linalg.inv(matrix)


@kernel
def splines(knots: np.ndarray, position: float, values: np.ndarray) -> int:
    """Fill `values` with the B-splines that are not zero at `position`, and return the index of the first."""
    last = knots.size - DEGREE - 2
    if position >= 1:
        slope = DEGREE * (position - 1) / (1 - knots[last])
        values[:] = 0
        values[DEGREE - 1], values[DEGREE] = -slope, 1 + slope
        return last - DEGREE
    cell = min(int(np.searchsorted(knots, position, side="right")) - 1, last)
    values[0] = 1
    for degree in range(1, DEGREE + 1):  # Cox and de Boor's recurrence
        carried = 0.0
        for j in range(degree):
            left, right = position - knots[cell + 1 + j - degree], knots[cell + 1 + j] - position
            part = values[j] / (left + right)
            values[j], carried = carried + right * part, left * part
        values[degree] = carried
    return cell - DEGREE
