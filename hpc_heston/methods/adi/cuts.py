"""What the ADI passes need where lines cross ranks: halos, and the corrections that make local solves global ones.

A local solve misses the effect of the two unknowns beyond each end of its piece. Those effects, the spikes, fade with
the distance from the cut, and are followed only as far as they matter. A few nodes from the cut, a side's two spikes
in x are proportional, so only the first is long: the second is kept as what the first leaves over.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.methods.adi.interface import NEGLIGIBLE, Chain, Interface
from hpc_heston.methods.adi.sweeps import ABOVE, BELOW_1, BELOW_2, MARGIN, SCALE, aligned, sweep
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import SPOT, VARIANCE
from hpc_heston.runtime.simd import LANES, load, prefetch, store

_NOTHING = np.zeros((0, 0))
_SETTLED = 16  # nodes from the cut


class Cuts:
    """`factors` are the stepper's factors in v. `spare` and `scratch` are free to use between steps."""

    def __init__(self, partition: Any, factors: np.ndarray, spare: np.ndarray, scratch: np.ndarray) -> None:
        self._partition, self._factors, self._spare, self._scratch = partition, factors, spare, scratch
        place, ranks, (rows, _), pitch = partition.place, partition.ranks, partition.block_shape, spare.shape[1]
        self._along_x = Chain(partition.comm, place[SPOT], ranks[SPOT], 1)
        self._along_v = Chain(partition.comm, place[VARIANCE], ranks[VARIANCE], ranks[SPOT])
        self.response = np.zeros((rows, 2))
        self.below = aligned(2 * pitch).reshape(2, pitch) if place[VARIANCE] else _NOTHING
        self._gather, self._history = np.zeros((rows, 2)), aligned(2 * pitch).reshape(2, pitch)
        self._x_tips, self._v_tips = np.zeros((4, rows)), aligned(4 * pitch).reshape(4, pitch)
        self._spikes: list[tuple[int, tuple[np.ndarray, ...]]] = []
        self._x_matrix: tuple[Any, float] = (None, 0.0)
        self._v_matrix: tuple[Any, float] = (None, 0.0)

    def exchange(self, value: np.ndarray, other: np.ndarray) -> None:
        self._partition.exchange(value)
        if other is not value:
            self._partition.exchange(other)

    def prepare(self, tables: tuple, implicit: float) -> None:
        """Factorise the interface systems, if the matrices have changed."""
        if self._along_v.length > 1 and (tables is not self._v_matrix[0] or implicit != self._v_matrix[1]):
            self._v_matrix = tables, implicit
            coupling = _variance_spikes(self._factors, self.response, self._gather)
            self._v_interface = Interface(self._along_v, coupling, self._spare.shape[1])
        if self._along_x.length > 1:
            same = implicit == self._x_matrix[1] and np.array_equal(tables[1], self._x_matrix[0])
            if self._partition.team.any(not same):
                self._x_matrix = tables[1], implicit
                self._prepare_spot(tables, implicit)

    def _prepare_spot(self, tables: tuple, implicit: float) -> None:
        rows, columns = self._partition.block_shape
        coupling, self._spikes = np.zeros((rows, 4, 4)), []
        identity, source = np.zeros_like(self._factors), np.zeros(self._spare.shape)
        identity[:, SCALE] = 1.0
        zero, band, levels = self._partition.field(), tables[1], tables[5][:rows, None]
        taps = (0,) * tables[0].shape[2]
        for side in (0, 1):
            if self._along_x.place == side * (self._along_x.length - 1):
                continue
            pair: tuple[np.ndarray, ...] = ()
            first = ratio = np.zeros(rows)
            for unknown in (0, 1):
                # The source is the matrix's column for this unknown, which touches the piece's two nearest rows.
                beyond = unknown + (columns if side else -2)
                near = np.array([i for i in range(beyond - 2, beyond + 3) if 0 <= i < columns])
                source[MARGIN:-MARGIN, near] = (
                    band[near, 0, beyond - near + 2] + levels * band[near, 1, beyond - near + 2]
                )
                sweep(tables, taps, zero, None, source, source, 0.0, 0.0, 0.0, implicit, -1.0, identity, self._spare,
                      self._scratch)  # fmt: skip
                source[:, near] = 0.0
                spike = self._spare[MARGIN:-MARGIN]
                coupling[:, :, 2 * side + unknown] = spike[:, [0, 1, columns - 2, columns - 1]]
                sample = spike[:, max(columns - _SETTLED, 0) if side else min(_SETTLED, columns - 1)].copy()
                if unknown == 0:
                    first = sample
                else:
                    ratio = np.divide(
                        sample, first, out=np.zeros(rows), where=np.abs(first) > 1e-9 + np.abs(sample) / 4
                    )
                    _subtract(spike, ratio, pair[0], pair[1], side)
                pair += _trim(spike, side, NEGLIGIBLE * (1 + unknown * np.abs(ratio).max()))
            self._spikes.append((side, (*pair, ratio)))
        self._x_interface = Interface(self._along_x, coupling, rows)

    def join(self, work: np.ndarray) -> None:
        """Turn what `sweep` left in `work` into what `finish` needs for the solution of the whole lines."""
        if self._along_x.length > 1:
            _spot_tips(work, self._factors, self._partition.block_shape[1], self._x_tips)
            ends = self._x_interface.solve(self._x_tips[:2], self._x_tips[2:])
            for side, pair in self._spikes:
                _add_spikes(work, self._factors, *pair, ends[side], side, self._history)
        if self._along_v.length > 1:
            _variance_tips(work, self._factors, self._gather, self._along_v.place > 0, self._v_tips)
            below, work[-MARGIN:] = self._v_interface.solve(self._v_tips[:2], self._v_tips[2:])
            if self._along_v.place:
                self.below[:] = below


