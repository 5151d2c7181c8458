"""What the unsplit methods borrow from `adi`: its operator, its line solves, and its way to join lines across ranks.

Nothing else here calls that method's kernels. All methods are collective.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.adi import interface
from hpc_heston.methods.adi.chain import Chain
from hpc_heston.methods.adi.cuts import Cuts
from hpc_heston.methods.adi.explicit import band_height, right_side
from hpc_heston.methods.adi.layout import (
    FACTORS,
    MARGIN,
    Arrays,
    Operands,
    SpotTables,
    Stage,
    VarianceTables,
    aligned,
    factorise_variance,
    nothing_upcoming,
    scratch_size,
    spot_tables,
    variance_tables,
)
from hpc_heston.methods.adi.sweeps import finish, sweep
from hpc_heston.runtime.kernel import inner_kernel
from hpc_heston.runtime.partition import SPOT, Partition
from hpc_heston.runtime.simd import LANES

_NOTHING, _NO_OBSTACLE = np.zeros((0, 0)), np.zeros(0)
_CHANGES = 0.3  # the share of the line solves that have a new weight, at worst


class Tables(NamedTuple):
    """A = STEADY + level SCALED + ALONG_V + ACROSS_X ACROSS_V - decay on a block, with zero rows where not `free`.

    `spot` and `variance` are the tables of `central`, of order 2 or 4.
    """

    spot: np.ndarray  # [column, part, tap]
    variance: np.ndarray  # [row, part, tap]
    levels: np.ndarray  # by row
    free: np.ndarray  # by column
    decay: float
    first_row: int  # the block's, in the whole grid


def _work_array(partition: Partition) -> np.ndarray:
    rows, columns = partition.block_shape
    shape = rows + 2 * MARGIN, -(-columns // LANES) * LANES
    return aligned(shape[0] * shape[1]).reshape(shape)


def _stage(gain: float, weight: float) -> Stage:
    """One that moves no value."""
    return Stage(False, gain, weight, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Operator:
    """A on this rank's block, from the tables that it last followed."""

    def __init__(self, partition: Partition) -> None:
        self.partition, field, work = partition, partition.field(), _work_array(partition)
        scratch = aligned(scratch_size(partition.block_shape[SPOT]))
        self.arrays = Arrays(field, field, work, work, _NOTHING, _NOTHING, _NOTHING, _NOTHING, scratch)

    def follow(self, tables: Tables) -> None:
        columns, taps = self.partition.columns, (0,) * tables.spot.shape[2]
        cut_before, cut_after = columns.start > 0, columns.stop < self.partition.shape[SPOT]
        levels = np.append(tables.levels, np.zeros(LANES))
        self.tables, self._free = tables, tables.free.astype(float)
        self.in_x = spot_tables(tables.spot, tables.spot, taps, cut_before, cut_after, 0, 0)
        self.in_v = variance_tables(tables.variance, tables.variance, levels, 0 * levels, tables.first_row)

    def combine(self, unit: float, weight: float, block: np.ndarray, out: np.ndarray) -> None:
        """Put (unit I - weight A) times the block in `out`."""
        self.partition.owned(self.arrays.value)[:] = block
        self.partition.exchange(self.arrays.value)
        weights = weight * self._free
        operands, units = Operands(self.arrays.value, _NOTHING, self.arrays.first), unit + weights * self.tables.decay
        _combine(self.in_x, self.in_v, self.arrays, _stage(1.0, 1.0), operands, units, weights, out)


@inner_kernel
def _combine(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    operands: Operands,
    units: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    (rows, columns), value, work, ghosts = out.shape, operands.value, operands.out, len(in_x.taps) // 2
    band = band_height(work.shape[1])
    for bottom in range(0, rows, band):
        right_side(in_x, in_v, arrays, stage, operands, None, bottom, nothing_upcoming(work))
        for j in range(bottom, min(bottom + band, rows)):
            row, values, speeds = out[j], value[j + ghosts, ghosts:], work[j + MARGIN]
            for i in range(columns):
                row[i] = units[i] * values[i] - weights[i] * speeds[i]


class LineSolves:
    """Solves (I - w A_x)(I - w A_v) z = gain r for each of several weights w. The caller puts r in the block `given`.

    A solve is an ADI stage from a value of zero.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, partition = operator, operator.partition
        self._source, self._work, self._zeros = _work_array(partition), operator.arrays.first, partition.field()
        block = slice(MARGIN, -MARGIN), slice(partition.block_shape[SPOT])
        self.given, self._found = self._source[block], self._work[block]
        self._factors: list[tuple[Arrays, Cuts | None]] = []  # for each weight

    def factorise(self, weights: list[float]) -> None:
        operator, tables = self._operator, self._operator.tables
        self._weights, self._fixed = weights, np.flatnonzero(~tables.free)
        self._in_v = operator.in_v._replace(highest=-1)  # so that no time goes on differences of the zeros
        while len(self._factors) < len(weights):
            self._factors.append(self._new_factors())
        for weight, (arrays, cuts) in zip(weights, self._factors, strict=False):
            factorise_variance(tables.variance, tables.first_row, weight, arrays.factors)
            if cuts is not None:
                cuts.prepare(operator.in_x, self._in_v, weight)

    def solve(self, number: int, gain: float) -> np.ndarray:
        """z for the weight with this place in the list. The next solve or product overwrites it."""
        (arrays, cuts), stage = self._factors[number], _stage(gain, self._weights[number])
        first_pass = sweep if cuts is None else cuts.sweep
        operands = Operands(self._zeros, self._source, self._work)
        first_pass(self._operator.in_x, self._in_v, arrays, stage, operands, None)
        finish(arrays, stage, self._work, _NO_OBSTACLE, 0.0)
        self._found[:, self._fixed] = gain * self.given[:, self._fixed]  # the v-solves took in these columns too
        return self._found

    def _new_factors(self) -> tuple[Arrays, Cuts | None]:
        partition, factors = self._operator.partition, np.empty((len(self.given), FACTORS))
        arrays = self._operator.arrays._replace(value=self._zeros, other=self._zeros, factors=factors)
        if partition.team.size == 1:
            return arrays, None
        cuts = Cuts(partition, arrays, None, True, _CHANGES)
        return cuts.arrays, cuts


class Joint:
    """Finds the two unknowns before and the two after this block's piece of each line along an axis.

    Those are the piece's four ends, and its own first two and last two unknowns are its tips.
    """

    def __init__(self, partition: Any, axis: int) -> None:
        self._lines = partition.block_shape[1 - axis]
        self._interface = interface.Interface(Chain(partition, axis), -(-self._lines // LANES) * LANES, alike=False)

    def factorise(self, coupling: np.ndarray) -> None:
        """From the response [tip, end, line] of each piece's tips to its ends."""
        self._interface.coupling[..., : self._lines] = coupling
        interface.factorise(self._interface.tree)

    def ends(self, tips: np.ndarray) -> np.ndarray:
        """From the tips [tip, line] that the pieces have with ends of zero."""
        self._interface.tips[:, : self._lines] = tips
        interface.solve(self._interface.tree)
        return self._interface.ends[:, : self._lines]
