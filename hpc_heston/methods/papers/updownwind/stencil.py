"""The balanced up-downwind operator for

    u_tau = v/2 u_xx + rho sigma v u_xv + sigma^2 v/2 u_vv + (drift - v/2) u_x + (inflow - reversion v) u_v.

The paper's y, h and k are v and the steps in x and v. Each first derivative is one-sided, towards its own drift: (17)
to (22). The cross term is the mean of two one-sided products, on the diagonal that gives their corners a positive
weight: (24) and (27).
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients, coefficients
from hpc_heston.methods.petsc.algebra.assembly import Stencil
from hpc_heston.methods.petsc.implicit.space import Space
from hpc_heston.runtime.partition import Partition


def gaps(nodes: np.ndarray) -> dict[int, np.ndarray]:
    """The distance from each node to the one below (-1) and above (1). An end has its one gap on both sides."""
    steps = np.diff(nodes)
    return {-1: np.append(steps[0], steps), 1: np.append(steps, steps[-1])}


def weights(
    problem: Problem,
    now: Coefficients,
    x: np.ndarray,
    v: np.ndarray,
    neumann: bool,
    rows: slice = slice(None),
    columns: slice | np.ndarray = slice(None),
) -> dict[tuple[int, int], np.ndarray]:
    """The stencil on some `rows` and `columns` of the mesh. Each node's weights add up to 0.

    At an end in v the equation holds without the terms that need a node beyond it; at v = 0 those vanish anyway. With
    `neumann` an end row equals its neighbour instead, as in (13) and (14).
    """
    own = np.arange(v.size)[rows, None]
    # An end row that obeys the very equation of its neighbour stays equal to it, with no algebraic constraint.
    j = own.clip(1, v.size - 2) if neumann else own
    h = {side: gap[columns] for side, gap in gaps(x).items()}
    k = {side: gap[j] for side, gap in gaps(v).items()}
    level, inner = v[j], (j > 0) & (j < v.size - 1)
    along, across = problem.drift(now) - level / 2, now.inflow - now.reversion * level
    diffusion, mixed = inner * now.sigma**2 * level, inner * abs(now.rho) * now.sigma * level / 2
    slant = 1 if now.rho > 0 else -1

    taps: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros((own.size, h[1].size)))
    for side in (-1, 1):
        taps[0, side] += (level / (h[-1] + h[1]) + np.maximum(side * along, 0)) / h[side]
    for side in (-1, 1):
        corner = mixed / (h[slant * side] * k[side])
        taps[0, slant * side] -= corner
        straight = (diffusion / (k[-1] + k[1]) + np.maximum(side * across, 0)) / k[side] - corner
        open_side = (j + side >= neumann) & (j + side < v.size - neumann)
        for reach, where in ((side, open_side & (j == own)), (2 * side, open_side & (j != own))):
            if where.any():
                taps[reach, 0] += where * straight
                taps[reach, slant * side] += where * corner
        taps[0, slant * side] += ~open_side * corner
    taps[0, 0] = -sum(taps.values(), np.zeros(1))
    return dict(taps)


class Balanced(Space):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, neumann: bool) -> None:
        super().__init__(problem, plan, partition)
        self._neumann = neumann

    def operator(self, time: float) -> Stencil:
        now = coefficients(self.problem.model, time)
        plan, block = self.plan, self.partition
        return weights(self.problem, now, plan.x, plan.v, self._neumann, block.rows, block.columns)
