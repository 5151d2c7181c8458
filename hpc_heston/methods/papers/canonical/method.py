"""The options and plans of `canonical-explicit` and `canonical-etd`."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial
from typing import Annotated, ClassVar, Literal

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem, legs
from hpc_heston.inputs.option import is_plain
from hpc_heston.inputs.spec import Positive, Word
from hpc_heston.inputs.task import Task
from hpc_heston.methods.base import Method, Stepper
from hpc_heston.methods.papers.canonical import bounds
from hpc_heston.methods.papers.canonical.etd import EtdStepper, Penalty, poisson
from hpc_heston.methods.papers.canonical.explicit import ExplicitStepper
from hpc_heston.methods.papers.canonical.lattice import Lattice, choose_lattice
from hpc_heston.methods.papers.canonical.stencil import HELD, ONE_SIDED
from hpc_heston.methods.papers.shared import instants, modest_domain, refuse_others, stable_schedule
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition

# Far below the error of any affordable grid, so that a study's orders show.
_TRUNCATION = 1e-8
# At the bound itself the finest ripples of the payoff never decay.
_MARGIN = 0.9
_FEWEST_STEPS = 256
_SWEEP_SECONDS = 2e-9  # for a point in one application of the stencil


class Canonical(Method):
    """`boundaries = "paper"` brings the paper's own frame and raw payoff too."""

    needs_petsc: ClassVar = False
    _mesh_bound: ClassVar[str]

    lattice: Annotated[Literal["auto", "rhomboid", "free"], Word] = "auto"
    boundaries: Annotated[Literal["equation", "paper"], Word] = "equation"
    allow_unstable: bool = False

    def plan(self, task: Task) -> Plan:
        self._check(task)
        problem = self._problem(task)
        domain = modest_domain(problem, task, _TRUNCATION)
        lattice = choose_lattice(problem, domain, task.grid, self.lattice, partial(self._sweeps, problem))
        rate = self._rate(problem, lattice.x, lattice.v)
        schedule, notes = stable_schedule(task, rate, self._steps(problem, rate), self.allow_unstable)
        notes = (*lattice.notes, *notes, *self._positivity(problem, lattice))
        return Plan((problem,), lattice.x, lattice.v, schedule, domain.variance, notes)

    def orders(self) -> tuple[int, int]:
        return 2, 1

    def _check(self, task: Task) -> None:
        refuse_others(self.name, task)
        if self.boundaries == "paper" and not (is_plain(task.option) and task.option.exercise != "bermudan"):
            raise InputError(
                "method.boundaries",
                "'paper' is for European and American puts and calls without cash dividends; leave the key out",
            )

    def _steps(self, problem: Problem, rate: float) -> int:
        return max(math.ceil(min(rate * problem.option.maturity / _MARGIN, 1e300)), _FEWEST_STEPS)

    def _positivity(self, problem: Problem, lattice: Lattice) -> tuple[str, ...]:
        x, v = lattice.x, lattice.v
        rows = bounds.negative_rows(problem, x, v, HELD if self.boundaries == "paper" else ONE_SIDED)
        effect = f"a weight is negative in {rows} of its {v.size} rows, so prices near 0 may dip below it"
        if not lattice.tied:
            return (f"the mesh does not ensure positivity: {effect}",) if rows else ()
        excess = bounds.excess(problem, x, v, pointwise=isinstance(self, CanonicalExplicit))
        if excess <= 1:
            return ()
        extent = f" by a factor of {excess:.3g}"
        if excess == math.inf:
            extent = ", as all do that reach variance 0" if v[0] == 0 else ", as all do when |rho| = 1"
        effect = effect if rows else "no weight is negative all the same"
        return (f"the mesh breaks the paper's positivity condition {self._mesh_bound}{extent}; {effect}",)

    @abstractmethod
    def _problem(self, task: Task) -> Problem: ...

    @abstractmethod
    def _rate(self, problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
        """One over the largest safe time step."""

    @abstractmethod
    def _sweeps(self, problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
        """How often a solve with the default steps applies the stencil to each node."""


class CanonicalExplicit(Canonical):
    name: ClassVar = "canonical-explicit"
    _mesh_bound: ClassVar = "(81) or (88)"

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        return ExplicitStepper(problem, plan, partition, self.boundaries == "paper")

    def bytes_per_point(self) -> float:
        return 24

    def seconds_per_point(self) -> float:
        return _SWEEP_SECONDS

    def _problem(self, task: Task) -> Problem:
        return legs(task.model, task.option, moving=self.boundaries != "paper")[0]

    def _rate(self, problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
        return bounds.euler_rate(problem, x, v)

    def _sweeps(self, problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
        return self._steps(problem, self._rate(problem, x, v))


class CanonicalEtd(Canonical):
    """`penalty` is the thesis's lambda, a rate per year. For Nielsen's form it is C / epsilon, the steepest slope."""

    name: ClassVar = "canonical-etd"
    _mesh_bound: ClassVar = "(96)"

    early_exercise: Annotated[Literal["penalty"], Word] = "penalty"
    penalty: Positive | None = None
    penalty_form: Annotated[Literal["linear", "nielsen"], Word] = "linear"

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        penalty = Penalty(self.penalty_strength(problem), self.penalty_form == "nielsen")
        return EtdStepper(problem, plan, partition, self.boundaries == "paper", penalty)

    def bytes_per_point(self) -> float:
        return 40

    def seconds_per_point(self) -> float:
        return 3e-8

    def step_seconds(self, plan: Plan) -> float:
        """A step sums more terms than there are explicit steps in it, so a finer mesh makes each point dearer."""
        mean = bounds.euler_rate(plan.legs[0], plan.x, plan.v) * float(plan.schedule.sizes.mean())
        return super().step_seconds(plan) + plan.v.size * plan.x.size * _SWEEP_SECONDS * _terms(mean)

    def _check(self, task: Task) -> None:
        super()._check(task)
        if self.penalty_form == "nielsen" and task.output.exercise_boundary:
            raise InputError(
                "output.exercise_boundary",
                "Nielsen's penalty keeps the price above the payoff everywhere; use penalty_form = 'linear'",
            )
        if self.penalty_form == "nielsen" and task.option.payoff != "vanilla":
            raise InputError("method.penalty_form", "'nielsen' is for puts and calls; use 'linear'")

    def _problem(self, task: Task) -> Problem:
        sound = self.boundaries != "paper"
        return legs(task.model, task.option, moving=sound, compounded=sound)[0]

    def penalty_strength(self, problem: Problem) -> float:
        """The price sinks about rate / strength of the strike under the payoff; by default that is 1e-4.

        Nielsen's form lifts it by several times its epsilon, which is that same ratio, and so gets 1e-5.
        """
        if self.penalty:
            return self.penalty
        rate = max(max(abs(now.rate), abs(now.dividend_yield), 0.02) for now in instants(problem))
        return rate / (1e-5 if self.penalty_form == "nielsen" else 1e-4)

    def _rate(self, problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
        """Without a penalty term a step of any length is exact."""
        return self.penalty_strength(problem) + bounds.diagonal(problem, x, v) if problem.constrained else 0.0

    def _sweeps(self, problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
        steps = self._steps(problem, self._rate(problem, x, v))
        mean = bounds.euler_rate(problem, x, v) * problem.option.maturity / steps
        return steps * _terms(mean)


def _terms(mean: float) -> float:
    """In the series of a step that spans `mean` explicit steps."""
    return poisson(mean).size if mean < 1e4 else mean
