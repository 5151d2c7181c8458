"""The options of the `implicit` method."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.spec import Number, Word, to_count
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.petsc.implicit.solving import Solving
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.methods.petsc.implicit.stepper import Bdf2Stepper, ThetaStepper
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition

Order = Annotated[Literal[2, 4], BeforeValidator(to_count)]


class Implicit(Solving):
    name: ClassVar = "implicit"

    scheme: Annotated[Literal["theta", "bdf2"], Word] = "theta"
    order: Order = 4
    implicitness: Annotated[Number, Field(ge=0.5, le=1)] | None = None
    damping: Annotated[int, BeforeValidator(to_count), Field(ge=0, le=64)] = 4

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scheme == "bdf2" and self.implicitness is not None:
            raise InputError("implicitness", "is for the scheme 'theta'; leave it out with 'bdf2'")
        return self

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        space = Central(problem, plan, partition, self.order)
        if self.scheme == "bdf2":
            return Bdf2Stepper(space, self, self.damping)
        return ThetaStepper(space, self, self.implicitness or 0.5, self.damping)

    def orders(self) -> tuple[int, int]:
        return self.order, 2 if self.implicitness in (None, 0.5) else 1

    def bytes_per_point(self) -> float:
        if self.assembles():
            return (1500 if self.order == 2 else 2200) + 500 * self.newton()
        return {"penalty": 440, "vi": 560}.get(self.early_exercise, 360)

    def seconds_per_point(self) -> float:
        if self.assembles():
            return 6e-6 if self.early_exercise == "psor" else 3e-6 if self.newton() else 8e-7
        return {"penalty": 5e-7, "vi": 1e-6}.get(self.early_exercise, 2e-7)
