"""The options of the `adi` method."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc_heston.discrete.central import reach
from hpc_heston.discrete.domain import needs_grading
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.step_sizes import Spacing
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.spec import Number, Positive, Word, to_count
from hpc_heston.methods.adi.stepper import AdiStepper
from hpc_heston.methods.adi.steps import Weights
from hpc_heston.methods.base import Method, Stepper
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition


class _Scheme(NamedTuple):
    usual: float  # implicitness
    least: float  # for stability at any step size with a mixed term (in 't Hout and Welfert, 2009)


_SCHEMES = {
    "douglas": _Scheme(0.5, 0.5),
    "craig-sneyd": _Scheme(0.5, 0.5),
    "modified-craig-sneyd": _Scheme(1 / 3, 1 / 3),
    "hundsdorfer-verwer": _Scheme(0.5 + math.sqrt(3) / 6, 1 - math.sqrt(0.5)),
}


class Adi(Method):
    name: ClassVar = "adi"
    needs_petsc: ClassVar = False

    scheme: Annotated[Literal["douglas", "craig-sneyd", "modified-craig-sneyd", "hundsdorfer-verwer"], Word] = (
        "hundsdorfer-verwer"
    )
    order: Annotated[Literal[2, 4, 6], BeforeValidator(to_count)] = 4
    implicitness: Annotated[Number, Field(le=1)] | None = None
    early_exercise: Annotated[Literal["brennan-schwartz", "splitting", "penalty", "psor", "vi"], Word] = (
        "brennan-schwartz"
    )
    penalty: Positive = 1e8

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.early_exercise in ("psor", "vi"):
            raise InputError(
                "early_exercise",
                f"'{self.early_exercise}' needs the method 'implicit'; with 'adi' use 'brennan-schwartz', "
                "'splitting' or 'penalty'",
            )
        least = _SCHEMES[self.scheme].least
        if self.implicitness is not None and self.implicitness < least - 1e-3:
            raise InputError("implicitness", f"must be at least {least:.4g} for {self.scheme} to be stable")
        if self.order == 6 and (self.scheme != "hundsdorfer-verwer" or (self.implicitness or 1) < 0.6):
            raise InputError("order", "6 needs the scheme 'hundsdorfer-verwer' with an implicitness of at least 0.6")
        return self

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        return AdiStepper(problem, plan, partition, self.order, self.weights(problem))

    def weights(self, problem: Problem) -> Weights:
        theta = self.implicitness or _SCHEMES[self.scheme].usual
        mu, beta = {"hundsdorfer-verwer": (0.5, 1.0), "modified-craig-sneyd": (0.5 - theta, 0.0)}.get(
            self.scheme, (0, 0)
        )
        softness = problem.option.maturity / self.penalty if self.early_exercise == "penalty" else 0.0
        return Weights(theta, float(mu), float(beta), self.scheme != "douglas", softness, self._within_stages(problem))

    def _within_stages(self, problem: Problem) -> bool:
        """Brennan and Schwartz's sweeps find one exercise interval on a line. A payoff function may have many."""
        return problem.constrained and self.early_exercise == "brennan-schwartz" and not callable(problem.option.payoff)

    def orders(self) -> tuple[int, int]:
        first = self.scheme == "douglas" or (self.scheme == "craig-sneyd" and self.implicitness not in (None, 0.5))
        return self.order, 1 if first else 2

    def bytes_per_point(self) -> float:
        return 80  # with the corrections or the factors that a spot split keeps

    def seconds_per_point(self) -> float:
        return 1e-8

    def grades(self, problem: Problem) -> bool:
        return needs_grading(problem)

    def grading(self, problem: Problem) -> Spacing:
        return "graded" if problem.constrained and not self._within_stages(problem) else "quadratic"

    def ghosts(self) -> int:
        return reach(self.order)
