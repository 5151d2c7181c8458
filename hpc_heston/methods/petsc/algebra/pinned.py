"""Line solves through nodes that early exercise holds, on any process grid.

The matrices of `adi` are products of tables, which cannot say that single nodes are held. Lines that ran on through an
exercise region would overshoot beside its edge by about the root of their stiffness. Here each node has a *mobility*,
1 / (1 + its penalty), that scales its row of A. A line that crosses ranks is solved twice: for its ends, and with them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.central import ALONG_V, SCALED, STEADY
from hpc_heston.methods.adi.layout import BAND, MARGIN, TINY, aligned
from hpc_heston.methods.petsc.algebra.adi_kernels import Joint, Operator, Tables
from hpc_heston.runtime.kernel import inlined, inner_kernel
from hpc_heston.runtime.partition import SPOT, VARIANCE, Partition
from hpc_heston.runtime.simd import LANES, item, load, pointer, store, transpose

# Lines at once. Along x, one vector's division runs while the other waits; along v, memory is read in long runs.
_TILE, _STRIP = 2 * LANES, 16 * LANES
_TIPS = [0, 1, -2, -1]
_THIRD, _FOURTH = np.array([-1, 3, -3, 1]), np.array([1, -4, 6, -4, 1])  # differences


class _Lines(NamedTuple):
    """The five bands of A along one axis, steady[node] + levels[line] * scaled[node], and room to solve with them."""

    steady: np.ndarray
    scaled: np.ndarray
    levels: np.ndarray  # padded to whole tiles
    ends: np.ndarray  # [end, line], as for `Joint`
    scratch: np.ndarray  # [array, node, line], with a margin of zeros before the first node


class _Batch(NamedTuple):
    """`width` lines from the `first`, which lie side by side with their nodes a `step` apart."""

    first: int
    width: int
    step: int


class _Direction:
    """Solves (I - w mobility A) z = gain r along one axis. `kernel` takes r from one array and puts z in `found`."""

    def __init__(self, partition: Partition, axis: int, kernel: Callable[..., None], found: np.ndarray) -> None:
        self._partition, self._axis, self._kernel, self._found = partition, axis, kernel, found.swapaxes(0, axis)
        nodes, self._count = self._found.shape
        arrays, width = (4, _TILE) if axis == SPOT else (2, _STRIP)
        self._scratch = aligned(arrays * (nodes + 2 * LANES) * width).reshape(arrays, -1, width)
        self._ends = np.zeros((2 * MARGIN, self._count + _TILE))
        self._joints: list[Joint] = []

    def factorise(self, steady: np.ndarray, scaled: np.ndarray, levels: np.ndarray, weights: list[float]) -> None:
        """Only what joins the blocks is kept. The lines' own factors are cheaper to recompute."""
        levels = np.append(levels, np.zeros(_TILE))
        self._lines = _Lines(steady.copy(), scaled.copy(), levels, self._ends, self._scratch)
        self._weights, axis = weights, self._axis
        place, length = self._partition.place[axis], self._partition.ranks[axis]
        for number, weight in enumerate(weights if length > 1 else ()):
            coupling = np.zeros((len(_TIPS), len(self._ends), self._count))
            for end in range(0 if place else MARGIN, 2 * MARGIN if place + 1 < length else MARGIN):
                self._ends[:] = 0.0
                self._ends[end] = 1.0
                self._kernel(self._lines, weight, 0.0)
                coupling[:, end] = self._found[_TIPS]
            if number == len(self._joints):
                self._joints.append(Joint(self._partition, axis))
            self._joints[number].factorise(coupling)

    def solve(self, number: int, gain: float) -> None:
        if self._joints:
            self._ends[:] = 0.0
            self._kernel(self._lines, self._weights[number], gain)
            self._ends[:, : self._count] = self._joints[number].ends(self._found[_TIPS])
        self._kernel(self._lines, self._weights[number], gain)


