"""Turning each block's own linear x-solve into that of the whole lines.

A local solve misses the effect of the two unknowns beyond each end of its piece. Those effects, the spikes, fade with
the distance from the cut, and are followed only as far as they matter. A few nodes from the cut, a side's two spikes
are proportional, so only the first is long: the second is kept as what the first leaves over.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.central import SCALED, STEADY
from hpc_heston.methods.adi.chain import Chain
from hpc_heston.methods.adi.interface import NEGLIGIBLE, Interface, factorise, solve
from hpc_heston.methods.adi.layout import (
    BELOW_1,
    BELOW_2,
    MARGIN,
    SCALE,
    Arrays,
    Operands,
    SpotTables,
    Stage,
    VarianceTables,
    aligned,
)
from hpc_heston.methods.adi.sweeps import sweep
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import SPOT
from hpc_heston.runtime.simd import LANES, load, prefetch, store

_SETTLED = 16  # nodes from the cut


class _Spike(NamedTuple):
    """Each row from the cut as far as it matters, in whole vectors, one after the other."""

    kept: np.ndarray
    starts: np.ndarray


class _Spikes(NamedTuple):
    """One side's two spikes in x. The second is `ratio` times the first, row by row, plus `rest`."""

    side: int
    first: _Spike
    rest: _Spike
    ratio: np.ndarray


