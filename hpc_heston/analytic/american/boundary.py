"""The put's exercise boundary b(v, tau) in log(spot / strike), with tau the time left:

    b = limit - scale(v, tau) exp(g),

where `limit` is the boundary at maturity and `scale` has the size and the singularities that Black-Scholes suggests.
What is left, g, is smooth: a spline in log(1 + v / knee) times a polynomial in a root of tau. A spline, because the
doubt at the top of the range, beyond which g is continued as a line, would spoil a polynomial everywhere.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.inputs.model import Coefficients
from hpc_heston.runtime.kernel import kernel

DEGREE = 5


class Section(NamedTuple):
    """The boundary with `time_left`. The spline's argument is log(1 + v / knee) / log(1 + top / knee)."""

    time_left: float
    knee: float
    top: float
    knots: np.ndarray
    coefficients: np.ndarray


@kernel
def limit(model: Coefficients) -> float:
    return math.log(model.rate / model.dividend_yield) if model.dividend_yield > model.rate else 0.0


@kernel
def span(reversion: float, time: float) -> float:
    """(1 - exp(-reversion time)) / reversion"""
    return time if abs(reversion * time) < 1e-15 else -math.expm1(-reversion * time) / reversion


@kernel
def deviation(model: Coefficients, variance: float, time: float) -> float:
    """Roughly, the deviation of the log-spot after `time`: the root of the mean integrated variance."""
    reversion = max(model.reversion, 0.0)
    return math.sqrt(variance * span(reversion, time) + model.inflow * time * time / (2 + reversion * time))


@kernel
def scale(model: Coefficients, variance: float, time_left: float) -> float:
    """Near maturity, the deviation times the root of a logarithm; later, the perpetual put's log(1 + v / 2 rate)."""
    spread = deviation(model, variance, time_left) + 1e-30
    carry = model.rate - model.dividend_yield
    gain = (abs(carry) + max(model.rate, abs(carry)) * spread) * time_left
    early = spread * math.sqrt(math.log(1.5 + spread**2 / (gain * (spread - 3 * limit(model)))))
    return math.log1p(1 / math.hypot(1 / early, 2 * max(carry, 0.0) * time_left / spread**2))


@kernel
def splines(knots: np.ndarray, position: float, values: np.ndarray) -> int:
    """Fill `values` with the B-splines that are not zero at `position`, and return the index of the first."""
    last = knots.size - DEGREE - 2
    if position >= 1:
        slope = DEGREE * (position - 1) / (1 - knots[last])
        values[:] = 0
        values[DEGREE - 1], values[DEGREE] = -slope, 1 + slope
        return last - DEGREE
    cell = min(int(np.searchsorted(knots, position, side="right")) - 1, last)
    values[0] = 1
    for degree in range(1, DEGREE + 1):  # Cox and de Boor's recurrence
        carried = 0.0
        for j in range(degree):
            left, right = position - knots[cell + 1 + j - degree], knots[cell + 1 + j] - position
            part = values[j] / (left + right)
            values[j], carried = carried + right * part, left * part
        values[degree] = carried
    return cell - DEGREE


@kernel
def depth(model: Coefficients, section: Section, variance: float, values: np.ndarray) -> tuple[float, int]:
    """limit - b, and what `splines` gives at `variance`."""
    position = math.log1p(variance / section.knee) / math.log1p(section.top / section.knee)
    first, g = splines(section.knots, position, values), 0.0
    for j in range(DEGREE + 1):
        g += values[j] * section.coefficients[first + j]
    return scale(model, variance, section.time_left) * math.exp(min(g, 20.0)), first


@kernel
def _depths(model: Coefficients, section: Section, variances: np.ndarray) -> np.ndarray:
    values = np.empty(DEGREE + 1)
    return np.array([depth(model, section, variance, values)[0] for variance in variances])


class Basis:
    """The functions that g is made of, and the nodes [time, variance] at which they are fixed."""

    def __init__(self, model: Coefficients, maturity: float, top: float, times: int, variances: int) -> None:
        self.model, self.maturity, self.top = model, maturity, top
        # Radau's Chebyshev points: they include today and leave out maturity, where the equation says nothing.
        self._clock = np.cos(2 * np.pi * np.arange(times)[::-1] / (2 * times - 1))
        self._to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(self._clock, times - 1))
        self._stretch = 2.0
        self.times = maturity * (np.sinh(self._stretch * (1 + self._clock) / 2) / np.sinh(self._stretch)) ** 2
        breaks = np.linspace(0, 1, variances - DEGREE + 1)
        self.knots = np.concatenate([np.zeros(DEGREE), breaks, np.ones(DEGREE)])
        positions = np.convolve(self.knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")  # Greville's points
        positions[0] = positions[1] / 4
        knees = self.knee(self.times)[:, None]
        self.variances = knees * np.expm1(positions * np.log1p(top / knees))
        matrix, values = np.zeros((variances, variances)), np.empty(DEGREE + 1)
        for row, position in zip(matrix, positions, strict=True):
            first = splines(self.knots, position, values)
            row[first : first + DEGREE + 1] = values
        self.to_coefficients = np.linalg.inv(matrix)
        self.scales = np.array(
            [[scale(model, v, t) for v in row] for t, row in zip(self.times, self.variances, strict=True)]
        )

    def knee(self, time_left: np.ndarray) -> np.ndarray:
        """The variance below which the inflow matters more than the variance itself."""
        model = self.model
        inflow = model.inflow + 1e-4 * (model.sigma**2 + (model.rate - model.dividend_yield) ** 2) + 1e-8
        return 0.3 * inflow * time_left / (2 + max(model.reversion, 0) * time_left)

    def in_time(self, time_left: np.ndarray) -> np.ndarray:
        """The weight of each time node, along a new last axis."""
        clock = 2 * np.arcsinh(np.sqrt(time_left / self.maturity) * np.sinh(self._stretch)) / self._stretch - 1
        return np.polynomial.chebyshev.chebvander(clock, self.times.size - 1) @ self._to_series


class Boundary:
    """A boundary, from g at the nodes of its basis."""

    def __init__(self, basis: Basis, g: np.ndarray) -> None:
        self.basis, self.g = basis, g
        self.coefficients = g @ basis.to_coefficients.T

    def depths(self, variances: np.ndarray, time_left: float) -> np.ndarray:
        """limit - b at a flat array of variances."""
        basis, time = self.basis, np.array([time_left])
        if time_left == 0:
            return np.zeros(variances.size)
        coefficients = basis.in_time(time)[0] @ self.coefficients
        section = Section(float(time_left), basis.knee(time)[0], basis.top, basis.knots, coefficients)
        return _depths(basis.model, section, np.ascontiguousarray(variances))

    def on(self, basis: Basis) -> Boundary:
        """This boundary in another basis."""
        old, g = self.basis, []
        for time, variances in zip(basis.times, basis.variances, strict=True):
            known = max(time, old.times[0])  # before its first node, g is better held than extrapolated
            alike = np.minimum(variances * known / time, np.maximum(variances, old.top))
            g.append(np.log(self.depths(alike, known) / [scale(old.model, variance, known) for variance in alike]))
        return Boundary(basis, np.array(g))