@kernel
def _variance_spikes(factors: np.ndarray, response: np.ndarray, gather: np.ndarray) -> np.ndarray:
    """Fill `response`, the forward solve of each unknown below, and `gather`, which takes a forward solve to its first
    two unknowns. Return the coupling for the interface system."""
    rows = factors.shape[0]
    coupling = np.zeros((1, 4, 4))
    line = np.zeros(rows + 6)
    for unknown in range(4):
        line[:] = 0.0
        line[unknown if unknown < 2 else rows + unknown] = 1.0
        for j in range(rows if unknown < 2 else 0):
            y = -factors[j, BELOW_2] * line[j] - factors[j, BELOW_1] * line[j + 1]
            line[j + 2] = response[j, unknown] = y if abs(y) > 1e-100 else 0.0
        for j in range(rows - 1, -1, -1):
            for n in range(4):
                line[j + 2] -= factors[j, ABOVE + n] * line[j + 3 + n]
        for tip, j in enumerate((0, 1, rows - 2, rows - 1)):
            coupling[0, tip, unknown] = line[j + 2]
    for tip in range(2):
        line[:] = 0.0
        line[tip] = 1.0
        for j in range(rows):
            gather[j, tip] = line[j] if abs(line[j]) > NEGLIGIBLE else 0.0
            for n in range(4):
                line[j + 1 + n] -= factors[j, ABOVE + n] * gather[j, tip]
    return coupling


@kernel
def _variance_tips(work: np.ndarray, factors: np.ndarray, gather: np.ndarray, inner: bool, tips: np.ndarray) -> None:
    """The first two and last two rows of the local solution. Nothing lies below the lowest block to need its first."""
    rows, pitch = factors.shape[0], work.shape[1]
    tips[:2] = 0.0
    for j in range(rows if inner else 0):
        if gather[j, 0] != 0 or gather[j, 1] != 0:
            for i in range(0, pitch, LANES):
                prefetch(work, (j + MARGIN + 1) * pitch + i)
                y = load(work, (j + MARGIN) * pitch + i)
                store(tips, i, load(tips, i) + gather[j, 0] * y)
                store(tips, pitch + i, load(tips, pitch + i) + gather[j, 1] * y)
    for i in range(pitch):
        tips[3, i] = work[rows + MARGIN - 1, i]
        tips[2, i] = work[rows + MARGIN - 2, i] - factors[rows - 2, ABOVE] * tips[3, i]


@kernel
def _trim(spike: np.ndarray, side: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row of a spike from the cut as far as it matters, in whole vectors; and where each starts in that list."""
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
def _add_spikes(
    work: np.ndarray,
    factors: np.ndarray,
    one: np.ndarray,
    one_starts: np.ndarray,
    two: np.ndarray,
    two_starts: np.ndarray,
    ratio: np.ndarray,
    ends: np.ndarray,
    side: int,
    history: np.ndarray,
) -> None:
    """Add the forward solve in v of one side's two spikes, weighted by the unknowns beyond that side."""
    pitch = work.shape[1]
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
