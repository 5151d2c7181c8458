"""Company et al.'s scheme (45): forward Euler on the canonical form. Early exercise lifts each step to the payoff."""

from __future__ import annotations

from functools import partial

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients, coefficients
from hpc_heston.methods.papers.canonical.stencil import euler, lean
from hpc_heston.methods.papers.canonical.stepper import CanonicalStepper
from hpc_heston.runtime.partition import Partition


class ExplicitStepper(CanonicalStepper):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, printed: bool) -> None:
        super().__init__(problem, plan, partition, printed)
        self.chunk = self.steps_for(1)
        self.growths = np.exp(plan.x[partition.columns])

    def advance(self, first: int, last: int) -> None:
        problem, schedule, partition = self.problem, self.plan.schedule, self.partition
        tau = schedule.tau[first : last + 1]
        if problem.constrained:
            floors = np.ascontiguousarray(problem.obstacle(self.plan.x, tau[1:], partition.columns))
        else:
            floors = np.full((1, self.growths.size), -np.inf)
        forwards = np.exp(problem.carry(tau)) if self.printed else tau[:0]
        old, new = self.field, self.spare
        for start, stop, now in schedule.runs(
            partial(coefficients, problem.model), problem.equation.varies, first, last
        ):
            rows, skew = self.operator(now), lean(now)
            for n, size in enumerate(schedule.sizes[start:stop].tolist(), start - first):
                floor = floors[n % len(floors)]
                partition.exchange(old)
                euler(new, old, rows, size, skew, self.sides, floor)
                if self.printed:
                    self._close(partition.owned(new), partition.owned(old), now, size, forwards[n : n + 2], floor)
                old, new = new, old
        if old is not self.field:
            self.value[:] = partition.owned(old)

    def _close(
        self, new: np.ndarray, old: np.ndarray, now: Coefficients, size: float, forwards: np.ndarray, floor: np.ndarray
    ) -> None:
        """The paper's (48) to (53) for a call, and what parity makes of them for a put."""
        call, (low, high), (bottom, top) = self.problem.option.type == "call", self.sides, self.ends
        if call and high >= 0:
            gain = size * self.problem.drift(now) * forwards[0] * self.growths[high]
            new[:, high] = np.maximum(old[:, high] + gain, floor[high])
        if top >= 0:
            new[top] = np.maximum(forwards[1] * self.growths if call else 1.0, floor)
        if low >= 0:
            new[:, low] = max(0.0 if call else 1 - forwards[1] * self.growths[low], floor[low], 0.0)
        if bottom >= 0:
            new[bottom] = new[bottom + 1]
