"""The compact scheme on a rank's block, with the rows that close it at the ends in v.

The scheme is singular at v = 0 and the paper gives no closure. An end row holds either the equation without its second
derivatives in v, which at v = 0 is the whole equation, or the paper's u_v = 0. Both take u_v to fourth order.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients, coefficients
from hpc_heston.methods.papers.compact.scheme import DIFFERENCES, REACH, polynomials
from hpc_heston.methods.petsc.algebra.assembly import Stencil
from hpc_heston.methods.petsc.implicit.space import Space
from hpc_heston.runtime.partition import Partition

_INWARD = np.array([-25, 48, -36, 16, -3]) / 12  # the slope at an end, on a step of 1
_FAR = _INWARD.size - 1


def spacing(nodes: np.ndarray) -> float:
    return float(nodes[-1] - nodes[0]) / (nodes.size - 1)


def _differences(count: int, part: slice) -> np.ndarray:
    """[node, power, tap] along an axis. Beside an end, the third difference is one-sided and the fourth is left out."""
    table, nodes = np.tile(DIFFERENCES, (part.stop - part.start, 1, 1)), np.arange(part.start, part.stop)
    for node, side in ((1, 1), (count - 2, -1)):
        table[nodes == node, 3:] = DIFFERENCES[3] + side * DIFFERENCES[4] / 2, np.zeros(2 * REACH + 1)
    return table


def row_weights(
    now: Coefficients, drift: float, v: np.ndarray, h: float, rows: slice, relaxing: float | None
) -> np.ndarray:
    """M and A as [matrix, row, dj + 4, power of h X]. With `relaxing`, u_v at the ends decays at that rate."""
    k, j = spacing(v), np.arange(rows.start, rows.stop)
    inner = (j > 0) & (j < v.size - 1)
    table = np.zeros((2, j.size, 2 * _FAR + 1, len(DIFFERENCES)))
    down = _differences(v.size, rows)[inner].transpose(0, 2, 1)
    table[:, inner, _FAR - REACH : _FAR + REACH + 1] = down @ np.array(polynomials(now, drift, v[j[inner]], h, k))
    for end, side in ((0, 1), (v.size - 1, -1)):
        if not rows.start <= end < rows.stop:
            continue
        mass, operator = table[:, end - rows.start, _FAR::side]
        if relaxing is not None:
            mass[:, 0] = _INWARD / _INWARD[0]
            operator[:] = -relaxing * mass
        else:
            mass[0, 0] = 1.0
            # Where the variance drifts out of the mesh, nothing is known of the slope beyond.
            operator[:, 0] = max(side * (now.inflow - now.reversion * v[end]), 0.0) / k * _INWARD
            operator[0, 1:3] = (drift - v[end] / 2) / h, v[end] / 2 / h**2
    return table


class CompactSpace(Space):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, neumann: bool) -> None:
        super().__init__(problem, plan, partition)
        # u_v starts at 0 and stays there, but exercise can disturb it, so it is pulled back within a step or two.
        self._relaxing = 1 / float(plan.schedule.sizes.max()) if neumann else None
        self.order = None if neumann else 2  # central differences have no rows for u_v = 0
        self._across = _differences(plan.x.size, partition.columns)

    def mass(self, time: float) -> Stencil:
        return self._stencil(time, 0)

    def operator(self, time: float) -> Stencil:
        return self._stencil(time, 1)

    def _stencil(self, time: float, matrix: int) -> Stencil:
        now = coefficients(self.problem.model, time)
        plan, drift = self.plan, self.problem.drift(now)
        table = row_weights(now, drift, plan.v, spacing(plan.x), self.partition.rows, self._relaxing)[matrix]
        return {
            (dj - _FAR, di - REACH): table[:, dj] @ self._across[:, :, di].T
            for dj, di in np.ndindex(2 * _FAR + 1, 2 * REACH + 1)
            if (table[:, dj].any(axis=0) & self._across[:, :, di].any(axis=0)).any()
        }
