"""What jumps add to the decay, at points."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hpc_heston.discrete.gaussian import Support, Windows, gaussian_windows
from hpc_heston.discrete.stencil import VALUE, windows
from hpc_heston.equation.contract import barriers
from hpc_heston.inputs.model import Jumps
from hpc_heston.inputs.option import Option
from hpc_heston.results.rights import paid_at_hit
from hpc_heston.runtime.kernel import kernel

_WINDOW = 6
# The jump in variance is followed for this many means, by one Gauss rule in its square root.
_MEANS = 20
_AT, _WEIGHT = np.polynomial.legendre.leggauss(32)


def support_of(option: Option, jumps: Jumps, x: np.ndarray, kinks: np.ndarray) -> tuple[Support, float]:
    """Of a field of prices, and the price of a path that jumps across one of its ends."""
    knocks = option.knock != "in" and not option.barrier_times and not option.barrier_window
    low, high = barriers(option)
    support = Support(x, 0, x.size - 1, knocks and low > 0, knocks and high < math.inf, kinks, jumps.size())
    return support, paid_at_hit(option) * knocks


def mean_after_jump(
    jumps: Jumps,
    support: Support,
    v: np.ndarray,
    pieces: Iterable[tuple[int, int, np.ndarray]],
    at: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The share of `pieces` in the field's mean after a jump from each of the points `at` = (x, v)."""
    (at_x, at_v), z, masses = at, np.zeros(1), np.ones(1)
    if jumps.variance_mean:
        root = (_AT + 1) / 2 * math.sqrt(_MEANS)
        z, masses = jumps.variance_mean * root**2, _WEIGHT * root * np.exp(-(root**2))
    starts, which = np.unique(at_x, return_inverse=True)
    total = np.zeros(at_x.size)
    across = gaussian_windows(support, (starts + jumps.mean + jumps.correlation * z[:, None]).ravel(), jumps.std)
    for row, column, piece in pieces:
        for n, (rise, mass) in enumerate(zip(z, masses / masses.sum(), strict=True)):
            bottom, along = windows(v, np.minimum(at_v + rise, v[-1]), _WINDOW, False, support.breaks[:0])
            _add_means(total, piece, column, across, which + n * starts.size, bottom - row, mass * along[:, VALUE])
    return total


@kernel
def _add_means(
    total: np.ndarray,
    piece: np.ndarray,
    column: int,
    across: Windows,
    which: np.ndarray,
    bottom: np.ndarray,
    along: np.ndarray,
) -> None:
    for point in range(total.size):
        start, left = across.starts[which[point]], across.first[which[point]] - column
        count = across.starts[which[point] + 1] - start
        for n in range(max(-bottom[point], 0), min(_WINDOW, piece.shape[0] - bottom[point])):
            mean = 0.0
            for m in range(max(-left, 0), min(count, piece.shape[1] - left)):
                mean += across.weights[start + m] * piece[bottom[point] + n, left + m]
            total[point] += along[point, n] * mean
