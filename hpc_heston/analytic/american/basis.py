"""The nodes that fix the function g of `boundary`, and a boundary as its values there."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpc_heston.analytic.american.boundary import Axis, Section, depths, knee, limit, scale, variances_at
from hpc_heston.analytic.american.splines import greville_points, interpolation, uniform_knots
from hpc_heston.inputs.model import Coefficients


def feller_ratio(model: Coefficients) -> float:
    """Below 1, the variance reaches 0."""
    return 2 * model.inflow / model.sigma**2 if model.sigma > 0 else math.inf


def _axis(model: Coefficients, top: float, count: int) -> Axis:
    feller = feller_ratio(model)
    # Nodes that crowd at no variance are also ill determined when there is next to no inflow to leave it by, and
    # sooner if the forward falls into the exercise region there.
    least = 0.008 if limit(model) < -0.05 else 0.0003
    rounding = max(min(feller / 2.15, 1.0) ** 3, 10 / (1 + (min(feller, 1.0) / least) ** 2))
    return Axis(top, rounding, 1.5 + 2 / (feller + 0.006), uniform_knots(count))


class Basis:
    """The functions that g is made of, and the nodes [time, variance] at which they are fixed."""

    def __init__(self, model: Coefficients, maturity: float, top: float, times: int, variances: int) -> None:
        self.model, self.maturity = model, maturity
        # Radau's Chebyshev points: they include today and leave out maturity, where the equation says nothing.
        clock = np.cos(2 * np.pi * np.arange(times)[::-1] / (2 * times - 1))
        self._to_series = np.linalg.inv(chebvander(clock, times - 1))
        # Below the strike the boundary starts as a series in the root of tau. At the strike logarithms need more nodes.
        self._power = 2.0 if limit(model) < -0.05 else 2.6
        self.times = maturity * ((1 + clock) / 2) ** self._power

        self.axis = _axis(model, top, variances)
        positions = greville_points(self.axis.knots)
        positions[0] = positions[1] / 4  # with no inflow, the depth at no variance is 0
        self.to_coefficients = interpolation(self.axis.knots, positions)
        self.variances = np.array([variances_at(self.axis, knee(model, time), positions) for time in self.times])
        self.scales = np.array(
            [[scale(model, v, time) for v in row] for time, row in zip(self.times, self.variances, strict=True)]
        )

    def in_time(self, time_left: np.ndarray) -> np.ndarray:
        """The weight of each time node, as [time_left, node]."""
        clock = np.minimum(2 * (time_left / self.maturity) ** (1 / self._power) - 1, 1)
        return np.cos(np.outer(np.arccos(clock), np.arange(self.times.size))) @ self._to_series


class Boundary:
    """A boundary, from g at the nodes of its basis."""

    def __init__(self, basis: Basis, g: np.ndarray) -> None:
        self.basis, self.g = basis, g
        self.coefficients = g @ basis.to_coefficients.T

    def depths(self, variances: np.ndarray, time_left: float) -> np.ndarray:
        """limit - b at a flat array of variances."""
        if time_left == 0:
            return np.zeros(variances.size)
        coefficients = self.basis.in_time(np.array([time_left]))[0] @ self.coefficients
        return depths(self.basis.model, Section(float(time_left), self.basis.axis, coefficients), variances.copy())

    def on(self, basis: Basis) -> Boundary:
        """This boundary in another basis."""
        old, g = self.basis, []
        for time, variances in zip(basis.times, basis.variances, strict=True):
            known = max(time, old.times[0])  # before its first node, g is better held than extrapolated
            alike = np.minimum(variances * known / time, np.maximum(variances, old.axis.top))
            g.append(np.log(self.depths(alike, known) / [scale(old.model, variance, known) for variance in alike]))
        return Boundary(basis, np.array(g))
