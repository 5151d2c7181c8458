"""The boundary at which the put's time value is zero at every node of a basis.

The time value is also zero all through the exercise region, so Newton's method needs a good start. Far from the
solution its matrix gets a diagonal term that turns it into a fixed-point iteration, like that of Andersen, Lake and
Offengenden. The term fades as the steps shrink.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.boundary import Basis, Boundary, limit
from hpc_heston.analytic.american.premium import Start, TimeRule, european

_LONGEST_STEP = 0.5  # in g, the logarithm of the boundary's depth


class _Linearised(NamedTuple):
    """The time values at the nodes and their derivatives in g. `diagonal` is the fixed-point iteration's matrix."""

    residual: np.ndarray
    jacobian: np.ndarray
    diagonal: np.ndarray


def _time_rules(basis: Basis, order: int) -> list[TimeRule]:
    model = basis.model
    # Within variance / pace, the noise or a drift changes the picture at the boundary.
    pace = model.sigma**2 + model.inflow + (model.rate - model.dividend_yield) ** 2
    shortest = np.maximum(1 * basis.variances / (pace + 1e-30), 1e-5 * basis.times[:, None])
    return [TimeRule(order, time, 1) for time in shortest.ravel()]


def _linearise(boundary: Boundary, rules: list[TimeRule], error: float) -> _Linearised:
    basis, model, size = boundary.basis, boundary.basis.model, boundary.g.size
    depths, income = basis.scales * np.exp(boundary.g), max(model.rate, abs(model.dividend_yield))
    residual, jacobian, diagonal = np.empty(size), np.empty((size, size)), np.empty(size)
    for row, (i, j) in enumerate(np.ndindex(depths.shape)):
        time, x = basis.times[i], limit(model) - depths[i, j]
        start = Start(np.array([x]), basis.variances[i, j], time)
        # The time value's sensitivity shrinks with the time left, and the boundary must stay determined.
        allowed = min(error * (time / basis.maturity) ** 0.5, 1e-4 * time * income)
        early, late = rules[row].premium(boundary, start, allowed), european(boundary, start, allowed / 10)
        residual[row] = (late.value + early.value)[0] + np.expm1(x)
        own = depths[i, j] * ((late.slope + early.slope)[0] + np.exp(x))
        jacobian[row] = early.gradient.ravel()
        diagonal[row] = max(own, 0) + abs(early.gradient.sum())
        jacobian[row, row] -= own
    return _Linearised(residual, jacobian, diagonal)


def _roughness(shape: tuple[int, ...]) -> np.ndarray:
    """The matrix of the sum of squared second differences in both directions."""
    in_time, in_variance = (np.diff(np.eye(size), 2, axis=0) for size in shape)
    return np.kron(in_time.T @ in_time, np.eye(shape[1])) + np.kron(np.eye(shape[0]), in_variance.T @ in_variance)


def collocate(start: Boundary, order: int, error: float, passes: int) -> Boundary:
    """Improve `start` until the time values are within `error`, or for `passes`. `order` is the time rule's."""
    boundary, basis, roughness = start, start.basis, _roughness(start.g.shape)
    rules = _time_rules(basis, order)
    for _ in range(passes):
        now = _linearise(boundary, rules, error)
        # Nodes whose time value hardly responds, beside the noise of the quadratures, stay where they are.
        diagonal = now.diagonal + 1 * error * np.repeat(basis.times / basis.maturity, boundary.g.shape[1])
        pull = np.clip(now.residual / diagonal, -1, 1)
        typical = np.sqrt(np.mean(pull**2))
        damping = np.clip(3 * np.maximum(abs(pull), typical), 1e-3, 1) + (1 - now.diagonal / diagonal)
        matrix = np.diag(damping) + 2 * typical * roughness - now.jacobian / diagonal[:, None]
        step = np.clip(np.linalg.solve(matrix, pull), -_LONGEST_STEP, _LONGEST_STEP)
        if not np.isfinite(step).all():
            break
        boundary = Boundary(basis, boundary.g + step.reshape(boundary.g.shape))
        # What the step leaves: the part that the damping holds back, and the time value's curvature.
        left = abs(now.residual + now.jacobian @ step) + 3 * now.diagonal * step**2
        if left.max() < 1 * error and abs(step).max() < 0.1:
            break
    return boundary
