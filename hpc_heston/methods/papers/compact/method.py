"""The options and the plan of `compact`."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field

from hpc_heston.discrete.events import terminal
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import dates
from hpc_heston.equation.problem import Problem, legs
from hpc_heston.inputs.spec import Number, Word, to_count
from hpc_heston.inputs.task import Task
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.papers.compact.fourier import stiffness
from hpc_heston.methods.papers.compact.mesh import choose_mesh
from hpc_heston.methods.papers.compact.space import CompactSpace
from hpc_heston.methods.papers.shared import refuse_others, stable_schedule
from hpc_heston.methods.petsc.implicit.solving import Exercise, Solving
from hpc_heston.methods.petsc.implicit.stepper import ThetaStepper
from hpc_heston.runtime.partition import Partition

_MARGIN = 0.9  # of the stability bound, so that the shortest waves decay


class RawStepper(ThetaStepper):
    """Starts from the payoff at the nodes, which costs two orders."""

    def start(self) -> None:
        values = terminal(self.problem, self.plan.schedule.events[0], self.plan.x, smooth=False)
        self.value[:] = values[self.partition.columns]


class Compact(Solving):
    """`boundaries = "paper"` brings the paper's fixed frame too. `implicitness` is its mu."""

    name: ClassVar = "compact"

    early_exercise: Exercise = "psor"
    boundaries: Annotated[Literal["equation", "paper"], Word] = "equation"
    lattice: Annotated[Literal["auto", "tied", "free"], Word] = "auto"
    smoothing: bool = True
    implicitness: Annotated[Number, Field(ge=0, le=1)] = 0.5
    damping: Annotated[int, BeforeValidator(to_count), Field(ge=0, le=64)] = 4
    allow_unstable: bool = False

    def plan(self, task: Task) -> Plan:
        refuse_others(self.name, task)
        problem = legs(task.model, task.option, moving=self.boundaries != "paper")[0]
        mesh = choose_mesh(problem, task, self.lattice)
        rate = (1 - 2 * self.implicitness) * stiffness(problem, mesh.x, mesh.v) if self.implicitness < 0.5 else 0.0
        kinks = sum(event.changes_value() for event in dates(task.model, task.option).values())
        usual = max(64 if problem.constrained else 32, 4 * kinks) * (1 if self.implicitness == 0.5 else 8)
        usual = max(usual, math.ceil(rate * task.option.maturity / _MARGIN))
        schedule, notes = stable_schedule(task, rate, usual, self.allow_unstable)
        return Plan((problem,), mesh.x, mesh.v, schedule, mesh.variance, (*mesh.notes, *notes))

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        space = CompactSpace(problem, plan, partition, self.boundaries == "paper")
        return (ThetaStepper if self.smoothing else RawStepper)(space, self, self.implicitness, self.damping)

    def orders(self) -> tuple[int, int]:
        return 4, 2 if self.implicitness == 0.5 else 1

    def assembles(self) -> bool:
        return super().assembles() or self.boundaries == "paper"

    def bytes_per_point(self) -> float:
        return 2200 + 500 * self.newton() if self.assembles() else 1300 + 200 * self.newton()

    def seconds_per_point(self) -> float:
        if self.assembles():
            return 6e-6 if self.newton() else 2e-6
        return {"penalty": 1.3e-6, "vi": 3.5e-6}.get(self.early_exercise, 8e-7)
