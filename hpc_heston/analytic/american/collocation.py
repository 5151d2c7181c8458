"""The boundary at which the put's time value is zero at every node of a basis.

The time value is also zero all through the exercise region, so Newton's method needs a good start. Far from the
solution its matrix gets a diagonal term that turns it into a fixed-point iteration, like that of Andersen, Lake and
Offengenden, and a term that keeps the steps smooth. Both fade with the residual.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.basis import Basis, Boundary
from hpc_heston.analytic.american.boundary import limit
from hpc_heston.analytic.american.premium import Start, TimeRule, european

_LONGEST_STEP = 0.5  # in g, the logarithm of the boundary's depth
_NOISE = 1e-11  # a time value that responds to g by less than this does not determine it


class _Linearised(NamedTuple):
    """The time values at the nodes and their derivatives in g. `diagonal` is the fixed-point iteration's matrix."""

    residual: np.ndarray
    jacobian: np.ndarray
    diagonal: np.ndarray


def _time_rules(basis: Basis, order: int) -> list[TimeRule]:
    model = basis.model
    # Within variance / pace, the noise or a drift changes the picture at the boundary.
    pace = model.sigma**2 + model.inflow + (model.rate - model.dividend_yield) ** 2
    shortest = np.maximum(basis.variances / (pace + 1e-30), 1e-5 * basis.times[:, None])
    return [TimeRule(order, time, 1) for time in shortest.ravel()]


def _linearise(boundary: Boundary, rules: list[TimeRule], error: float) -> _Linearised:
    basis, model, size = boundary.basis, boundary.basis.model, boundary.g.size
    depths = basis.scales * np.exp(boundary.g)
    residual, jacobian, diagonal = np.empty(size), np.empty((size, size)), np.empty(size)
    for row, (i, j) in enumerate(np.ndindex(depths.shape)):
        time, x = basis.times[i], limit(model) - depths[i, j]
        start = Start(np.array([x]), basis.variances[i, j], time)
        # The time value responds to g by about what exercise earns in the time left, and g must stay determined.
        earned = time * abs(model.rate - model.dividend_yield * math.exp(x))
        allowed = max(min(error * math.sqrt(time / basis.maturity), 3e-4 * earned), _NOISE / 100)
        early, late = rules[row].premium(boundary, start, allowed), european(boundary, start, allowed / 10)
        residual[row] = (late.value + early.value)[0] + math.expm1(x)
        own = depths[i, j] * ((late.slope + early.slope)[0] + math.exp(x))
        jacobian[row] = early.gradient.ravel()
        diagonal[row] = max(own, 0) + abs(early.gradient.sum())
        jacobian[row, row] -= own
    return _Linearised(residual, jacobian, diagonal)


def _step(now: _Linearised, g: np.ndarray, caution: float) -> np.ndarray:
    times, variances = g.shape
    diagonal = now.diagonal + _NOISE
    pull = np.clip(now.residual / diagonal, -1, 1)  # the fixed-point iteration's step
    typical = math.sqrt(np.mean(pull**2))
    damping = np.clip(caution * np.maximum(abs(pull), typical), 1e-3, 1)
    in_time, in_variance = (np.diff(np.eye(size), 2, axis=0) for size in g.shape)
    roughness = np.kron(in_time.T @ in_time, np.eye(variances)) + np.kron(np.eye(times), in_variance.T @ in_variance)
    # A node that is not determined follows the one with more time left.
    follow = (_NOISE / diagonal)[:, None] * (np.eye(g.size) - np.eye(g.size, k=variances))
    matrix = np.diag(damping) + caution * typical * roughness + follow - now.jacobian / diagonal[:, None]
    return np.clip(np.linalg.solve(matrix, pull - follow @ g.ravel()), -_LONGEST_STEP, _LONGEST_STEP)


def collocate(start: Boundary, order: int, error: float, passes: int) -> tuple[Boundary, float]:
    """Improve `start` until the time values are near `error`. `order` is the time rule's.

    The number returned is 0, or the largest time value that is left if `passes` were too few.
    """
    boundary, rules = start, _time_rules(start.basis, order)
    caution, change, expected, left = 2.0, None, None, math.inf
    for _ in range(passes):
        now = _linearise(boundary, rules, error)
        if not (np.isfinite(now.residual).all() and np.isfinite(now.jacobian).all()):
            return boundary, math.inf
        if change is not None:  # as in a trust region, a step that did what was expected makes the next one bolder
            weight = 1 / (now.diagonal + _NOISE)
            surprise = np.linalg.norm(weight * (now.residual - expected)) / np.linalg.norm(weight * change)
            caution = max(caution / 2, 0.7) if surprise < 0.3 else min(caution * 3, 20) if surprise > 0.8 else caution
        step = _step(now, boundary.g, caution)
        boundary = Boundary(start.basis, boundary.g + step.reshape(start.g.shape))
        change = now.jacobian @ step
        expected = now.residual + change
        left = np.max(abs(expected) + now.diagonal * step**2)  # the second term stands for the curvature
        if left < 10 * error and abs(step).max() < 0.2:
            return boundary, 0.0
    return boundary, float(left)
