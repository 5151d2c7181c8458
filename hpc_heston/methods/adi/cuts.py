"""What the ADI passes need where lines cross ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.discrete.jumps import JumpTerm
from hpc_heston.methods.adi.complementarity import solve_lines
from hpc_heston.methods.adi.layout import Arrays, Operands, SpotTables, Stage, VarianceTables
from hpc_heston.methods.adi.pipeline import make_pipeline, relay_lines, relay_sweep
from hpc_heston.methods.adi.spot_cuts import SpotCuts
from hpc_heston.methods.adi.sweeps import sweep
from hpc_heston.methods.adi.variance_cuts import VarianceCuts
from hpc_heston.runtime.partition import SPOT, VARIANCE
from hpc_heston.runtime.simd import LANES

# Rough costs, as shares of a step's own work: correcting with spikes, and making new ones.
_CORRECTION, _NEW_SPIKES = 0.25, 3.0
# In a pipeline, the share of a tile's work that the next rank waits for, and the columns that its messages are worth.
_RELAYED, _MESSAGE_COLUMNS = 0.4, 40


def pipeline_pays(partition: Any, changes: float) -> bool:
    """Whether a pipeline's waits cost less than spikes, if the matrix `changes` in this share of the steps."""
    rows, columns = (points / ranks for points, ranks in zip(partition.shape, partition.ranks, strict=True))
    waits = _RELAYED * (partition.ranks[SPOT] - 1) * LANES / rows + _MESSAGE_COLUMNS / columns
    return waits < _CORRECTION + _NEW_SPIKES * changes


class Cuts:
    """Everything here is collective. `arrays` are the stepper's, with what the cuts in v add to them.

    The x-solves are `linear` unless they take the exercise constraint. `changes` is as for `pipeline_pays`.
    """

    def __init__(
        self, partition: Any, arrays: Arrays, jumps: JumpTerm | None, linear: bool, changes: float = 0.0
    ) -> None:
        self._partition, self.arrays, self.jumps = partition, arrays, jumps
        self._in_v: VarianceCuts | None = None
        if partition.ranks[VARIANCE] > 1:
            self._in_v = VarianceCuts(partition, arrays.factors, arrays.first.shape[1])
            self.arrays = arrays._replace(below=self._in_v.below, response=self._in_v.response)
        split = partition.ranks[SPOT] > 1
        self._in_x = SpotCuts(partition, arrays) if split and linear and not pipeline_pays(partition, changes) else None
        self._pipeline = make_pipeline(partition, linear) if split and self._in_x is None else None

    def prepare(self, in_x: SpotTables, in_v: VarianceTables, implicit: float) -> None:
        """Factorise the reduced systems, if the matrices have changed."""
        if self._in_v is not None:
            self._in_v.prepare(in_v, implicit)
        if self._in_x is not None:
            self._in_x.prepare(in_x, in_v, implicit)

    def exchange(self, other: np.ndarray) -> None:
        self._partition.exchange(self.arrays.value)
        if other is not self.arrays.value:
            self._partition.exchange(other)

    def sweep(
        self,
        in_x: SpotTables,
        in_v: VarianceTables,
        arrays: Arrays,
        stage: Stage,
        operands: Operands,
        mixed: np.ndarray | None,
    ) -> None:
        """As the kernel of that name, so that `finish` gives the solution of the whole lines."""
        if self._pipeline is None:
            sweep(in_x, in_v, arrays, stage, operands, mixed)
        else:
            relay_sweep(self._pipeline, in_x, in_v, arrays, stage, operands, mixed)
        if self._in_x is not None:
            self._in_x.join(operands.out)
        if self._in_v is not None:
            self._in_v.join(operands.out)

    def solve_lines(
        self, in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, obstacle: np.ndarray, region: int
    ) -> None:
        """As the kernel of that name, for the whole lines."""
        if self._in_v is not None:
            self._in_v.join(arrays.second)
        if self._pipeline is None:
            solve_lines(in_x, in_v, arrays, stage, obstacle, region)
        else:
            relay_lines(self._pipeline, in_x, in_v, arrays, stage, obstacle, region)