class PinnedLines:
    """Like `LineSolves`, for (I - w mobility A_x)(I - w mobility A_v) z = gain mobility r.

    The caller fills the block `mobility` before it factorises. Making one, and its methods, are collective.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, partition = operator, operator.partition
        rows, columns = partition.block_shape
        shape = -(-rows // _TILE) * _TILE + 2 * MARGIN, -(-columns // LANES) * LANES
        mobility, given, between = (aligned(shape[0] * shape[1]).reshape(shape) for _ in range(3))
        block = slice(MARGIN, MARGIN + rows), slice(columns)
        self.mobility, self.given = mobility[block], given[block]
        self._in_x = _Direction(partition, SPOT, partial(_along_x, mobility, given, between), between[block])
        self._in_v = _Direction(partition, VARIANCE, partial(_along_v, mobility, between, given), self.given)

    def factorise(self, weights: list[float]) -> None:
        tables = self._operator.tables
        in_v = _five_bands(tables)
        self._in_x.factorise(tables.spot[:, STEADY], tables.spot[:, SCALED], tables.levels, weights)
        self._in_v.factorise(np.zeros_like(in_v), in_v, tables.free, weights)

    def solve(self, number: int, gain: float) -> np.ndarray:
        self._in_x.solve(number, gain)
        self._in_v.solve(number, 1.0)
        return self.given


def _five_bands(tables: Tables) -> np.ndarray:
    """A_v about its diagonal. In the one-sided rows at v = 0, far nodes are extrapolated from the nearer ones."""
    bands = tables.variance[:, ALONG_V].copy()
    if tables.first_row == 0:
        first, second = bands[0], bands[1]
        first[1:] -= first[4] * _THIRD
        first[:4] -= first[3] * _THIRD
        second -= second[4] * _FOURTH
        bands[0], bands[1] = np.roll(first, 2), np.roll(second, 1)
    return bands


@inner_kernel
def _along_x(
    mobility: np.ndarray, given: np.ndarray, found: np.ndarray, lines: _Lines, weight: float, gain: float
) -> None:
    """A tile at a time is transposed, so that its lines are lanes. Here r is scaled by the mobility too."""
    pitch, start = given.shape[1], MARGIN * _TILE
    mobilities, unknown = pointer(lines.scratch[2], start), pointer(lines.scratch[3], start)
    for first in range(0, len(given) - 2 * MARGIN, _TILE):
        for lane in range(0, _TILE, LANES):
            for i in range(0, pitch, LANES):
                at, to = (MARGIN + first + lane) * pitch + i, i * _TILE + lane
                transpose(pointer(mobility, at), pitch, LANES, pointer(mobilities, to), _TILE)
                transpose(pointer(given, at), pitch, LANES, pointer(unknown, to), _TILE)
        for at in range(0, pitch * _TILE, LANES):
            store(unknown, at, load(unknown, at) * load(mobilities, at))
        _solve(lines, weight, gain, _Batch(first, _TILE, _TILE), mobilities, unknown, unknown)
        for lane in range(0, _TILE, LANES):
            for i in range(0, pitch, LANES):
                at, to = i * _TILE + lane, (MARGIN + first + lane) * pitch + i
                transpose(pointer(unknown, at), _TILE, LANES, pointer(found, to), pitch)


@inner_kernel
def _along_v(
    mobility: np.ndarray, given: np.ndarray, found: np.ndarray, lines: _Lines, weight: float, gain: float
) -> None:
    pitch = given.shape[1]
    for first in range(0, pitch, _STRIP):
        at, batch = MARGIN * pitch + first, _Batch(first, min(_STRIP, pitch - first), pitch)
        _solve(lines, weight, gain, batch, pointer(mobility, at), pointer(given, at), pointer(found, at))


@inlined
def _solve(lines: _Lines, weight: float, gain: float, batch: _Batch, mobility: Any, given: Any, found: Any) -> None:
    """`found` may be `given`, and has a margin for the ends."""
    first, width, step = batch
    steady, scaled, nodes, row = lines.steady, lines.scaled, len(lines.steady), lines.scratch.shape[2]
    band_1, band_2 = pointer(lines.scratch[0], MARGIN * row), pointer(lines.scratch[1], MARGIN * row)
    for end in range(2 * MARGIN):
        node = end - MARGIN + (nodes if end >= MARGIN else 0)
        for lane in range(0, width, LANES):
            store(found, node * step + lane, load(lines.ends, end * lines.ends.shape[1] + first + lane))
    for node in range(nodes):
        for lane in range(0, width, LANES):
            at, to, tap = node * step + lane, node * row + lane, BAND * node
            factor, level = -weight * load(mobility, at), load(lines.levels, first + lane)
            far = factor * (item(steady, tap) + level * item(scaled, tap))
            close = factor * (item(steady, tap + 1) + level * item(scaled, tap + 1)) - far * load(band_1, to - 2 * row)
            pivot = factor * (item(steady, tap + 2) + level * item(scaled, tap + 2)) - far * load(band_2, to - 2 * row)
            ahead = factor * (item(steady, tap + 3) + level * item(scaled, tap + 3)) - close * load(band_2, to - row)
            inverse = 1.0 / (1.0 + pivot - close * load(band_1, to - row))
            store(band_1, to, ahead * inverse)
            store(band_2, to, factor * (item(steady, tap + 4) + level * item(scaled, tap + 4)) * inverse)
            right = gain * load(given, at) + TINY - far * load(found, at - 2 * step)
            store(found, at, (right - close * load(found, at - step)) * inverse)
    for node in range(nodes - 1, -1, -1):
        for lane in range(0, width, LANES):
            at, to = node * step + lane, node * row + lane
            right = load(found, at) - load(band_2, to) * load(found, at + 2 * step)
            store(found, at, right - load(band_1, to) * load(found, at + step))
