"""The mean of the payment (cash - shares exp(x_s)) 1{x_s < b(v_s)}, a time s after the log-spot x and the variance v.

`inversion` gives it at each final variance v_s. The mean over v_s is the trapezoidal rule in a variable that is
linear in the root of v_s, and logarithmic near 0 if the density reaches there. The mass that the nodes miss, which is
nearly all of it when Feller's condition fails badly, is put at v_s = 0. The step is halved until the highest
frequency that the nodes can show is weak.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.boundary import Section, depth, limit, span
from hpc_heston.analytic.american.inversion import Tails, invert, make_strip
from hpc_heston.analytic.american.splines import DEGREE
from hpc_heston.analytic.american.transform import Transition, log_density, transform
from hpc_heston.inputs.model import Coefficients
from hpc_heston.runtime.kernel import kernel

_FINEST = 16  # the step is halved four times at most
_WAVE = cmath.exp(0.9j * math.pi)
_BEND = 1.5  # where the variable turns from logarithmic to linear, in units of the root's width


class Payment(NamedTuple):
    """Paid below the boundary of `section`, or below the strike if it has no time left. `error` is what is allowed."""

    cash: float
    shares: float
    section: Section
    error: float


class Mean(NamedTuple):
    """At each x the mean and its derivative in x. At the first x, its derivatives in the spline's coefficients."""

    value: np.ndarray
    slope: np.ndarray
    gradient: np.ndarray


class _Rule(NamedTuple):
    """Nodes at start + k step. They are roots of v_s / unit, or if `logarithmic` are mapped to those by `_node`."""

    unit: float
    start: float
    step: float
    size: int
    logarithmic: bool
    knee: float


@kernel
def _rule(step: Transition, digits: float, power: float) -> _Rule:
    """For a payment that changes like the final variance to the `power`, near 0."""
    model = step.model
    # v_s / unit is a Poisson mixture of gamma variables, and the density of its root is about exp(-(root - middle)^2).
    unit = model.sigma**2 * span(model.reversion, step.time) / 2
    middle = math.sqrt(step.variance * math.exp(-model.reversion * step.time) / unit + step.shape)
    reach = math.sqrt(digits) + 0.3
    spacing = 1.8 * max(1 - model.rho**2, 0.05) ** 0.35 / math.sqrt(digits)
    if middle > reach + 0.5:
        return _Rule(unit, middle - reach, spacing, int(2 * reach / spacing) + 2, False, 0.0)
    # Below the knee the payment hardly changes, and the nodes may thin out doubly exponentially.
    knee = 0.5 * math.log(min(1.0, max((step.variance + model.inflow * step.time) / unit, math.exp(-digits)))) - 1.5
    start, spacing = knee - math.log(digits / (2 * power + 2 * step.shape) + 1) + 0.3, spacing / _BEND
    return _Rule(unit, start, spacing, int(((middle + reach) / _BEND - start) / spacing) + 2, True, knee)


@kernel
def _node(rule: _Rule, position: float) -> tuple[float, float]:
    """The variance `position` steps along the rule, and the derivative of its logarithm per step."""
    t = rule.start + position * rule.step
    if not rule.logarithmic:
        return rule.unit * t * t, 2 * rule.step / t
    thinning = math.exp(rule.knee - t)
    grown = math.exp(t - thinning)
    root = math.log1p(grown)
    return rule.unit * (_BEND * root) ** 2, 2 * rule.step * grown / (1 + grown) * (1 + thinning) / root


@kernel
def _level(model: Coefficients, section: Section, final: float, splines: np.ndarray) -> tuple[float, float, int]:
    """The boundary, its depth below its limit, and the index of the first of the `splines`."""
    if section.time_left == 0:
        splines[:] = 0
        return 0.0, 0.0, 0
    below, first = depth(model, section, final, splines)
    return limit(model) - below, below, first


@kernel
def _empty_tails(size: int) -> Tails:
    return Tails(np.empty(size), np.empty(size), np.empty(size), np.empty(size))


@kernel
def _pay(payment: Payment, level: float, tails: Tails, values: np.ndarray, slopes: np.ndarray) -> float:
    """Fill in the means at one final variance and their slopes in x. Return the first one's slope in the `level`."""
    shares = payment.shares * math.exp(level)
    net = payment.cash - shares
    for i in range(values.size):
        values[i] = payment.cash * tails.cash[i] - shares * tails.share[i]
        slopes[i] = -shares * tails.share[i] - net * tails.density[i]
    return net * tails.density[0]


