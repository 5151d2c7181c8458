"""The joint law of the log-spot and the variance, a time s after the variance was v (Broadie and Kaya).

Let u be the variance then, and X the log-return less its part (r - q) s + rho (u - v - inflow s) / sigma that u
fixes. With kappa the reversion, shape = 2 inflow / sigma^2 and S as in `bessel`,

    E[exp(z X); u in du] / du
        = exp(kappa (v - u + inflow s) / sigma^2 - (v + u) H) G^shape u^(shape - 1) S(2 G sqrt(v u)),

    G = g / (sigma^2 sinh(g s / 2)),    H = G cosh(g s / 2),    g^2 = (kappa - rho sigma z)^2 - sigma^2 z (z - 1).

For a short s the terms in H and S are huge and cancel, so the code takes exp(-2 G sqrt(v u)) S and H - G instead.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.bessel import logarithm, modulus, reciprocal, root, scaled_bessel
from hpc_heston.inputs.model import Coefficients
from hpc_heston.runtime.kernel import kernel

_INVERSE_FACTORIALS = np.array([1 / math.factorial(n) for n in range(21)])


class Transition(NamedTuple):
    """A start at `variance`, and the `time` that passes. `series` is `bessel.series_coefficients(shape)`."""

    model: Coefficients
    shape: float
    series: np.ndarray
    variance: float
    time: float


class Terms(NamedTuple):
    """The parts of the transform that do not depend on the final variance: G, log(G sigma^2 s / 2) and H - G."""

    g: complex
    log_g: complex
    gap: complex


@kernel
def terms(model: Coefficients, time: float, z: complex) -> Terms:
    sigma, rho, kappa = model.sigma, model.rho, model.reversion
    # The square of w = g s / 2, expanded because the terms in z^2 cancel as rho nears 1 or -1.
    square = (kappa**2 + sigma * z * (sigma - 2 * kappa * rho - sigma * (1 - rho * rho) * z)) * (time * time / 4)
    scale = 2 / (sigma * sigma * time)
    if modulus(square) < 1:
        sinh_over_w, cosh_less_one = 0j, 0j
        for n in range(18, -1, -2):
            sinh_over_w = sinh_over_w * square + _INVERSE_FACTORIALS[n + 1]
            cosh_less_one = (cosh_less_one + _INVERSE_FACTORIALS[n + 2]) * square
        g = reciprocal(sinh_over_w) * scale
        return Terms(g, -logarithm(sinh_over_w), g * cosh_less_one)
    w = root(square)
    decay = cmath.exp(-w)
    ratio = 2 * w * reciprocal(1 - decay * decay)  # its argument stays within (-pi, pi), so the logarithm never jumps
    return Terms(ratio * decay * scale, logarithm(ratio) - w, ratio * (1 - decay) * (1 - decay) * (scale / 2))


@kernel
def transform(step: Transition, final: float, at: Terms) -> tuple[complex, complex]:
    """An exponent and a factor, whose exp(exponent) * factor is the transform but for factors that are free of z."""
    start, end = math.sqrt(step.variance), math.sqrt(final)
    exponent, factor = scaled_bessel(step.shape, step.series, at.g * (2 * start * end))
    return exponent + step.shape * at.log_g - (start - end) ** 2 * at.g - (step.variance + final) * at.gap, factor


@kernel
def rough_log_transform(step: Transition, final: float, g: float, log_g: float, gap: float) -> float:
    """The logarithm of `transform` at a real z, from the leading term of Debye's expansion."""
    start, end = math.sqrt(step.variance), math.sqrt(final)
    nu, z = max(step.shape - 1, 0.0), 2 * g * start * end
    value = step.shape * log_g - (start - end) ** 2 * g - (step.variance + final) * gap
    if nu > 0:
        w = math.sqrt(nu * nu + z * z)
        value += nu * nu / (w + z) - nu * math.log(nu + w)
    return value


@kernel
def log_density(step: Transition, final: float, exponent: complex, factor: complex) -> float:
    """The log of `final` times the density of the final variance, from `transform` at z = 0."""
    model, square = step.model, step.model.sigma**2
    drift = model.reversion * (step.variance - final + model.inflow * step.time) / square
    return exponent.real + math.log(factor.real) + drift + step.shape * math.log(2 * final / (square * step.time))
