"""What the ADI passes need where lines cross ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.discrete.jumps import JumpTerm
from hpc_heston.methods.adi.complementarity import solve_lines
from hpc_heston.methods.adi.layout import Arrays, SpotTables, VarianceTables
from hpc_heston.methods.adi.pipeline import Pipeline
from hpc_heston.methods.adi.spot_cuts import SpotCuts
from hpc_heston.methods.adi.variance_cuts import VarianceCuts
from hpc_heston.runtime.partition import SPOT, VARIANCE


class Cuts:
    """Everything here is collective. `arrays` are the stepper's, with what the cuts in v add to them.

    The x-solves are `linear` unless they take the exercise constraint.
    """

    def __init__(self, partition: Any, arrays: Arrays, jumps: JumpTerm | None, linear: bool) -> None:
        self._partition, self.arrays, self.jumps = partition, arrays, jumps
        self._in_v: VarianceCuts | None = None
        if partition.ranks[VARIANCE] > 1:
            self._in_v = VarianceCuts(partition, arrays.factors, arrays.first.shape[1])
            self.arrays = arrays._replace(below=self._in_v.below, response=self._in_v.response)
        split = partition.ranks[SPOT] > 1
        self._in_x = SpotCuts(partition, arrays) if split and linear else None
        self.solve_lines = Pipeline(partition).solve_lines if split and not linear else solve_lines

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

    def join(self, work: np.ndarray) -> None:
        """Turn what the first pass left in `work` into what the second needs for the solution of the whole lines."""
        if self._in_x is not None:
            self._in_x.join(work)
        if self._in_v is not None:
            self._in_v.join(work)
