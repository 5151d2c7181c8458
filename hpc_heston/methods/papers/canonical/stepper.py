"""What both schemes' steppers share: the fields, the edges and the value at maturity."""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.events import terminal
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.papers.canonical.stencil import HELD, ONE_SIDED, weights
from hpc_heston.runtime.partition import Partition

# Node updates in one call of `advance`.
WORK = 5e7


class CanonicalStepper(Stepper):
    """With `printed` boundaries the operator is zero on all four edges, and otherwise on the two ends in x alone.

    There u is constant but for exercise: the sound boundaries go with the moving frame and no discounting.
    """

    def __init__(self, problem: Problem, plan: Plan, partition: Partition, printed: bool) -> None:
        super().__init__(problem, plan, partition)
        self.printed = printed
        self.field, self.spare = partition.field(), partition.field()
        self.value = partition.owned(self.field)
        height, width = partition.block_shape
        rows, columns = partition.rows, partition.columns
        # This block's places on the mesh's edges, or -1.
        self.sides = (0 if columns.start == 0 else -1, width - 1 if columns.stop == plan.x.size else -1)
        self.ends = (0 if rows.start == 0 else -1, height - 1 if rows.stop == plan.v.size else -1)

    def start(self) -> None:
        option, event, x = self.problem.option, self.plan.schedule.events[0], self.plan.x
        kinked = option.payoff == "vanilla" and not event.dividend
        row = terminal(self.problem, event, x, smooth=not (kinked or self.printed))
        if kinked and not self.printed:
            # The kink's mean over its cell: second order wherever the strike falls, and unlike wider kernels positive.
            row += np.maximum((x[1] - x[0]) / 2 - np.abs(x), 0.0) ** 2 / (2 * (x[1] - x[0]))
        self.value[:] = row[self.partition.columns]

    def operator(self, now: Coefficients) -> np.ndarray:
        """The weights of this block's rows."""
        return weights(self.problem, now, self.plan.x, self.plan.v, HELD if self.printed else ONE_SIDED)[
            self.partition.rows
        ]

    def steps_for(self, sweeps: float) -> int:
        """The steps to take at once, if each sweeps the mesh `sweeps` times."""
        return int(np.clip(WORK * self.partition.team.size / (sweeps * self.plan.x.size * self.plan.v.size), 1, 512))
