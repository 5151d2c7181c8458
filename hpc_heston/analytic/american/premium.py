"""A put with strike 1 that is exercised below the boundary b is worth the European put plus the premium

    integral from 0 to tau of exp(-r s) E[(r - q exp(x_s)) 1{x_s < b(v_s, tau - s)}] ds.

The integrand goes like a root at both ends, and near s = 0 it changes on the time scale of the variance, which is
short when the variance is small. So s = tau sin^2(angle), with the angles crowded towards 0 by a sinh. It can also
jump almost at once, when paths with no variance drift across the boundary, so Gauss panels are halved where needed.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hpc_heston.analytic.american.basis import Boundary
from hpc_heston.analytic.american.bessel import series_coefficients
from hpc_heston.analytic.american.boundary import Axis, Section
from hpc_heston.analytic.american.expectation import Mean, Payment, expect
from hpc_heston.analytic.american.transform import Transition
from hpc_heston.inputs.model import Coefficients
from hpc_heston.runtime.kernel import kernel

_NARROWEST = 2.0**-8
# The sinh thins the nodes near maturity, where the boundary has logarithms that the test of a panel does not see. They
# would leave an error of 1e-8, so the nodes there are moved closer by the factor 1 - this.
_CROWDING = 0.8
_CALL = 500  # the work that stands for the Python around one call of `_means`


class Start(NamedTuple):
    """Rising log-spots `x` at one variance and time left."""

    x: np.ndarray
    variance: float
    time_left: float


class Value(NamedTuple):
    """A value at each x, its derivative in x, and at the first x its derivatives in g at the nodes."""

    value: np.ndarray
    slope: np.ndarray
    gradient: np.ndarray
    work: int


class _Payments(NamedTuple):
    """Of `cash` less `shares`, one for each `delay`, with the `error` allowed and the boundary's spline then."""

    cash: float
    shares: float
    delay: np.ndarray
    error: np.ndarray
    time_left: np.ndarray
    coefficients: np.ndarray


@kernel
def _means(model: Coefficients, start: Start, payments: _Payments, axis: Axis) -> tuple[Mean, int]:
    """The means of the payments, a row for each, and the work."""
    # With no inflow the variance has an atom at 0, which is the limit of a small shape.
    shape = max(2 * model.inflow / model.sigma**2, 1e-14) if model.sigma > 0 else 1.0
    series, size = series_coefficients(shape), (payments.delay.size, start.x.size)
    values, slopes, gradients = np.zeros(size), np.zeros(size), np.zeros(payments.coefficients.shape)
    work = _CALL
    for n in range(payments.delay.size):
        section = Section(payments.time_left[n], axis, payments.coefficients[n])
        step = Transition(model, shape, series, start.variance, payments.delay[n])
        payment = Payment(payments.cash, payments.shares, section, payments.error[n])
        work += expect(step, payment, start.x, Mean(values[n], slopes[n], gradients[n]))
    return Mean(values, slopes, gradients), work


def european(boundary: Boundary, start: Start, error: float) -> Value:
    """The European put from the same laws, which for one point at a time is far cheaper than the closed form."""
    basis, one = boundary.basis, np.ones(1)
    payments = _Payments(1.0, 1.0, start.time_left * one, error * one, 0 * one, boundary.coefficients[:1])
    means, work = _means(basis.model, start, payments, basis.axis)
    discount = math.exp(-basis.model.rate * start.time_left)
    return Value(discount * means.value[0], discount * means.slope[0], np.zeros_like(boundary.g), work)


@cache
def _gauss(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the rows that turn weighted values into the last two Legendre coefficients."""
    nodes, weights = legendre.leggauss(order)
    last = legendre.legvander(nodes, order - 1).T[-2:] * (2 * order - 2)
    return (nodes + 1) / 2, weights / 2, last


class TimeRule:
    """Gauss panels of one `order`, which resolve delays down to `shortest`. Panels once halved stay so."""

    def __init__(self, order: int, shortest: float, panels: int) -> None:
        self.order, self.shortest = order, shortest
        self.low, self.width = np.arange(panels) / panels, np.full(panels, 1 / panels)

    def _dates(self, time_left: float, low: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, ...]:
        """The delays, the times then left, and the weights."""
        nodes, weights, _ = _gauss(self.order)
        least = math.sqrt(min(self.shortest / time_left, 1))
        length = math.asinh(math.pi / 2 / least)
        even = (low[:, None] + width[:, None] * nodes).ravel()
        t, stretch = length * even * (1 + _CROWDING * (1 - even)), length * (1 + _CROWDING * (1 - 2 * even))
        angle = least * np.sinh(t)
        weight = np.outer(width, weights).ravel() * stretch * least * np.cosh(t) * time_left * np.sin(2 * angle)
        return time_left * np.sin(angle) ** 2, time_left * np.cos(angle) ** 2, weight

    def premium(self, boundary: Boundary, start: Start, error: float) -> Value:
        """The premium, to about `error`."""
        basis, model = boundary.basis, boundary.basis.model
        value, slope, gradient = np.zeros(start.x.size), np.zeros(start.x.size), np.zeros_like(boundary.g)
        low, width, kept, work = self.low, self.width, [], 0
        while low.size:
            delay, left, weight = self._dates(start.time_left, low, width)
            in_time, allowed = basis.in_time(left), error / (weight * self.order)
            splines = in_time @ boundary.coefficients
            payments = _Payments(model.rate, model.dividend_yield, delay, allowed, left, splines)
            means, more = _means(model, start, payments, basis.axis)
            work += more
            weight *= np.exp(-model.rate * delay)
            terms = (weight[:, None] * means.value).reshape(low.size, self.order, -1)
            # Gauss's rule is exact to twice the degree of the last coefficients; the power is under 2 for safety.
            size, last = abs(terms).sum(axis=1) + 1e-300, abs(_gauss(self.order)[2] @ terms).max(axis=1)
            good = (last * (last / size) ** 0.8 <= error).all(axis=1) | (width <= _NARROWEST)
            good |= ~np.isfinite(size).all(axis=1)
            weight *= np.repeat(good, self.order)
            value, slope = value + weight @ means.value, slope + weight @ means.slope
            gradient += (in_time.T * weight) @ means.gradient
            kept.append((low[good], width[good]))
            low, width = np.append(low[~good], (low + width / 2)[~good]), np.tile(width[~good] / 2, 2)
        self.low, self.width = np.concatenate(kept, axis=1)
        return Value(value, slope, gradient @ basis.to_coefficients, work)
