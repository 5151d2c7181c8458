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


def _starts_below_strike(model: Coefficients) -> bool:
    """Whether the boundary at maturity is clearly below the strike, as when the dividend yield exceeds the rate."""
    return limit(model) < -0.05


def _tip_power(model: Coefficients) -> float:
    """Where Feller's ratio F is below 1, the boundary leaves its value at no variance like this power of the variance.

    Seen only when the variance is 0, the log-spot is at small scales a stable process of index 1 - F. So the time value
    there grows like the distance to the power 1 + gamma, with gamma = (1 - F) P[a fall]. Matching its term in v^(1 - F)
    to the thin exercise region gives F / (F + gamma). The chance is that of Cauchy's law, which is the limit F = 0.
    """
    feller = feller_ratio(model)
    if not 0 < feller < 1:
        return 1.0
    drift = model.rate - model.dividend_yield - model.rho * model.inflow / model.sigma
    fall = math.atan2(math.sqrt(1 - model.rho**2) * model.inflow / model.sigma, drift) / math.pi
    return feller / (feller + (1 - feller) * fall)


def _axis(model: Coefficients, top: float, count: int) -> Axis:
    feller = feller_ratio(model)
    # Nodes that crowd at no variance are also ill determined when there is next to no inflow to leave it by, and
    # sooner if the forward falls into the exercise region there.
    least = 0.008 if _starts_below_strike(model) else 0.0003
    rounding = max(min(feller / 2.15, 1.0) ** 3, 10 / (1 + (min(feller, 1.0) / least) ** 2))
    # Nodes in the root of the variance serve the larger powers. They also serve a limit below the strike, since
    # exercise earns next to nothing there. Under a power of 0.15 the nodes would be too small to matter.
    power = _tip_power(model)
    wall = 0.0 if power > 0.75 or _starts_below_strike(model) else 0.15 if power > 0.5 else 0.25
    return Axis(top, rounding, 1.5 + 2 / (feller + 0.006), wall, max(power, 0.15), uniform_knots(count))


class Basis:
    """The functions that g is made of, and the nodes [time, variance] at which they are fixed."""

    def __init__(self, model: Coefficients, maturity: float, top: float, times: int, variances: int) -> None:
        self.model, self.maturity = model, maturity
        # Radau's Chebyshev points: they include today and leave out maturity, where the equation says nothing.
        clock = np.cos(2 * np.pi * np.arange(times)[::-1] / (2 * times - 1))
        self._to_series = np.linalg.inv(chebvander(clock, times - 1))
        # Below the strike the boundary starts as a series in the root of tau. At the strike logarithms need more nodes.
        self._power = 2.0 if _starts_below_strike(model) else 2.6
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
