"""The keys of every method that solves unsplit systems."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from hpc_heston.discrete.plan import Plan
from hpc_heston.inputs.spec import Number, Word
from hpc_heston.methods.base import Method
from hpc_heston.methods.petsc.algebra.choice import may_need_entries, need_entries
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.algebra.exercise import Penalty, Rule, Splitting, Unconstrained
from hpc_heston.methods.petsc.algebra.inequality import Inequality
from hpc_heston.methods.petsc.algebra.linear import TOLERANCE, LinearSolver
from hpc_heston.methods.petsc.algebra.psor import Psor
from hpc_heston.methods.petsc.implicit.space import Space
from hpc_heston.runtime.petsc import petsc

Exercise = Annotated[Literal["splitting", "penalty", "psor", "vi"], Word]

# The factors of differences that only resemble the matrix underestimate a solve's error by about this much.
_UNDERESTIMATE = 10.0


class Solving(Method):
    early_exercise: Exercise = "splitting"
    penalty: Annotated[Number, Field(gt=0, le=1e14)] = 1e8  # the penalty's rate, times the maturity
    relaxation: Annotated[Number, Field(gt=0, lt=2)] | None = None  # of PSOR; None adapts it
    solver_tolerance: Annotated[Number, Field(ge=1e-14, le=1e-4)] = TOLERANCE  # of each solve, in units of u

    def newton(self) -> bool:
        """Whether an American option's steps each take a few linear solves."""
        return self.early_exercise in ("penalty", "vi")

    def assembles(self) -> bool:
        """Whether the keys and options may call for more than ADI's factors. It judges a solve before it starts."""
        return self.early_exercise == "psor" or may_need_entries(self.petsc_options)

    def step_seconds(self, plan: Plan) -> float:
        """Without early exercise the rule costs nothing. A step is then one linear solve, as under `splitting`."""
        constrained = any(leg.constrained for leg in plan.legs)
        method = self if constrained else self.model_copy(update={"early_exercise": "splitting"})
        return plan.v.size * plan.x.size * method.seconds_per_point()

    def factors(self, space: Space) -> bool:
        """Whether ADI's factors precondition the steps, under the options that are in force."""
        relaxes = self.early_exercise == "psor" and space.problem.constrained
        return space.order is not None and not relaxes and not need_entries(petsc().Options().getAll())

    def rule(self, space: Space, counter: Counter, factored: bool = False) -> Rule:
        """What solves each step's system. Collective."""
        partition, tolerance = space.partition, self.solver_tolerance
        name = self.early_exercise if space.problem.constrained else None
        if name == "psor":
            return Psor(partition, counter, tolerance, self.relaxation)
        if name == "vi":
            return Inequality(partition, counter, tolerance, space.fixed, factored)
        caution = _UNDERESTIMATE if factored and not space.exact_tables else 1.0
        solver = LinearSolver(partition, counter, tolerance / caution, space.fixed, factored)
        if name == "penalty":
            return Penalty(solver, partition, counter, self.penalty / space.problem.option.maturity, tolerance)
        return Splitting(solver, partition.block_shape) if name else Unconstrained(solver)
