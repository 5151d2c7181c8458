"""Fuster Valls's scheme (87): exponential time differencing with Simpson's rule for the penalty term f,

    u <- exp(kA) (u + k f / 6) + (2 k / 3) exp(kA / 2) f + k f / 6.

No exponential is formed. With P = I + A / q a safe forward Euler step, exp(tA) is the mean of P^n over a Poisson law
of mean q t (uniformisation). Both exponentials are series in the same P, so one pass of Horner's rule sums them. The
coefficients are positive: there is no cancellation, and the sum is non-negative whenever A's off-diagonals are.
"""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients, coefficients
from hpc_heston.methods.papers.canonical.bounds import euler_rate
from hpc_heston.methods.papers.canonical.stencil import horner, lean
from hpc_heston.methods.papers.canonical.stepper import CanonicalStepper
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import Partition

# The share of the law's mean that a series leaves out. Time is then short by this fraction, whatever the step.
_TAIL = 1e-11


class Penalty(NamedTuple):
    strength: float  # lambda, the bound on the term's slope
    nielsen: bool


def poisson(mean: float) -> np.ndarray:
    """The probabilities of 0, 1, ..., as far as they matter, scaled to sum to 1."""
    ratios = mean / np.arange(1, int(mean + 8 * math.sqrt(mean)) + 16)
    mode = int(mean)  # products taken outwards from it neither overflow nor lose digits
    law = np.concatenate([np.cumprod(1 / ratios[:mode][::-1])[::-1], [1.0], np.cumprod(ratios[mode:])])
    beyond = np.cumsum((law * np.arange(law.size))[::-1])[::-1]
    law = law[: np.count_nonzero(beyond > _TAIL * beyond[0])]
    return law / law.sum()


@lru_cache(maxsize=16)
def _series(mean: float, size: float) -> list[tuple[float, float]]:
    """The factors of u and of f in each power of P, highest first."""
    whole, half = poisson(mean), poisson(mean / 2)
    simpson = whole.copy()
    simpson[: half.size] += 4 * half
    simpson[0] += 1
    return list(zip(whole[::-1].tolist(), (size / 6 * simpson[::-1]).tolist(), strict=True))


@kernel
def _penalise(out: np.ndarray, u: np.ndarray, floor: np.ndarray, strength: float, pull: np.ndarray) -> None:
    """The thesis's (10) if `pull` is empty. Otherwise Nielsen's term, with C = pull and epsilon = C / strength.

    Below the payoff that one goes on along its tangent, in place of running into its pole.
    """
    for j in range(u.shape[0] - 4):
        f, row = out[j + 2, 2:], u[j + 2, 2:]
        if pull.size == 0:
            for i in range(floor.size):
                f[i] = strength * max(floor[i] - row[i], 0.0)
        else:
            for i in range(floor.size):
                gap = strength * (row[i] - floor[i])
                f[i] = pull[i] * pull[i] / (pull[i] + gap) if gap > 0 else pull[i] - gap


class EtdStepper(CanonicalStepper):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, printed: bool, penalty: Penalty) -> None:
        super().__init__(problem, plan, partition, printed)
        self.penalty = penalty
        self.other, self.force = partition.field(), partition.field()
        self.rate = euler_rate(problem, plan.x, plan.v)
        self.chunk = self.steps_for(poisson(self.rate * plan.schedule.sizes.max()).size)

    def advance(self, first: int, last: int) -> None:
        problem, schedule = self.problem, self.plan.schedule
        if problem.constrained:
            tau = schedule.tau[first:last]
            floors = np.ascontiguousarray(problem.obstacle(self.plan.x, tau, self.partition.columns))
            strikes = np.exp(problem.growth(tau))
        for start, stop, now in schedule.runs(
            partial(coefficients, problem.model), problem.equation.varies, first, last
        ):
            rows = self.operator(now)
            for n, size in enumerate(schedule.sizes[start:stop].tolist(), start - first):
                if problem.constrained:
                    self._set_force(now, floors[n], strikes[n])
                self._step(rows, lean(now), size)

    def _set_force(self, now: Coefficients, floor: np.ndarray, strike: float) -> None:
        pull = floor[:0]
        if self.penalty.nielsen:
            # C must cover the rate at which the payoff would decay: r K for a put, q S for a call.
            side = 1 if self.problem.option.type == "put" else -1
            pull = max(side * now.rate, 0) * strike + max(-side * now.dividend_yield, 0) * (strike - side * floor)
        _penalise(self.force, self.field, floor, self.penalty.strength, pull)
        if self.printed:
            block = self.partition.owned(self.force)
            block[[end for end in self.ends if end >= 0]] = 0
            block[:, [side for side in self.sides if side >= 0]] = 0

    def _step(self, rows: np.ndarray, skew: int, size: float) -> None:
        old, new, exchange = self.spare, self.other, self.partition.exchange
        old.fill(0.0)
        for a, b in _series(self.rate * size, size):
            exchange(old)
            horner(new, old, rows, 1 / self.rate, skew, self.sides, (a, self.field), (b, self.force))
            old, new = new, old
        self.value[:] = self.partition.owned(old)
