"""What a method is: options that make a plan, and a stepper that the one time loop drives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from hpc_heston.discrete.domain import choose_domain, choose_legs, obey_grid
from hpc_heston.discrete.events import terminal
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import dates, make_schedule
from hpc_heston.discrete.step_sizes import Spacing
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.spec import Spec
from hpc_heston.inputs.task import Task
from hpc_heston.runtime.partition import Partition

# The domain does not depend on the number of points, so it must do for the finest grid of a study.
TRUNCATION = 1e-10


class Stepper(ABC):
    """Advances one leg's u on this rank's block. Making one, and all its methods but `state`, are collective.

    Between calls of `advance` the whole state is in `state()`, `scalars` and `counts`. The loop changes `value` on
    event dates, before a step that the schedule marks as rough, and a checkpoint overwrites all three in place.
    """

    value: np.ndarray  # the block of u: a view that stays valid until `close`
    chunk = 1  # the most steps to ask for at once; the same on every rank

    def __init__(self, problem: Problem, plan: Plan, partition: Partition) -> None:
        self.problem, self.plan, self.partition = problem, plan, partition
        self.scalars: dict[str, float] = {}  # the same on every rank, such as an adapted relaxation factor
        self.counts: dict[str, np.ndarray] = {}  # iterations in each step by solver, for the result file

    def start(self) -> None:
        """Set the value at maturity."""
        plan, name = self.plan, ("terminal", self.problem.weight)
        row = plan.reuse(name, plan.x, partial(terminal, self.problem, plan.schedule.events[0], plan.x))
        self.value[:] = row[self.partition.columns]

    @abstractmethod
    def advance(self, first: int, last: int) -> None:
        """Take the schedule's steps from `first` up to `last`. No event lies between them."""

    def steer(self, speeds: np.ndarray) -> None:
        """For a leg that `knocks_in`: how fast u moves on the barriers during the next step. The block is 0 between."""
        raise NotImplementedError

    def state(self) -> dict[str, np.ndarray]:
        """The blocks that the next step depends on, as writable views."""
        return {"value": self.value}

    def close(self) -> None:  # noqa: B027
        """Destroy PETSc objects."""


class Method(Spec):
    """The keys of `[method]` are a subclass's fields."""

    name: ClassVar[str]
    needs_petsc: ClassVar[bool] = True  # if so the partition is a `DmdaPartition`, even on one process

    # As on a PETSc command line.
    petsc_options: str = ""

    def plan(self, task: Task) -> Plan:
        """Check that the job suits the method, and settle mesh and steps. The same on every rank, with no messages."""
        problems, grid = choose_legs(task.model, task.option, task.output.variances), task.grid
        domain = choose_domain(problems[0], task.output.spots, task.output.variances, TRUNCATION)
        domain = obey_grid(domain, problems[0], grid)
        events = dates(task.model, task.option, task.output.snapshots)
        kinks = sum(event.changes_value() for event in events.values())
        graded = grid.time_spacing == "graded" if grid.time_spacing else self.grades(problems[0])
        schedule = make_schedule(
            events, grid.time_steps or max(256, 8 * kinks), self.grading(problems[0]) if graded else "uniform"
        )
        x, v = domain.x.nodes(grid.spot_points or 257), domain.v.nodes(grid.variance_points or 129)
        return Plan(problems, x, v, schedule, domain.variance)

    @abstractmethod
    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper: ...

    @abstractmethod
    def orders(self) -> tuple[int, int]:
        """The orders in space and in time, on a smooth problem."""

    @abstractmethod
    def bytes_per_point(self) -> float:
        """Peak memory of one stepper, for the check before a solve and for sizing cluster jobs."""

    @abstractmethod
    def seconds_per_point(self) -> float:
        """Rough time of one step on one core, for sizing cluster jobs."""

    def step_seconds(self, plan: Plan) -> float:
        """Likewise for the whole mesh."""
        return plan.v.size * plan.x.size * self.seconds_per_point()

    def grades(self, problem: Problem) -> bool:
        """Whether steps are graded unless the user says otherwise. Each new size may cost a factorisation."""
        return problem.constrained

    def grading(self, problem: Problem) -> Spacing:
        """What graded steps are for this method."""
        return "graded"

    def ghosts(self) -> int:
        """How far the stencil reaches; at least 2, which the Greeks need."""
        return 2

    def table(self) -> dict[str, Any]:
        return {"name": self.name, **self.__dict__}
