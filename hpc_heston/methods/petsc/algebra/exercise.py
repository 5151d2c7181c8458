"""Early exercise as interchangeable rules for one implicit step,

    S u >= b,    u >= obstacle,    with equality in one of the two at every node,

where S is M less a multiple of A, from M u' = A u. A rule knows nothing else of the scheme or the contract.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import destroy, multiply
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.algebra.linear import LinearSolver
from hpc_heston.methods.petsc.algebra.release import HASTY, still_held
from hpc_heston.methods.petsc.algebra.separated import form_of, shell
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.runtime.petsc import petsc


def most_iterations(partition: Any) -> int:
    """For Newton's method, which may move the edge of the exercise region by only one node at a time."""
    return 50 + sum(partition.shape)


class Rule(ABC):
    """Making a rule, and all its methods but `state`, are collective."""

    @abstractmethod
    def solve(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        """Overwrite the block `u`, which holds a guess. The obstacle is a block, with -inf where there is none."""

    def state(self) -> dict[str, np.ndarray]:
        """The blocks that the next solve depends on, for `Stepper.state`."""
        return {}

    def forget(self) -> None:  # noqa: B027
        """The value has jumped, so the last solve says nothing about the next."""

    def close(self) -> None:  # noqa: B027
        """Destroy PETSc objects."""


class Unconstrained(Rule):
    """No early exercise: the obstacle is ignored."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solver = solver

    def solve(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        self.solver.solve(system, rhs, u)

    def close(self) -> None:
        self.solver.close()


class Splitting(Unconstrained):
    """Ikonen and Toivanen (2004): one linear solve with the last step's multiplier, then an update node by node."""

    def __init__(self, solver: LinearSolver, shape: tuple[int, int]) -> None:
        super().__init__(solver)
        self._multiplier = np.zeros(shape)

    def solve(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        push = system.span * self._multiplier * (obstacle > -np.inf)
        self.solver.solve(system, rhs + multiply(system.mass, push), u)
        u -= push
        push = np.maximum(obstacle - u, 0.0)
        u += push
        self._multiplier[:] = push / system.span

    def state(self) -> dict[str, np.ndarray]:
        return {"multiplier": self._multiplier}

    def forget(self) -> None:
        self._multiplier.fill(0.0)


class Penalty(Unconstrained):
    """Forsyth and Vetzal (2002): Newton's method on S u = b + span * rate * max(obstacle - u, 0).

    It ends when the penalised nodes stay the same, or the iterates differ by a root mean square under `tolerance`.
    While those nodes still change, a rough solve will do, and `still_held` frees more of them than Newton would.
    """

    def __init__(self, solver: LinearSolver, partition: Any, counter: Counter, rate: float, tolerance: float) -> None:
        super().__init__(solver)
        self._partition, self._counter, self._rate, self._tolerance = partition, counter, rate, tolerance
        self._most, self._nodes = most_iterations(partition), math.prod(partition.shape)
        self._source: Any = None
        self._matrix: Any = None
        self._state = -1
        self._added = np.zeros(partition.block_shape)
        counter.register("penalty_iterations")

    def solve(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        guess = np.maximum(u, obstacle)
        for short_cuts in (HASTY, 0):  # where drift dominates, they can lead into a cycle
            u[:] = guess
            if self._newton(system, rhs, obstacle, u, short_cuts):
                return
        self._counter.fail(
            "the penalty iteration",
            f"the exercise region still changes after {self._most} iterations",
            "use more time_steps or another early_exercise",
        )

    def _newton(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray, short_cuts: int) -> bool:
        """Whether it converges, with short cuts in so many of its first iterations."""
        stiffness = system.span * self._rate
        active = (u <= obstacle) & (multiply(system.matrix, u) > rhs)
        settled = False
        for iteration in range(self._most):
            before, floor, hasty = u.copy(), np.where(active, obstacle, 0.0), iteration < short_cuts
            np.copyto(u, floor, where=active)
            penalised = self._penalised(system, stiffness * active)
            solved = self.solver.solve(penalised, rhs + stiffness * floor, u, rough=hasty and not settled)
            self._counter.add("penalty_iterations")
            # A penalised node is under the obstacle by force / stiffness, which the solver's error may hide.
            force, sunk = multiply(system.matrix, u) - rhs, ~active & (u < obstacle - self._tolerance)
            held = still_held(self._partition, active, force) if hasty else active & (force > 0)
            moved = np.sum(np.square((u - before) / np.maximum(np.abs(u), 1.0)))
            changed, moved = self._partition.team.reduce([np.count_nonzero((sunk | held) != active), moved])
            settled = not changed or (iteration > 0 and moved <= self._nodes * self._tolerance**2)
            if settled and solved:
                return True
            active = sunk | held
        return False

    def close(self) -> None:
        super().close()
        destroy(self._matrix)

    def _penalised(self, system: System, added: np.ndarray) -> System:
        source, form = system.matrix, system.form and system.form._replace(added=added)
        same = source is self._source and source.stateGet() == self._state
        if not same or self._partition.team.any(not np.array_equal(added, self._added)):
            if form and form_of(source):
                self._matrix = shell(form, self._matrix)
            else:
                self._add_to_copy(source, added, same)
            self._source, self._state, self._added = source, source.stateGet(), added
        return system._replace(matrix=self._matrix, form=form)

    def _add_to_copy(self, source: Any, added: np.ndarray, same: bool) -> None:
        if source is not self._source:
            destroy(self._matrix)
            self._matrix = source.copy()
        elif not same:
            source.copy(self._matrix, petsc().Mat.Structure.SAME_NONZERO_PATTERN)
        diagonal = source.getDiagonal()
        diagonal.array[:] += added.ravel()
        self._matrix.setDiagonal(diagonal)
        destroy(diagonal)