@kernel
def _without_noise(step: Transition, payment: Payment, x: np.ndarray, mean: Mean) -> None:
    """With sigma = 0 the variance follows a known path and the log-spot is normal."""
    model, time, splines = step.model, step.time, np.empty(DEGREE + 1)
    length, product = span(model.reversion, time), model.reversion * time
    area = (time - length) / model.reversion if abs(product) > 1e-5 else time * time * (0.5 - product / 6)
    spread = math.sqrt(step.variance * length + model.inflow * area) + 1e-100
    final = step.variance * math.exp(-product) + model.inflow * length
    level, below, first = _level(model, payment.section, final, splines)
    tails = _empty_tails(x.size)
    for i in range(x.size):
        gap = level - x[i] - (model.rate - model.dividend_yield) * time
        d = gap / spread + spread / 2
        tails.cash[i] = math.erfc(-d / math.sqrt(2)) / 2
        tails.share[i] = math.exp(min(-gap, 700.0)) * math.erfc((spread - d) / math.sqrt(2)) / 2
        tails.density[i] = math.exp(-d * d / 2) / (spread * math.sqrt(2 * math.pi))
    edge = _pay(payment, level, tails, mean.value, mean.slope)
    mean.gradient[first : first + DEGREE + 1] = -edge * below * splines


@kernel
def _unresolved(weights: np.ndarray, values: np.ndarray, stride: int, error: float) -> bool:
    """Whether the rule's error may exceed `error`. The last row of `values` is that of the missing mass.

    The error is the integrand's spectrum at one wave a step. It is extrapolated geometrically from 0.45 of that.
    """
    for i in range(values.shape[1]):
        amplitude, size = 0j, 0.0
        for k in range(0, weights.size - 1, stride):
            term = weights[k] * stride * (values[k, i] - values[-1, i])
            amplitude, size = amplitude * _WAVE + term, size + abs(term)
        if abs(amplitude) ** 2 > error * size:
            return True
    return False


@kernel
def expect(step: Transition, payment: Payment, x: np.ndarray, mean: Mean) -> int:
    """Fill in `mean`, which starts as zeros, at the rising log-spots `x`. Return the work, as `invert` counts it."""
    model = step.model
    if model.sigma == 0 or step.variance + model.inflow == 0:
        _without_noise(step, payment, x, mean)
        return 1
    size = max(abs(payment.cash), abs(payment.shares))
    digits = min(max(math.log(size / payment.error), 5.0), 30.0)
    axis = payment.section.axis
    rule = _rule(step, digits, axis.power if axis.wall > 0 and payment.section.time_left > 0 else 1.0)
    strip = make_strip(step, _node(rule, 0.0)[0], _node(rule, rule.size - 1.0)[0])
    tails = _empty_tails(x.size)
    # One row for each node of the finest rule, and a last one for the mass that they miss.
    spare = (rule.size - 1) * _FINEST + 1
    values, slopes = np.empty((spare + 1, x.size)), np.empty((spare + 1, x.size))
    weights, edges, firsts = np.empty(spare + 1), np.empty(spare + 1), np.empty(spare + 1, np.int64)
    splines = np.empty((spare + 1, DEGREE + 1))
    drift = (model.rate - model.dividend_yield) * step.time

    work, stride, new = 0, _FINEST, np.append(np.arange(0, spare, _FINEST), spare)
    while True:
        for k in new:
            if k == spare:
                final, weight = 0.0 if rule.logarithmic else _node(rule, (rule.size - 1) / 2)[0], 1.0
            else:
                final, stretch = _node(rule, k / _FINEST)
                exponent, factor = transform(step, final, strip.at_zero)
                weight = stretch * math.exp(log_density(step, final, exponent, factor))
            weights[k] = weight / _FINEST
            level, below, firsts[k] = _level(model, payment.section, final, splines[k])
            fixed = drift + model.rho * (final - step.variance - model.inflow * step.time) / model.sigma
            for i in range(x.size):
                tails.y[i] = level - fixed - x[i]
            work += invert(step, strip, final, max(digits + math.log(min(10 * weight, 1.0)) + 1.5, 2.0), tails)
            edges[k] = -below * _pay(payment, level, tails, values[k], slopes[k])
        if stride == 1 or not _unresolved(weights, values, stride, payment.error):
            break
        stride, new = stride // 2, np.arange(stride // 2, spare, stride)

    weights[spare] = 1 / stride - weights[:spare:stride].sum()
    for k in np.append(np.arange(0, spare, stride), spare):
        weight = weights[k] * stride
        for i in range(x.size):
            mean.value[i] += weight * values[k, i]
            mean.slope[i] += weight * slopes[k, i]
        for j in range(DEGREE + 1):
            mean.gradient[firsts[k] + j] += weight * edges[k] * splines[k, j]
    return work
