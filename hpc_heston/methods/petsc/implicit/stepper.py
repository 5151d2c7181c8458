"""Theta and BDF2 steps for M u' = A u + source, on any `Space` and with any exercise rule.

    theta    (M - theta k A) u+ = (M + (1 - theta) k A) u + k source
    BDF2     (M - g A) u+ = M (u + w^2 / (1 + 2w) (u - u-)) + g source,    g = k (1 + w) / (1 + 2w)

Here w is the ratio of the step k to the one before. A theta step takes the model at its middle, BDF2 at its end.
"""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.inputs.model import knots
from hpc_heston.inputs.option import SAME_DATE
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.petsc.algebra.assembly import multiply
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.implicit.matrices import Matrices
from hpc_heston.methods.petsc.implicit.solving import Solving
from hpc_heston.methods.petsc.implicit.space import Space
from hpc_heston.runtime import memory
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.runtime.partition import largest_block

# A step this much longer than the last would magnify the solver's error if it extrapolated from it.
_LARGEST_RATIO = 10.0
# For each unit of 1 + stiffness: enough to gain seventeen digits.
_MOST_PASSES = 40
# This count is also how a resumed solve knows that it has fallen back.
_FALLBACKS = "multigrid_fallbacks"


class UnsplitStepper(Stepper):
    """What every stepper on PETSc's matrices has: them, a rule to solve with, and the theta step.

    If a solve with ADI's factors fails, assembled matrices and multigrid take over for good, provided that they fit.
    """

    def __init__(self, space: Space, method: Solving) -> None:
        super().__init__(space.problem, space.plan, space.partition)
        self._method, self._factored = method, method.factors(space)
        self.space, self.matrices = space, Matrices(space, self._factored)
        self.value = np.zeros(space.partition.block_shape)
        self.counter = Counter(self.counts, self.scalars, space.plan.schedule.sizes.size)
        self.rule, self._tolerance = method.rule(space, self.counter, self._factored), method.solver_tolerance

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | self.rule.state()

    def steer(self, speeds: np.ndarray) -> None:
        self.space.speeds = speeds

    def close(self) -> None:
        self.rule.close()
        self.matrices.close()

    def time_at(self, tau: float) -> float:
        """The years from today at a `tau` of the current step, kept off its ends, where a parameter may jump."""
        times = self.plan.schedule.tau
        start, end = times[self.counter.step : self.counter.step + 2]
        margin = min(2 * SAME_DATE * times[-1], (end - start) / 2)
        return times[-1] - min(max(tau, start + margin), end - margin)

    def jumped(self, n: int) -> bool:
        """Whether step n starts from a value that no step made."""
        events = self.plan.schedule.events
        return n == 0 or (n in events and events[n].changes_value())

    def obstacle(self, tau: float) -> np.ndarray:
        return np.broadcast_to(self.space.obstacle(tau) if self.problem.constrained else -np.inf, self.value.shape)

    def theta_step(self, start: float, size: float, theta: float, guess: np.ndarray) -> None:
        self.matrices.update(self.time_at(start + size / 2))
        rhs = multiply(self.matrices.mass, self.value)
        rhs += size * (theta * self.space.source(start + size) + (1 - theta) * self.space.source(start))
        if theta != 1:
            rhs += (1 - theta) * size * self.speed(self.value, start)
        self.solve(theta * size, size, rhs, start, size, guess)

    def damped_step(self, n: int, parts: int) -> None:
        """Step n as `parts` implicit Euler steps (Rannacher, 1984)."""
        start, size = self.plan.schedule.tau[n], self.plan.schedule.sizes[n] / parts
        for part in range(parts):
            self.theta_step(start + part * size, size, 1.0, self.value.copy())

    def solve(self, weight: float, span: float, rhs: np.ndarray, start: float, size: float, guess: np.ndarray) -> None:
        """Put the boundary values into a step's system M - weight A, and its solution into `value`."""
        fixed, obstacle = self.space.fixed, self.obstacle(start + size)
        edge = np.maximum(self.space.boundary(self.value, start, start + size), obstacle)[fixed]
        rhs[fixed] = guess[fixed] = edge
        self.solve_stage(weight, span, rhs, np.where(fixed, -np.inf, obstacle), guess, start + size)
        guess[fixed] = edge
        self.value[:] = guess

    def speed(self, value: np.ndarray, tau: float) -> np.ndarray:
        """A u, for matrices that are up to date."""
        local, non_local = multiply(self.matrices.operator, value), self.space.non_local(value, tau)
        return local if non_local is None else local + non_local

    def solve_stage(
        self, weight: float, span: float, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray, tau: float
    ) -> None:
        """Overwrite the guess `u`. The part of A that the matrix lacks is found by fixed-point iteration."""
        if (non_local := self.space.non_local(u, tau)) is None:
            self._solve_by_rule(weight, span, rhs, obstacle, u)
            return
        # Each pass shrinks the error by stiffness / (1 + stiffness) (d'Halluin, Forsyth and Vetzal).
        stiffness, kept = weight * self.space.intensity, {name: one.copy() for name, one in self.rule.state().items()}
        self.counter.register("jump_iterations")
        for _ in range(math.ceil(_MOST_PASSES * (1 + stiffness))):
            for name, block in self.rule.state().items():
                block[:] = kept[name]
            self._solve_by_rule(weight, span, rhs + weight * non_local, obstacle, u)
            self.counter.add("jump_iterations")
            before, non_local = non_local, self.space.non_local(u, tau)
            assert non_local is not None
            change = np.sum(np.square(weight * (non_local - before) / np.maximum(np.abs(u), 1.0)))
            if self.partition.team.reduce([change]).item() <= math.prod(self.partition.shape) * self._tolerance**2:
                return
        self.counter.fail("the iteration on the jumps", "the changes do not fall", "use more time_steps")

    def _solve_by_rule(self, weight: float, span: float, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        if self._factored and _FALLBACKS in self.counts:
            self._fall_back()
        try:
            self.rule.solve(self.matrices.system(weight, span), rhs, obstacle, u)
        except SolveError:
            if not self._factored or not self._multigrid_fits():
                raise
            self.counter.register(_FALLBACKS)
            self.counter.add(_FALLBACKS)
            self._solve_by_rule(weight, span, rhs, obstacle, u)

    def _multigrid_fits(self) -> bool:
        per_point = self._method.replace(petsc_options="-pc_type mg").bytes_per_point()
        largest = largest_block(self.partition.shape, self.partition.ranks)  # so that all ranks ask alike
        try:
            memory.require(self.partition.team, per_point * largest, "multigrid")
        except InputError:
            return False
        return True

    def _fall_back(self) -> None:
        rule, matrices = self.rule, self.matrices
        self._factored, self.matrices = False, Matrices(self.space, False)
        self.rule = self._method.rule(self.space, self.counter)
        for name, block in self.rule.state().items():
            block[:] = rule.state()[name]
        rule.close()
        matrices.close()
        self.matrices.update(matrices.time)


class ThetaStepper(UnsplitStepper):
    """A step that the schedule marks as rough becomes `damping` implicit Euler steps; 0 leaves it as it is."""

    def __init__(self, space: Space, method: Solving, theta: float = 0.5, damping: int = 4) -> None:
        super().__init__(space, method)
        self._theta, self._damping = theta, damping
        self._previous = np.zeros_like(self.value)

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"previous": self._previous}

    def advance(self, first: int, last: int) -> None:
        schedule = self.plan.schedule
        for n in range(first, last):
            self.counter.step = n
            jumped = self.jumped(n)
            if jumped:
                self.rule.forget()
            ratio = 0.0 if jumped else schedule.sizes[n] / schedule.sizes[n - 1]
            trend = self.value - self._previous
            self._previous[:] = self.value
            if schedule.rough[n] and self._damping:
                self.damped_step(n, self._damping)
            else:
                self._step(n, ratio if ratio <= _LARGEST_RATIO else 0.0, trend)

    def _step(self, n: int, ratio: float, trend: np.ndarray) -> None:
        """`trend` is the change over the step before, and `ratio` is 0 if that is of no use."""
        schedule = self.plan.schedule
        self.theta_step(schedule.tau[n], schedule.sizes[n], self._theta, self.value + ratio * trend)


class Bdf2Stepper(ThetaStepper):
    """Where the past is of no use, as on a date of the model's tables, a Crank-Nicolson step restarts it."""

    def __init__(self, space: Space, method: Solving, damping: int = 4) -> None:
        super().__init__(space, method, 0.5, damping)
        tau = self.plan.schedule.tau
        dates = tau[-1] * (1 - 2 * SAME_DATE) - np.array(knots(self.problem.model, tau[-1]))
        self._restarts = set(np.searchsorted(tau, dates).tolist())

    def _step(self, n: int, ratio: float, trend: np.ndarray) -> None:
        # A smoothed kink lies under the obstacle. The step that lifts it is no trend to be carried on.
        if not ratio or n in self._restarts or self.jumped(n - 1):
            super()._step(n, ratio, trend)
            return
        start, size = self.plan.schedule.tau[n], self.plan.schedule.sizes[n]
        weight, matrices = size * (1 + ratio) / (1 + 2 * ratio), self.matrices
        matrices.update(self.time_at(start + size))
        rhs = multiply(matrices.mass, self.value + ratio**2 / (1 + 2 * ratio) * trend)
        rhs += weight * self.space.source(start + size)
        self.solve(weight, weight, rhs, start, size, self.value + ratio * trend)
