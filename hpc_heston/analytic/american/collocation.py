"""The boundary at which the put's time value is zero at every node of a basis, within a limit on the work."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from hpc_heston.analytic.american.basis import Boundary
from hpc_heston.analytic.american.boundary import limit
from hpc_heston.analytic.american.premium import Start, TimeRule, european
from hpc_heston.analytic.american.resolutions import Plan
from hpc_heston.analytic.american.steps import NOISE, Linearised, Step, damped, least_squares, step_of

_FINE = 1e-6  # a resolution with a smaller error starts near its solution


class Solved(NamedTuple):
    """`left` is 0, or the largest time value at a node if the iteration fell short. `spent` is the work of `passes`."""

    boundary: Boundary
    left: float
    spent: int
    passes: int


class _Equations:
    """The time values at the nodes of a plan. Each evaluation is a pass, and all together may take the work `most`."""

    def __init__(self, plan: Plan, most: float) -> None:
        self.plan, self.most, self.spent, self.passes = plan, most, 0, 0
        basis, model = plan.basis, plan.basis.model
        # Within variance / pace, the noise or a drift changes the picture at the boundary.
        pace = model.sigma**2 + model.inflow + (model.rate - model.dividend_yield) ** 2
        shortest = np.maximum(basis.variances / (pace + 1e-30), 1e-5 * basis.times[:, None])
        self._rules = [TimeRule(plan.resolution.order, time, 1) for time in shortest.ravel()]

    def at(self, g: np.ndarray) -> Linearised | None:
        """None if the passes or the work have run out, or the numbers are not finite."""
        if self.passes == self.plan.resolution.passes or self.spent * (1 + 1 / max(self.passes, 1)) > self.most:
            return None
        self.passes += 1
        basis, model = self.plan.basis, self.plan.basis.model
        boundary, depths = Boundary(basis, g), basis.scales * np.exp(g)
        residual, jacobian, diagonal = np.empty(g.size), np.empty((g.size, g.size)), np.empty(g.size)
        for row, (i, j) in enumerate(np.ndindex(g.shape)):
            if self.spent > self.most:
                return None
            time, x = basis.times[i], limit(model) - depths[i, j]
            start, error = Start(np.array([x]), float(basis.variances[i, j]), time), self.plan.errors[row]
            # The time value responds to g by about what exercise earns in the time left, and g must stay determined.
            earned = time * abs(model.rate - model.dividend_yield * math.exp(x))
            allowed = max(min(error * math.sqrt(time / basis.maturity), 3e-4 * earned), NOISE / 100)
            early, late = self._rules[row].premium(boundary, start, allowed), european(boundary, start, allowed / 10)
            self.spent += early.work + late.work
            residual[row] = (late.value + early.value)[0] + math.expm1(x)
            own = depths[i, j] * ((late.slope + early.slope)[0] + math.exp(x))
            jacobian[row] = early.gradient.ravel()
            diagonal[row] = max(own, 0) + abs(early.gradient.sum())
            jacobian[row, row] -= own
        finite = np.isfinite(residual).all() and np.isfinite(jacobian).all()
        return Linearised(g, residual, jacobian, diagonal) if finite else None

    def worst(self, time_values: np.ndarray) -> float:
        """The largest, with less weight at the variances that paths rarely reach."""
        return float(np.max(abs(time_values) / self.plan.errors)) * self.plan.resolution.error

    def settled_by(self, step: Step, curvature: float = 1.0) -> bool:
        return self.worst(step.left(curvature)) < 10 * self.plan.resolution.error and abs(step.change).max() < 0.2

    def solved(self, g: np.ndarray, left: float) -> Solved:
        return Solved(Boundary(self.plan.basis, g), left, self.spent, self.passes)


def collocate(plan: Plan, g: np.ndarray, most: float) -> Solved:
    """Improve `g` until the time values are near the plan's errors, or else give the best that was seen."""
    equations, caution, fine = _Equations(plan, most), 2.0, plan.resolution.error < _FINE
    if (now := equations.at(g)) is None:
        return equations.solved(g, math.inf)
    best = now
    while True:
        step = damped(now, caution)
        # Less damping often saves a whole pass, and is safe if it hardly lengthens the step.
        for boldness in (1, 5, 25):
            last = step if boldness == 1 else damped(now, caution / boldness)
            if equations.settled_by(last) and abs(last.change).max() <= 2 * abs(step.change).max():
                return equations.solved(now.g + last.change, 0.0)
        if fine and equations.worst(step.left()) > 5 * equations.worst(now.residual):
            break
        # The true depth rises with the variance. Two nodes near no variance that had one depth would have one equation.
        scales = plan.basis.scales
        step = step_of(now, np.log(np.sort(scales * np.exp(now.g + step.change)) / scales) - now.g)
        if (then := equations.at(now.g + step.change)) is None:
            break
        if equations.worst(then.residual) < equations.worst(best.residual):
            best = then
        elif fine and equations.worst(then.residual) > 1.2 * equations.worst(best.residual):
            break
        # As in a trust region, a step that did what was expected makes the next one bolder.
        weight = 1 / (then.diagonal + NOISE)
        surprise = norm(weight * (then.residual - step.expected)) / norm(weight * (step.expected - now.residual))
        caution = max(caution / 2, 0.7) if surprise < 0.3 else min(caution * 3, 20) if surprise > 0.8 else caution
        now = then
    return _polish(equations, best)


def _polish(equations: _Equations, now: Linearised) -> Solved:
    """Least squares, for as long as a step promises to gain."""
    curvature = 1.0
    while True:
        step, weights = least_squares(now, curvature), now.weights()
        if equations.settled_by(step, curvature):
            return equations.solved(now.g + step.change, 0.0)
        size = norm(weights * now.residual)
        if norm(weights * step.left(curvature)) > 0.85 * size:
            return equations.solved(now.g, equations.worst(now.residual))
        if (then := equations.at(now.g + step.change)) is None:
            # A step that cannot be checked is taken only if it gains with ten times the curvature.
            here, there = equations.worst(now.residual), 2 * equations.worst(step.left(10 * curvature))
            return equations.solved(now.g + step.change, there) if there < here else equations.solved(now.g, here)
        seen = norm(weights * (then.residual - step.expected)) / norm(weights * step.second_order)
        curvature = max(float(seen), curvature / 3, 0.3)
        if norm(weights * then.residual) < size:
            now = then
