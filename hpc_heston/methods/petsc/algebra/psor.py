"""Projected successive over-relaxation: Gauss-Seidel within a rank's block, Jacobi between blocks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import multiply
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.algebra.exercise import Rule
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.runtime.kernel import kernel

_MOST_SWEEPS = 20_000
_NUDGE = 0.85  # the factor on the relaxation's distance from 2
_LEAST, _MOST = 0.2, 1.95
_BLOWN_UP = 1e3
_PATIENCE = 200  # sweeps without progress; projection can turn divergence into a cycle


@kernel
def _sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    outside: np.ndarray,
    residual: np.ndarray,
    obstacle: np.ndarray,
    u: np.ndarray,
    relaxation: float,
) -> float:
    """One sweep, from the residual before it and the block's own sorted rows. Returns the sum of squared changes.

    A row that also has entries of total size `outside` in other blocks is relaxed less, by just enough to converge for
    a positive definite matrix. The changes overwrite the residual. They count relative to u where that is above 1.
    """
    total = 0.0
    for row in range(u.size):
        left, at = residual[row], starts[row]
        while columns[at] < row:
            left -= entries[at] * residual[columns[at]]
            at += 1
        new = max(u[row] + left / (entries[at] / relaxation + outside[row] / 2), obstacle[row])
        residual[row] = new - u[row]
        total += (residual[row] / max(abs(u[row]), 1.0)) ** 2
        u[row] = new
    return total


def _own_rows(matrix: Any) -> tuple[np.ndarray, ...]:
    """The rank's diagonal block in compressed rows, and the summed size of each row's other entries."""
    starts, columns, entries = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRange()
    inside = (columns >= first) & (columns < last)
    outside = np.add.reduceat(np.where(inside, 0.0, np.abs(entries)), starts[:-1])
    return np.append(0, inside.cumsum())[starts], columns[inside] - first, entries[inside], outside


class Psor(Rule):
    """Sweeps until the estimated root-mean-square error is under `tolerance`.

    Unless `relaxation` is given, the factor moves a little after each solve, and turns round when the sweeps needed
    for each digit go up. A factor that diverges is cut, and the solve starts again.
    """

    def __init__(self, partition: Any, counter: Counter, tolerance: float, relaxation: float | None = None) -> None:
        self._team, self._counter, self._adapts = partition.team, counter, relaxation is None
        self._size = tolerance * math.sqrt(math.prod(partition.shape))
        self._matrix: Any = None
        self._state = -1
        self._rows: tuple = ()
        counter.register("psor_iterations")
        counter.scalars.update(relaxation=relaxation or 1.0, relaxation_nudge=_NUDGE, relaxation_cost=0.0)

    def solve(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        matrix, scalars = system.matrix, self._counter.scalars
        if matrix is not self._matrix or matrix.stateGet() != self._state:
            self._matrix, self._state = matrix, matrix.stateGet()
            self._rows = _own_rows(matrix)
        while True:
            trial = np.maximum(u, obstacle).ravel()
            changes, converged = self._iterate(rhs.ravel(), obstacle.ravel(), trial, scalars["relaxation"])
            self._counter.add("psor_iterations", len(changes))
            if converged:
                break
            if not self._adapts or scalars["relaxation"] <= _LEAST or len(changes) == _MOST_SWEEPS:
                self._counter.fail(
                    "PSOR",
                    f"the changes {'shrink too slowly' if changes[-1] < changes[0] else 'grow'} after {len(changes)} "
                    f"sweeps with relaxation {scalars['relaxation']:.3g}",
                    "use more time_steps or another early_exercise",
                )
            scalars.update(relaxation=max(0.8 * scalars["relaxation"], _LEAST), relaxation_cost=0.0)
        u[:] = trial.reshape(u.shape)
        if self._adapts and len(changes) > 2 and 0 < changes[-1] < changes[0]:
            cost = (len(changes) - 1) / math.log10(changes[0] / changes[-1])
            cost /= math.sqrt(system.span)  # as it grows at the best factor, so that graded steps do not mislead
            if 0 < scalars["relaxation_cost"] < cost:
                scalars["relaxation_nudge"] = 1 / scalars["relaxation_nudge"]
            nudged = 2 - scalars["relaxation_nudge"] * (2 - scalars["relaxation"])
            scalars.update(relaxation=min(max(nudged, _LEAST), _MOST), relaxation_cost=cost)

    def _iterate(
        self, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray, relaxation: float
    ) -> tuple[list[float], bool]:
        changes: list[float] = []
        least, least_at = math.inf, 0
        while len(changes) < _MOST_SWEEPS:
            residual = rhs - multiply(self._matrix, u)
            change = math.sqrt(self._team.reduce([_sweep(*self._rows, residual, obstacle, u, relaxation)])[0])
            changes.append(change)
            if change < 0.999 * least:
                least, least_at = change, len(changes)
            if change <= 1e-4 * self._size:
                return changes, True
            if not change < _BLOWN_UP * least or len(changes) > least_at + _PATIENCE:
                break
            # What is still to come is a geometric series, with the ratio seen over the later half of the sweeps.
            back = len(changes) // 2
            if back and change <= self._size * (1 - (change / changes[-1 - back]) ** (1 / back)):
                return changes, True
        return changes, False
