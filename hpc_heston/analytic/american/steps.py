"""Two ways to step in g towards time values of zero.

The time value is also zero all through the exercise region, so a narrow dent in the boundary is hard to see, and the
Jacobian is nearly singular. `damped` keeps to the right solution from far away, but can overshoot near it.
`least_squares` does not overshoot, but can settle in a dent that is a minimum and no solution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

NOISE = 1e-11  # a time value that responds to g by less than this does not determine it
_LONGEST = 0.5  # in g, the logarithm of the boundary's depth
_DAMPINGS = 10.0 ** np.arange(1, -8, -1)


class Linearised(NamedTuple):
    """The time values at the nodes `g`, and their derivatives. `diagonal` is the fixed-point iteration's matrix."""

    g: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    diagonal: np.ndarray

    def weights(self) -> np.ndarray:
        """What makes the time values comparable. The floor keeps a node that barely responds from dominating."""
        diagonal = self.diagonal.reshape(self.g.shape)
        return 1 / (diagonal + 0.03 * diagonal.max(axis=1, keepdims=True) + NOISE).ravel()


class Step(NamedTuple):
    """A change in g, the time values that it gives to first order, and the size of the second-order terms."""

    change: np.ndarray
    expected: np.ndarray
    second_order: np.ndarray

    def left(self, curvature: float = 1.0) -> np.ndarray:
        return abs(self.expected) + curvature * self.second_order


def step_of(now: Linearised, change: np.ndarray) -> Step:
    flat = change.ravel()
    second_order = (abs(now.jacobian) @ flat**2 + now.diagonal * flat**2) / 2
    return Step(flat.reshape(now.g.shape), now.residual + now.jacobian @ flat, second_order)


def _roughness(g: np.ndarray) -> np.ndarray:
    times, variances = g.shape
    in_time, in_variance = (np.diff(np.eye(size), 2, axis=0) for size in g.shape)
    return np.kron(in_time.T @ in_time, np.eye(variances)) + np.kron(np.eye(times), in_variance.T @ in_variance)


def damped(now: Linearised, caution: float) -> Step:
    """Newton's step, with two more terms that fade with the residual.

    One turns it into a fixed-point iteration, like that of Andersen, Lake and Offengenden. The other keeps it smooth.
    """
    size, diagonal = now.g.size, now.diagonal + NOISE
    pull = np.clip(now.residual / diagonal, -1, 1)  # the fixed-point iteration's step
    typical = math.sqrt(np.mean(pull**2))
    damping = np.clip(caution * np.maximum(abs(pull), typical), 1e-3 * min(caution, 1), 1)
    # A node that is not determined follows the one with more time left.
    follow = (NOISE / diagonal)[:, None] * (np.eye(size) - np.eye(size, k=now.g.shape[1]))
    matrix = np.diag(damping) + caution * typical * _roughness(now.g) + follow - now.jacobian / diagonal[:, None]
    return step_of(now, np.clip(np.linalg.solve(matrix, pull - follow @ now.g.ravel()), -_LONGEST, _LONGEST))


def least_squares(now: Linearised, curvature: float) -> Step:
    """Of Levenberg and Marquardt's steps, the one that leaves least if the second order counts `curvature` times."""
    weights, penalty = now.weights(), np.eye(now.g.size) + _roughness(now.g)
    matrix = weights[:, None] * now.jacobian
    normal, descent = matrix.T @ matrix, -matrix.T @ (weights * now.residual)
    changes = (cho_solve(cho_factor(normal + damping * penalty), descent) for damping in _DAMPINGS)
    steps = (step_of(now, change * _LONGEST / max(abs(change).max(), _LONGEST)) for change in changes)
    return min(steps, key=lambda step: float(np.linalg.norm(weights * step.left(curvature))))
