"""The tails of X (see `transform`) at one final variance, from its conditional transform M(z):

    P[X < y] = -1/(2 pi i) * integral of M(z) exp(-z y) / z dz,

and likewise E[exp(X - y); X < y] with the kernel 1 / (1 - z), and the density with the kernel 1.

M is singular only on the real axis, outside an interval centre +- radius. The contour is the hyperbola
z = centre + radius sin(angle + i t). Along it the integrand decays doubly exponentially even where the law is nearly
a point mass, as it is at small variances when Feller's condition fails. If the integrand is analytic for angles
from a to b, the midpoint rule in t errs by its size at those angles times exp(-2 pi distance / step). That size is
largest on the real axis, so a few real values of M fix the best angle and step. The poles at 0 and 1 add known terms.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.bessel import modulus, reciprocal
from hpc_heston.analytic.american.transform import Terms, Transition, rough_log_transform, terms, transform
from hpc_heston.runtime.kernel import kernel

_SIDE = 9  # trial angles on each side of z = 0
_TRIALS = 2 * _SIDE + 1
_MOST_NODES = 600
_OVERHEAD = 5  # choosing a contour takes about as long as this many of its nodes


class Strip(NamedTuple):
    """The trial points on the real axis, in rising order with z = 0 in the middle, and room to work in."""

    radius: float
    angle_of_one: float
    at_zero: Terms
    at_one: Terms
    angle: np.ndarray
    z: np.ndarray
    g: np.ndarray
    log_g: np.ndarray
    gap: np.ndarray
    log_moment: np.ndarray
    log_size: np.ndarray


class Tails(NamedTuple):
    """P[X < y], E[exp(X - y); X < y] and the density at each y."""

    y: np.ndarray
    cash: np.ndarray
    share: np.ndarray
    density: np.ndarray


@kernel
def make_strip(step: Transition, least: float, most: float) -> Strip:
    """The strip for final variances from `least` to `most`."""
    model = step.model
    sigma, free = model.sigma, 1 - model.rho**2
    centre = (sigma - 2 * model.reversion * model.rho) / (2 * sigma * free)
    reach = math.sqrt(model.reversion**2 + free * (sigma * centre) ** 2 + (2 * math.pi / step.time) ** 2)
    radius = reach / (sigma * math.sqrt(free))
    zero, one = math.asin(-centre / radius), math.asin(min((1 - centre) / radius, 1.0))
    # log M is about curvature * (angle - zero)^2, and the trials span the angles at which that is 1 to 100.
    base = step.variance + model.inflow * step.time
    nearest, farthest = sigma / math.sqrt(reach * (base + most)), 12 * sigma / math.sqrt(reach * (base + least))
    angle, z, g, log_g, gap, log_moment, log_size = np.empty((7, _TRIALS))
    angle[_SIDE] = zero
    for side in (-1, 1):
        room = math.pi / 2 - side * zero
        offset = min(nearest, 0.12 * room)
        ratio = (min(farthest, 0.88 * room) / offset) ** (1 / (_SIDE - 1))
        for j in range(1, _SIDE + 1):
            angle[_SIDE + side * j] = zero + side * offset
            offset *= ratio
    for j in range(_TRIALS):
        z[j] = radius * (math.sin(angle[j]) - math.sin(zero))
        at = terms(model, step.time, complex(z[j]))
        g[j], log_g[j], gap[j] = at.g.real, at.log_g.real, at.gap.real
    at_zero, at_one = terms(model, step.time, 0j), terms(model, step.time, 1 + 0j)
    return Strip(radius, one, at_zero, at_one, angle, z, g, log_g, gap, log_moment, log_size)


@kernel
def invert(step: Transition, strip: Strip, final: float, digits: float, tails: Tails) -> int:
    """Fill in `tails` at its falling `y`, to about exp(-digits). Return the work, in values of the transform."""
    for j in range(_TRIALS):
        strip.log_moment[j] = rough_log_transform(step, final, strip.g[j], strip.log_g[j], strip.gap[j])
    level = strip.log_moment[_SIDE]
    # Chernoff's bounds: outside (low, high) the tails are 0 or 1. The share's tail is 0 above `faded`.
    low, high, faded = -np.inf, np.inf, np.inf
    for j in range(_TRIALS):
        strip.log_moment[j] -= level
        z = strip.z[j]
        if j != _SIDE:
            y = (strip.log_moment[j] + digits) / z
            low, high = (max(low, y), high) if j < _SIDE else (low, min(high, y))
            faded = min(faded, y) if 0 < z < 1 else faded
    origin, unit = transform(step, final, strip.at_zero)
    exponent, factor = transform(step, final, strip.at_one)
    log_norm = origin.real + math.log(unit.real)
    log_mean = exponent.real + math.log(factor.real) - log_norm

    first, count, work = 0, tails.y.size, _OVERHEAD
    while first < count:
        y, last = tails.y[first], first + 1
        if low < y < high:
            while last < count and tails.y[last] > low and (tails.y[last] < 0) == (y < 0):
                last += 1
            work += _integrate(step, strip, final, digits, (log_norm, log_mean), tails, first, last)
        else:
            tails.cash[first], tails.density[first] = y >= high, 0
            tails.share[first] = math.exp(log_mean - y) if high <= y < faded else 0
        first = last
    return work


@kernel
def _contour(strip: Strip, width: float, digits: float, low: float, high: float) -> tuple[float, float, float]:
    """The angle, the step and the top of the strip of angles, for y from `low` to `high`.

    Far out, log M is -width * radius * cos(angle + i t), which rules out the angles at which exp(-z y) outgrows it.
    """
    least, most = math.atan2(high, width) - math.pi / 2, math.atan2(low, width) + math.pi / 2
    for j in range(_TRIALS):
        size = strip.log_moment[j] - min(strip.z[j] * low, strip.z[j] * high)
        strip.log_size[j] = digits + max(size, -digits / 2) if least < strip.angle[j] < most else np.inf
    # Dinkelbach's iteration for the pair of angles with the least frequency = 2 pi / step.
    frequency, bottom, top = 1e300, 0, 0
    for _ in range(20):
        best_bottom, best_top = np.inf, np.inf
        for j in range(_TRIALS):
            gain = frequency * (strip.angle[j] - strip.angle[_SIDE])
            if strip.log_size[j] + gain < best_bottom:
                best_bottom, bottom = strip.log_size[j] + gain, j
            if strip.log_size[j] - gain < best_top:
                best_top, top = strip.log_size[j] - gain, j
        previous = frequency
        frequency = (strip.log_size[bottom] + strip.log_size[top]) / (strip.angle[top] - strip.angle[bottom])
        if not frequency < 0.97 * previous:
            break
    return strip.angle[bottom] + strip.log_size[bottom] / frequency, 2 * math.pi / frequency, strip.angle[top]


@kernel
def _integrate(
    step: Transition, strip: Strip, final: float, digits: float, logs: tuple, tails: Tails, first: int, last: int
) -> int:
    """Fill in `tails[first:last]` from one contour, and count its nodes.

    `logs` are those of the transform at 0 and of M(1).
    """
    model, (log_norm, log_mean) = step.model, logs
    width = math.sqrt(1 - model.rho**2) * (step.variance + final + model.inflow * step.time) / model.sigma
    angle, spacing, top = _contour(strip, width, digits, tails.y[last - 1], tails.y[first])
    pole_zero = 1 / (1 + math.exp(2 * math.pi * (strip.angle[_SIDE] - angle) / spacing))
    pole_one = 1 / (1 + math.exp(2 * math.pi * (strip.angle_of_one - angle) / spacing))
    for i in range(first, last):
        tails.cash[i], tails.density[i] = pole_zero, 0
        tails.share[i] = pole_one * math.exp(log_mean - tails.y[i]) if strip.angle_of_one < top else 0

    sine, cosine = strip.radius * math.sin(angle), strip.radius * math.cos(angle)
    shift, negligible = strip.radius * math.sin(strip.angle[_SIDE]), math.exp(-digits)
    for k in range(_MOST_NODES):
        grown = math.expm1((k + 0.5) * spacing)
        sinh = grown * (grown + 2) / (2 * grown + 2)
        cosh = grown + 1 - sinh
        z = complex(sine * cosh - shift, cosine * sinh)
        exponent, factor = transform(step, final, terms(model, step.time, z))
        factor *= complex(cosine * cosh, -sine * sinh) * (spacing / math.pi)
        cash, share, largest = reciprocal(z), reciprocal(1 - z), 0.0
        for i in range(first, last):
            term = factor * cmath.exp(exponent - log_norm - z * tails.y[i])
            tails.cash[i] -= (term * cash).real
            tails.share[i] += (term * share).real
            tails.density[i] += term.real
            largest = max(largest, modulus(term))
        if not largest * modulus(cash) > negligible and k > 1:
            return k + 1
    return _MOST_NODES
