"""The default preconditioner: ADI's factors of S = I - w A, for a falling sequence of weights.

    z += g (I - g w A_v)^-1 (I - g w A_x)^-1 (r - S z),    g = 1, 1/10, 1/100, ...

On a wave for which -w A_x and -w A_v are a and b, the factors have 1 + a + b + ab where S has 1 + a + b. So g = 1
misses the waves with both a and b large, and a later pass finds those with both near 1/g. The passes go on until the
mesh has no such waves left. The preconditioned residual is then a fair estimate of the error.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.discrete.central import ALONG_V, SCALED, STEADY
from hpc_heston.methods.petsc.algebra.adi_kernels import LineSolves, Tables
from hpc_heston.methods.petsc.algebra.pinned import PinnedLines
from hpc_heston.methods.petsc.algebra.system import System

_RATIO = 10.0
_STIFFEST = 6.0  # the most that the last pass may have, of g w times the stiffness


def _stiffness(tables: Tables) -> float:
    """The most that the diagonals of -A_x and -A_v both reach at one node of the block."""
    rows, middle = np.arange(tables.levels.size), tables.spot.shape[2] // 2
    along_x = tables.spot[:, STEADY, middle] + tables.levels[:, None] * tables.spot[:, SCALED, middle]
    along_v = tables.variance[rows, ALONG_V, np.minimum(rows + tables.first_row, middle)]
    return -np.maximum(along_x.min(axis=1), along_v).min()


class Factored:
    """Makes `pc` this preconditioner. All methods are collective.

    Its systems share one operator, and either all of them hold nodes for early exercise or none does.
    """

    def __init__(self, pc: Any) -> None:
        self._lines: Any = None
        self._form: Any = None
        self._tables: Tables | None = None
        self._stiffness = 0.0
        self._gains: list[float] = []
        pc.setType("python")
        pc.setPythonContext(self)

    def update(self, system: System, pinned: np.ndarray | None = None) -> Any:
        """Follow `system`, with the nodes of the block `pinned` held at 0. Returns the `pc`'s own matrix."""
        form = self._form = system.form
        assert form is not None
        operator = form.operator
        if operator.tables is not self._tables:
            self._tables = operator.tables
            self._stiffness = operator.partition.team.reduce([_stiffness(operator.tables)], "MAX").item()
        unit = form.unit + form.weight * operator.tables.decay
        passes = 1 + math.ceil(math.log(max(form.weight / unit * self._stiffness / _STIFFEST, 1.0), _RATIO))
        self._gains = [1 / unit / _RATIO**n for n in range(passes)]
        if form.added is not None:
            self._lines = self._lines or PinnedLines(operator)
            np.divide(unit, unit + form.added, out=self._lines.mobility)
        elif pinned is not None:
            self._lines = self._lines or PinnedLines(operator)
            self._lines.mobility[:] = ~pinned
        else:
            self._lines = self._lines or LineSolves(operator)
        self._lines.factorise([gain * form.weight for gain in self._gains])
        return system.matrix

    def apply(self, _: Any, residual: Any, change: Any) -> None:
        lines = self._lines
        given, found = residual.array_r.reshape(lines.given.shape), change.array.reshape(lines.given.shape)
        lines.given[:] = given
        found[:] = lines.solve(0, self._gains[0])
        for number, gain in enumerate(self._gains[1:], 1):
            np.subtract(given, self._form.times(found), out=lines.given)
            found += lines.solve(number, gain)

    def destroy(self, *_: Any) -> None:
        """Let the arrays go now. PETSc calls this too, with the `pc`."""
        self._lines = self._form = None
