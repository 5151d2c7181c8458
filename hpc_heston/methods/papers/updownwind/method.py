"""The options and the plan of `updownwind`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from hpc_heston.discrete.events import terminal
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import Schedule, dates
from hpc_heston.equation.problem import Problem, legs
from hpc_heston.inputs.spec import Number, Positive, Word, to_count
from hpc_heston.inputs.task import Task
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.papers.shared import MOST_STEPS, refuse_others, stable_schedule
from hpc_heston.methods.papers.updownwind.bounds import Discs, discs, positivity_notes
from hpc_heston.methods.papers.updownwind.mesh import Mesh, choose_mesh
from hpc_heston.methods.papers.updownwind.monitors import parse_monitor
from hpc_heston.methods.papers.updownwind.stencil import Balanced
from hpc_heston.methods.petsc.implicit.solving import Solving
from hpc_heston.methods.petsc.implicit.stepper import ThetaStepper
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition

Monitor = Annotated[Any, PlainValidator(parse_monitor)]

# At the stability bound itself the finest ripples of the payoff never decay.
_MARGIN = 0.9


class UpDownwindStepper(ThetaStepper):
    def start(self) -> None:
        """A put or call starts from its raw payoff: smoothing dips below 0, and first order does not need it."""
        smooth = self.problem.option.payoff != "vanilla"
        self.value[:] = terminal(self.problem, self.plan.schedule.events[0], self.plan.x, smooth)[
            self.partition.columns
        ]


class UpDownwind(Solving):
    """`boundaries = "paper"` brings the paper's fixed frame too. `courant` is its lambda."""

    name: ClassVar = "updownwind"

    boundaries: Annotated[Literal["equation", "paper"], Word] = "equation"
    spot_monitor: Monitor = None
    variance_monitor: Monitor = None
    courant: Positive | None = None
    implicitness: Annotated[Number, Field(ge=0, le=1)] = 0.5
    damping: Annotated[int, BeforeValidator(to_count), Field(ge=0, le=64)] = 4
    allow_unstable: bool = False

    def plan(self, task: Task) -> Plan:
        refuse_others(self.name, task)
        paper = self.boundaries == "paper"
        problem = legs(task.model, task.option, moving=not paper)[0]
        mesh = choose_mesh(problem, task, self.spot_monitor, self.variance_monitor)
        found = discs(problem, mesh.x, mesh.v, paper)
        schedule, notes = self._schedule(task, problem, mesh, found)
        notes = (*mesh.notes, *positivity_notes(problem, mesh.x, mesh.v, found), *notes)
        return Plan((problem,), mesh.x, mesh.v, schedule, mesh.variance, notes)

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        space = Balanced(problem, plan, partition, self.boundaries == "paper")
        return UpDownwindStepper(space, self, self.implicitness, self.damping)

    def orders(self) -> tuple[int, int]:
        return 1, 2 if self.implicitness == 0.5 else 1

    def bytes_per_point(self) -> float:
        return 1400 + 500 * self.newton()

    def seconds_per_point(self) -> float:
        return 6e-6 if self.early_exercise == "psor" else 3e-6 if self.newton() else 6e-7

    def _schedule(self, task: Task, problem: Problem, mesh: Mesh, found: Discs) -> tuple[Schedule, tuple[str, ...]]:
        # The theta method is stable on a disc through 0 of diameter 2 / (1 - 2 theta), and from 1/2 on a half-plane.
        rate = max(0.5 - self.implicitness, 0.0) * found.left
        if self.courant:
            task = replace(task, grid=task.grid.replace(time_steps=self._courant_steps(task, self.courant, mesh)))
        kinks = sum(event.changes_value() for event in dates(task.model, task.option).values())
        usual = max(64 if problem.constrained else 32, 2 * kinks) * (1 if self.implicitness == 0.5 else 8)
        usual = max(usual, math.ceil(rate * task.option.maturity / _MARGIN))
        try:
            schedule, notes = stable_schedule(task, rate, usual, self.allow_unstable)
        except InputError as error:
            raise (InputError("method.courant", error.problem) if self.courant else error) from None
        longest, explicit = schedule.sizes.max(), (1 - self.implicitness) * found.diagonal
        if not (self.damping or notes) and longest * explicit > 1:
            notes += (
                f"an undamped step of {longest:.3g} is longer than {1 / explicit:.3g}, up to which steps keep prices "
                "from going below 0; the payoff's kink may leave ripples, so take more steps or set method.damping",
            )
        return schedule, notes

    @staticmethod
    def _courant_steps(task: Task, courant: float, mesh: Mesh) -> int:
        if task.grid.time_steps:
            raise InputError("method.courant", "sets the time step, and so does grid.time_steps; keep one")
        steps = task.option.maturity / courant / min(np.diff(mesh.x).min(), np.diff(mesh.v).min()) ** 2
        if not steps <= MOST_STEPS:
            raise InputError(
                "method.courant", f"gives {steps:.3g} time steps; raise it, or set grid.time_steps instead"
            )
        return math.ceil(steps * (1 - 1e-9))
