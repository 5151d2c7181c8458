"""The put's exercise boundary b(v, tau) in log(spot / strike), with tau the time left:

    b = limit - scale(v, tau) exp(g),

where `limit` is the boundary at maturity and `scale` has the size and the singularities that Black-Scholes suggests.
What is left, g, is smooth: a spline in `_position` times a polynomial in a root of tau. A spline, because the doubt at
the top of the range of variances, beyond which g is continued as a line, would spoil a polynomial everywhere.

The constants of the scale and the coordinates decide how fast the resolutions converge, but not to what.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.splines import DEGREE, splines
from hpc_heston.inputs.model import Coefficients
from hpc_heston.runtime.kernel import kernel


class Axis(NamedTuple):
    """Variances up to `top`, and the spline's `knots`. `rounding` and `noise` are multiples of the knee.

    A share `wall` of the nodes is evenly spaced in the variance to the `power`, below the knee.
    """

    top: float
    rounding: float
    noise: float
    wall: float
    power: float
    knots: np.ndarray


class Section(NamedTuple):
    """The boundary with `time_left`, from the `coefficients` of its spline."""

    time_left: float
    axis: Axis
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
    """Near maturity, the deviation times the root of a logarithm; later, about the perpetual put's depth."""
    spread = deviation(model, variance, time_left) + 1e-30
    carry = model.rate - model.dividend_yield
    gain = (abs(carry) + max(model.rate, abs(carry)) * spread) * time_left
    # The logarithm comes from the payoff's kink, which is not felt until the spot can reach it from the limit.
    felt = math.exp(-((limit(model) / spread) ** 2))
    early = spread * math.sqrt(math.log(1.5 + felt * spread / gain))
    return math.log1p(1 / math.sqrt(1 / early**2 + (3 * max(carry, 0.0) * time_left / spread**2) ** 2))


@kernel
def knee(model: Coefficients, time_left: float) -> float:
    """The variance below which the inflow matters more to the boundary than the variance itself."""
    inflow = model.inflow + 0.003 * (model.sigma**2 + (model.rate - model.dividend_yield) ** 2) + 1e-8
    return 0.9 * inflow * time_left / (2 + max(model.reversion, 0.0) * time_left)


@kernel
def _position(axis: Axis, bend: float, variance: float) -> float:
    """The spline's argument, from 0 at no variance to 1 at the top, when the knee is at `bend`.

    It is rational in the root of the variance, because the boundary is singular at 0 where Feller's condition fails.
    Where it holds, paths do not linger there and nodes that crowd there are not determined. So the root is rounded
    off below `rounding`. The nodes are shared between three scales: the knee, the variance that the `noise` can undo
    in the time left, and the top.
    """
    offset = math.sqrt(axis.rounding * bend)
    root, top = math.sqrt(variance + offset**2) - offset, math.sqrt(axis.top + offset**2) - offset
    total = 0.0
    for share, middle in ((0.42, math.sqrt(bend)), (0.35, math.sqrt(axis.noise * bend)), (0.23, top / 2)):
        total += share * (top + middle) / (root + middle)
    if axis.wall == 0:
        return total * root / top
    steep = (variance / (variance + bend) * (axis.top + bend) / axis.top) ** axis.power
    return (1 - axis.wall) * total * root / top + axis.wall * steep


@kernel
def variances_at(axis: Axis, bend: float, positions: np.ndarray) -> np.ndarray:
    """The inverse of `_position`, by bisection in the logarithm."""
    variances = np.empty(positions.size)
    for j, position in enumerate(positions):
        low, high = -200.0, math.log(axis.top)
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if _position(axis, bend, math.exp(middle)) < position else (low, middle)
        variances[j] = math.exp(high)
    return variances


@kernel
def depth(model: Coefficients, section: Section, variance: float, values: np.ndarray) -> tuple[float, int]:
    """limit - b, and what `splines` gives at `variance`."""
    position = _position(section.axis, knee(model, section.time_left), variance)
    first, g = splines(section.axis.knots, position, values), 0.0
    for j in range(DEGREE + 1):
        g += values[j] * section.coefficients[first + j]
    return scale(model, variance, section.time_left) * math.exp(min(g, 20.0)), first


@kernel
def depths(model: Coefficients, section: Section, variances: np.ndarray) -> np.ndarray:
    values = np.empty(DEGREE + 1)
    return np.array([depth(model, section, variance, values)[0] for variance in variances])