class SpotCuts:
    """Making one, and its methods, are collective. `prepare` overwrites `arrays.first` and the scratch."""

    def __init__(self, partition: Any, arrays: Arrays) -> None:
        self._partition, self._arrays, self._factors = partition, arrays, arrays.factors
        self._interface = Interface(Chain(partition, SPOT), -(-len(arrays.factors) // LANES) * LANES, alike=False)
        pitch = arrays.first.shape[1]
        self._history = aligned(2 * pitch).reshape(2, pitch)
        self._spikes: list[_Spikes] = []
        self._table, self._implicit = np.zeros(0), 0.0  # what the reduced system is factorised for

    def prepare(self, in_x: SpotTables, in_v: VarianceTables, implicit: float) -> None:
        same = implicit == self._implicit and np.array_equal(in_x.implicit, self._table)
        if self._partition.team.any(not same):
            self._table, self._implicit = in_x.implicit, implicit
            coupling = self._interface.coupling.transpose(2, 0, 1)[: len(self._factors)]
            sides = [side for side, cut in enumerate((in_x.cut_before, in_x.cut_after)) if cut]
            self._spikes = [self._spot_spikes(in_x, in_v, side, coupling) for side in sides]
            factorise(self._interface.tree)

    def join(self, work: np.ndarray) -> None:
        """Correct what `sweep` left in `work`."""
        _spot_tips(work, self._factors, self._partition.block_shape[SPOT], self._interface.tips)
        solve(self._interface.tree)
        ends = self._interface.ends.reshape(2, 2, -1)
        for spikes in self._spikes:
            _add_spikes(work, self._factors, spikes, ends[spikes.side], self._history)

    def _spot_spikes(self, in_x: SpotTables, in_v: VarianceTables, side: int, coupling: np.ndarray) -> _Spikes:
        """The spikes of the two unknowns beyond one side. Their tips go into `coupling`."""
        rows, columns = self._partition.block_shape
        tips, settled = (
            [0, 1, columns - 2, columns - 1],
            max(columns - _SETTLED, 0) if side else min(_SETTLED, columns - 1),
        )
        beyond = columns if side else -2

        spike = self._spot_spike(in_x, in_v, beyond)
        coupling[:, :, 2 * side], far = spike[:, tips], spike[:, settled].copy()
        first = _Spike(*_trim(spike, side, NEGLIGIBLE))

        spike = self._spot_spike(in_x, in_v, beyond + 1)
        coupling[:, :, 2 * side + 1], second_far = spike[:, tips], spike[:, settled]
        ratio = np.divide(second_far, far, out=np.zeros(rows), where=np.abs(far) > 1e-9 + np.abs(second_far) / 4)
        _subtract(spike, ratio, first.kept, first.starts, side)
        return _Spikes(side, first, _Spike(*_trim(spike, side, NEGLIGIBLE * (1 + np.abs(ratio).max()))), ratio)

    def _spot_spike(self, in_x: SpotTables, in_v: VarianceTables, beyond: int) -> np.ndarray:
        """The local x-solve of the matrix's column for the node `beyond`, which touches the two nearest rows."""
        (rows, columns), out = self._partition.block_shape, self._arrays.first
        near = np.array([i for i in range(beyond - 2, beyond + 3) if 0 <= i < columns])
        band, source = in_x.implicit[near, :, beyond - near + 2], np.zeros(out.shape)
        source[MARGIN:-MARGIN, near] = band[:, STEADY] + in_v.levels[:rows, None] * band[:, SCALED]
        identity = np.zeros_like(self._factors)
        identity[:, SCALE] = 1.0
        stage = Stage(False, self._implicit, self._implicit, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0)
        operands = Operands(self._partition.field(), source, out)
        sweep(in_x, in_v, self._arrays._replace(factors=identity), stage, operands, None)
        return out[MARGIN:-MARGIN]


@kernel
def _trim(spike: np.ndarray, side: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The fields of a `_Spike` that keeps what exceeds `least`."""
    rows, pitch = spike.shape
    starts, length = np.zeros(rows + 1, np.int64), 0
    for j in range(rows):
        # Never shorter than the row below: the forward solve in v carries a correction upwards.
        for distance in range(pitch - 1, length - 1, -1):
            if abs(spike[j, pitch - 1 - distance if side else distance]) > least:
                length = (distance // LANES + 1) * LANES
                break
        starts[j + 1] = starts[j] + length
    kept = np.empty(starts[rows])
    for j in range(rows):
        length = starts[j + 1] - starts[j]
        for i in range(0, length, LANES):
            store(kept, starts[j] + i, load(spike, j * pitch + (pitch - length if side else 0) + i))
    return kept, starts


@kernel
def _subtract(spike: np.ndarray, ratio: np.ndarray, kept: np.ndarray, starts: np.ndarray, side: int) -> None:
    """Take from each row of a spike a multiple of one that `_trim` has kept."""
    rows, pitch = spike.shape
    for j in range(rows):
        length = starts[j + 1] - starts[j]
        at = j * pitch + (pitch - length if side else 0)
        for i in range(0, length, LANES):
            store(spike, at + i, load(spike, at + i) - ratio[j] * load(kept, starts[j] + i))


@kernel
def _spot_tips(work: np.ndarray, factors: np.ndarray, columns: int, tips: np.ndarray) -> None:
    """The first two and last two columns of the local x-solution, with the forward solve in v undone."""
    for j in range(factors.shape[0]):
        for tip, i in enumerate((0, 1, columns - 2, columns - 1)):
            forward = work[j + 2, i] + factors[j, BELOW_2] * work[j, i] + factors[j, BELOW_1] * work[j + 1, i]
            tips[tip, j] = forward / factors[j, SCALE]


@kernel
def _add_spikes(work: np.ndarray, factors: np.ndarray, spikes: _Spikes, ends: np.ndarray, history: np.ndarray) -> None:
    """Add the forward solve in v of one side's two spikes, weighted by the unknowns beyond that side."""
    (one, one_starts), (two, two_starts) = spikes.first, spikes.rest
    pitch, side, ratio = work.shape[1], spikes.side, spikes.ratio
    history[:] = 0.0
    for j in range(factors.shape[0]):
        older, newer = j % 2 * pitch, (j + 1) % 2 * pitch
        one_length, two_length = one_starts[j + 1] - one_starts[j], two_starts[j + 1] - two_starts[j]
        one_at = one_starts[j + 1] - pitch if side else one_starts[j]
        two_at = two_starts[j + 1] - pitch if side else two_starts[j]
        one_weight, two_weight = (
            factors[j, SCALE] * (ends[0, j] + ratio[j] * ends[1, j]),
            factors[j, SCALE] * ends[1, j],
        )
        below_2, below_1 = -factors[j, BELOW_2], -factors[j, BELOW_1]
        for distance in range(0, max(one_length, two_length), LANES):
            i = pitch - LANES - distance if side else distance
            prefetch(work, (j + MARGIN + 2) * pitch + i)
            prefetch(one, one_at + 2 * one_length + i)
            y = below_2 * load(history, older + i) + below_1 * load(history, newer + i)
            if distance < one_length:
                y += one_weight * load(one, one_at + i)
            if distance < two_length:
                y += two_weight * load(two, two_at + i)
            store(history, older + i, y)
            store(work, (j + MARGIN) * pitch + i, load(work, (j + MARGIN) * pitch + i) + y)
