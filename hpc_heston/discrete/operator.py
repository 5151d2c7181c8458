"""One leg's equation on a plan's meshes, as tables of central differences."""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete import central
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.terms import U_V, Terms


class Differences:
    """The tables of `central` for the whole meshes, at any instant."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self._plan = problem, plan
        self.span = problem.span(plan.x)
        self._weights: dict[int, np.ndarray] = {}

    def levels(self, terms: Terms) -> np.ndarray:
        power = central.separate(terms).level_power
        return self._plan.v if power == 1 else self._plan.v**power

    def level_rises(self, terms: Terms) -> np.ndarray:
        """The upward drift of the variance, which stands for the level's."""
        drifts = [term.coefficient * self._plan.v**term.power for term in terms if term.derivative == U_V]
        return np.maximum(sum(drifts, np.zeros(self._plan.v.size)), 0.0)

    def in_spot(self, terms: Terms, order: int, time: float) -> np.ndarray:
        problem, x, parts = self._problem, self._plan.x, central.separate(terms)
        if order not in self._weights:
            self._weights[order] = central.spot_weights(x, *self.span, order)
        factors = central.spot_factors(parts, lambda: problem.spots(x, problem.option.maturity - time))
        return central.spot_table(x, self._weights[order], factors, self._plan.variance**parts.level_power)

    def in_variance(self, terms: Terms, order: int, fading: bool = True) -> np.ndarray:
        return central.variance_table(self._plan.v, order, central.separate(terms), fading)
