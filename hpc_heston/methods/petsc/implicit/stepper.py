"""Theta and BDF2 steps for M u' = A u + source, on any `Space` and with any exercise rule.

    theta    (M - theta k A) u+ = (M + (1 - theta) k A) u + k source
    BDF2     (M - g A) u+ = M (u + w^2 / (1 + 2w) (u - u-)) + g source,    g = k (1 + w) / (1 + 2w)

Here w is the ratio of the step k to the one before. A theta step takes the model at its middle, BDF2 at its end.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.inputs.model import knots
from hpc_heston.inputs.option import SAME_DATE
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.petsc.algebra.assembly import multiply
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.algebra.exercise import System
from hpc_heston.methods.petsc.implicit.matrices import Matrices
from hpc_heston.methods.petsc.implicit.solving import Solving
from hpc_heston.methods.petsc.implicit.space import Space

# A step this much longer than the last would magnify the solver's error if it extrapolated from it.
_LARGEST_RATIO = 10.0


class UnsplitStepper(Stepper):
    """What every stepper on assembled matrices has: them, a rule to solve with, and the theta step."""

    def __init__(self, space: Space, method: Solving) -> None:
        super().__init__(space.problem, space.plan, space.partition)
        self.space, self.matrices = space, Matrices(space)
        self.value = np.zeros(space.partition.block_shape)
        self.counter = Counter(self.counts, self.scalars, space.plan.schedule.sizes.size)
        self.rule = method.rule(space, self.counter)

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | self.rule.state()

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
            rhs += (1 - theta) * size * multiply(self.matrices.operator, self.value)
        self.solve(System(self.matrices.system(theta * size), size, self.matrices.mass), rhs, start, size, guess)

    def damped_step(self, n: int, parts: int) -> None:
        """Step n as `parts` implicit Euler steps (Rannacher, 1984)."""
        start, size = self.plan.schedule.tau[n], self.plan.schedule.sizes[n] / parts
        for part in range(parts):
            self.theta_step(start + part * size, size, 1.0, self.value.copy())

    def solve(self, system: System, rhs: np.ndarray, start: float, size: float, guess: np.ndarray) -> None:
        """Put the boundary values into a step's system, and its solution into `value`."""
        fixed, obstacle = self.space.fixed, self.obstacle(start + size)
        edge = np.maximum(self.space.boundary(self.value, start, start + size), obstacle)[fixed]
        rhs[fixed] = guess[fixed] = edge
        self.rule.solve(system, rhs, np.where(fixed, -np.inf, obstacle), guess)
        guess[fixed] = edge
        self.value[:] = guess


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
        self.solve(System(matrices.system(weight), weight, matrices.mass), rhs, start, size, self.value + ratio * trend)
