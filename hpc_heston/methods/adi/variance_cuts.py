"""Turning each block's own v-solve into that of the whole lines.

A local solve misses the effect of the two unknowns beyond each end of its piece. A reduced system gives those unknowns,
and the back substitution then takes them in.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.methods.adi.chain import Chain
from hpc_heston.methods.adi.interface import NEGLIGIBLE, Interface, factorise, solve
from hpc_heston.methods.adi.layout import (
    ABOVE,
    BELOW_1,
    BELOW_2,
    MARGIN,
    VarianceTables,
)
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import VARIANCE
from hpc_heston.runtime.simd import LANES, load, prefetch, store


class VarianceCuts:
    """Making one, and its methods, are collective. `below` and `response` are for the stepper's `Arrays`."""

    def __init__(self, partition: Any, factors: np.ndarray, pitch: int) -> None:
        self._factors, self._interface = factors, Interface(Chain(partition, VARIANCE), pitch, alike=True)
        self._inner = partition.place[VARIANCE] > 0
        self.below = self._interface.ends[:2] if self._inner else np.zeros((0, 0))
        self.response, self._gather = np.zeros((len(factors), 2)), np.zeros((len(factors), 2))
        self._table, self._implicit = np.zeros(0), 0.0  # what the reduced system is factorised for

    def prepare(self, in_v: VarianceTables, implicit: float) -> None:
        if in_v.implicit is not self._table or implicit != self._implicit:
            self._table, self._implicit = in_v.implicit, implicit
            self._interface.coupling[:] = _variance_spikes(self._factors, self.response, self._gather)
            factorise(self._interface.tree)

    def join(self, work: np.ndarray) -> None:
        """From the local forward solve in `work`, find the true rows under and over the block."""
        _variance_tips(work, self._factors, self._gather, self._inner, self._interface.tips)
        solve(self._interface.tree)
        work[-MARGIN:] = self._interface.ends[2:]


@kernel
def _variance_spikes(factors: np.ndarray, response: np.ndarray, gather: np.ndarray) -> np.ndarray:
    """Fill `response`, the forward solve of each unknown below, and `gather`, which takes a forward solve to its first
    two unknowns. Return the coupling for the interface system."""
    rows = factors.shape[0]
    coupling = np.zeros((4, 4, 1))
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
            coupling[tip, unknown, 0] = line[j + 2]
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
