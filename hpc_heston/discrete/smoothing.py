"""Node values for functions with kinks or jumps.

Sampling a kink costs O(h^2) however good the scheme. Averaging against the cardinal function of six-point
interpolation, in the mesh coordinate, gets the first six moments right, which is what Kreiss, Thomee and Widlund (1970)
show a scheme of order up to six needs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpc_heston.discrete.stencil import MOST_NODES, VALUE, lagrange
from hpc_heston.runtime.kernel import inner_kernel, kernel

_WIDTH = 6
_SMOOTH_PIECE = 0.1  # of a cell: a function that has no kink there is integrated to rounding on longer ones
_OFFSETS = np.arange(_WIDTH) - 2.0  # of the nodes about the cell [0, 1]
_POWERS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))  # [power, node]: the interpolant's coefficients
_GAUSS_AT, _GAUSS_WEIGHT = np.polynomial.legendre.leggauss(_WIDTH)
_GAUSS_AT, _GAUSS_WEIGHT = (_GAUSS_AT + 1) / 2, _GAUSS_WEIGHT / 2


@inner_kernel
def _interpolate(values: np.ndarray, start: int, at: float, weights: np.ndarray) -> float:
    lagrange(_OFFSETS, 0, _WIDTH, at, weights)
    total = 0.0
    for m in range(_WIDTH):
        total += weights[VALUE, m] * values[start + m]
    return total


@inner_kernel
def _crossing(switch: np.ndarray, cell: int, weights: np.ndarray) -> float:
    """Where in the cell, from 0 to 1, the interpolant of `switch` vanishes (Illinois method)."""
    a, b, at_a, at_b = 0.0, 1.0, switch[cell], switch[cell + 1]
    for _ in range(30):
        if at_b == 0 or abs(b - a) < 1e-14:
            break
        c = (a * at_b - b * at_a) / (at_b - at_a)
        at_c = _interpolate(switch, cell - 2, c, weights)
        a, at_a = (b, at_b) if (at_c > 0) != (at_b > 0) else (a, at_a / 2)
        b, at_b = c, at_c
    return b


@kernel
def splice(where: np.ndarray, inside: np.ndarray, outside: np.ndarray, low: int, high: int) -> np.ndarray:
    """Rows equal to `inside` where `where` is positive and to `outside` elsewhere, smoothed at each change.

    All three must be smooth across the change. Only nodes strictly between `low` and `high` are smoothed.
    """
    out = np.empty(inside.shape)
    weights = np.empty((4, MOST_NODES))
    jump = np.empty(_WIDTH)
    for row in range(inside.shape[0]):
        switch = where[row]
        for i in range(inside.shape[1]):
            out[row, i] = inside[row, i] if switch[i] > 0 else outside[row, i]
        for cell in range(low + 2, high - 2):
            if (switch[cell] > 0) == (switch[cell + 1] > 0):
                continue
            at = _crossing(switch, cell, weights)
            side = 1.0 if switch[cell + 1] > 0 else -1.0
            for m in range(_WIDTH):
                jump[m] = side * (inside[row, cell - 2 + m] - outside[row, cell - 2 + m])
            # The average reproduces the smooth branch, so only the jump's part to the right of the crossing is left.
            # It is integrated cell by cell, as far as the nodes that feel the crossing reach.
            for piece in range(_WIDTH):
                begin = at if piece == 0 else 0.0
                for g in range(_WIDTH):
                    point = begin + (1 - begin) * _GAUSS_AT[g]
                    mass = (1 - begin) * _GAUSS_WEIGHT[g] * _interpolate(jump, 0, piece + point, weights)
                    lagrange(_OFFSETS, 0, _WIDTH, point, weights)
                    for m in range(_WIDTH - piece):
                        if low < cell - 2 + piece + m < high:
                            out[row, cell - 2 + piece + m] += mass * weights[VALUE, m]
            for m in range(3, _WIDTH):
                if cell - 2 + m < high:
                    out[row, cell - 2 + m] -= jump[m]
    return out


def _beside_bend(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether the nodes that each one's average spans are not on one straight line in the spot."""
    cells, rises = np.diff(np.exp(x)), np.diff(values)
    bends = np.abs(rises[1:] - rises[:-1] * (cells[1:] / cells[:-1])) > 1e-12 * (1 + np.abs(values[2:]))
    return np.convolve(np.pad(bends, 1), np.ones(_WIDTH - 1), "same") > 0


def average(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, low: int, high: int) -> np.ndarray:
    """Smoothed node values of a function whose kinks and jumps are not known: cells are halved until they are found.

    Where it is linear in the spot the nodes keep their values: the stencils are exact there, but an average is not.
    """
    values = function(x)
    cells = np.arange(low + 2, high - 2)
    inner = np.polynomial.legendre.Legendre.basis(7).deriv().roots()
    at = np.concatenate([[-1], inner, [1]])  # Lobatto points: they include the ends, so no jump hides beside one
    weight = 1 / (56 * np.polynomial.legendre.Legendre.basis(7)(at) ** 2)

    def moments(cell: np.ndarray, begin: np.ndarray, length: float) -> np.ndarray:
        cardinal = (begin[:, None] + length * (at + 1) / 2)[..., None] ** np.arange(_WIDTH) @ _POWERS
        points = np.einsum("cgm,cm->cg", cardinal, x[cell[:, None] + np.arange(-2, 4)])
        return length * np.einsum("g,cg,cgm->cm", weight, function(points.ravel()).reshape(points.shape), cardinal)

    sums, beside_kink = np.zeros(x.size), _beside_bend(x, values)
    cell, begin, length = cells, np.zeros(cells.size), 1.0
    while cell.size:
        halves = moments(cell, begin, length / 2) + moments(cell, begin + length / 2, length / 2)
        miss = np.abs(halves - moments(cell, begin, length)).max(axis=1)
        rough = miss > 1e-13 * (1 + np.abs(values[cell]))
        if length < 1e-12 or cell.size > 100 * x.size:
            rough[:] = False
        np.add.at(sums, cell[~rough, None] + np.arange(-2, 4), halves[~rough])
        length /= 2
        if length < _SMOOTH_PIECE:
            beside_kink[cell[rough, None] + np.arange(-2, 4)] = True
        cell, begin = np.tile(cell[rough], 2), np.concatenate([begin[rough], begin[rough] + length])
    beside_kink[: low + 5] = beside_kink[high - 4 :] = False
    return np.where(beside_kink, sums, values)
