"""The options of the `ts` method."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import dates
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.spec import Number, Word
from hpc_heston.inputs.task import Task
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.petsc.implicit.method import Order
from hpc_heston.methods.petsc.implicit.solving import Exercise, Solving
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.methods.petsc.ts.stepper import RUNS, TsStepper
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition


class Ts(Solving):
    name: ClassVar = "ts"

    scheme: Annotated[Literal["arkimex", "bdf", "cn"], Word] = "arkimex"
    order: Order = 4
    adaptive: bool = True
    step_tolerance: Annotated[Number, Field(ge=1e-11, le=0.1)] = 1e-7  # of each step's error, in units of u
    early_exercise: Exercise = "penalty"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.early_exercise == "splitting":
            raise InputError(
                "early_exercise", "'splitting' needs the method 'adi' or 'implicit'; use 'penalty', 'psor' or 'vi'"
            )
        return self

    def plan(self, task: Task) -> Plan:
        if self.adaptive:  # the schedule's steps are then only places to stop at
            stops = task.grid.time_steps or max(RUNS, len(dates(task.model, task.option, task.output.snapshots)) - 1)
            task = replace(
                task, grid=task.grid.replace(time_steps=stops, time_spacing=task.grid.time_spacing or "uniform")
            )
        return super().plan(task)

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        space = Central(problem, plan, partition, self.order)
        # The solver's error must not be taken for the step's.
        solving = self.replace(solver_tolerance=min(self.solver_tolerance, self.step_tolerance / 100))
        return TsStepper(space, solving, self.scheme, self.adaptive, self.step_tolerance)

    def orders(self) -> tuple[int, int]:
        return self.order, 3 if self.scheme == "arkimex" else 2

    def bytes_per_point(self) -> float:
        if self.assembles():
            return 2000 if self.order == 2 else 2700
        return 720 if self.early_exercise == "vi" else 600

    def seconds_per_point(self) -> float:
        # An adaptive run takes some hundred steps between its few stops.
        linear = (3e-6 if self.adaptive else 8e-7) * (5 if self.assembles() else 1)
        return linear * {"splitting": 1, "penalty": 6}.get(self.early_exercise, 12)
