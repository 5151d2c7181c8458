"""The entire function S(z) = (z / 2)^-nu I_nu(z) of a complex z, where I is the modified Bessel function.

SciPy's I_nu cannot be called from cached compiled code, overflows at the orders that a small sigma brings, and is ten
times slower than is affordable here.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Polynomial

from hpc_heston.runtime.kernel import kernel

# Debye's expansion takes over where |nu^2 + z^2| exceeds the square of this. Its terms then leave 6 / 24^8 = 5e-11.
_DEBYE_FROM = 24.0
_DEBYE_TERMS = 8
_SERIES_TERMS = 48


def _debye_table() -> np.ndarray:
    """Row k holds u_k(p) / p^k in rising powers of p^2, from the recurrence for Debye's polynomials u_k."""
    table, u, p = np.zeros((_DEBYE_TERMS, _DEBYE_TERMS)), Polynomial([1.0]), Polynomial([0.0, 1.0])
    for k in range(_DEBYE_TERMS):
        table[k, : k + 1] = u.coef[k : 3 * k + 1 : 2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


_DEBYE = _debye_table()


@kernel
def modulus(z: complex) -> float:
    """|z|, without the slow guard against overflow."""
    return math.sqrt(z.real * z.real + z.imag * z.imag)


@kernel
def reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@kernel
def logarithm(z: complex) -> complex:
    return complex(0.5 * math.log(z.real * z.real + z.imag * z.imag), math.atan2(z.imag, z.real))


@kernel
def root(z: complex) -> complex:
    """The principal square root."""
    larger = math.sqrt((modulus(z) + abs(z.real)) / 2) + 1e-150
    smaller = z.imag / (2 * larger)
    return complex(larger, smaller) if z.real >= 0 else complex(abs(smaller), math.copysign(larger, z.imag))


@kernel
def series_coefficients(shape: float) -> np.ndarray:
    """1 / (k! Gamma(k + shape)), where shape = nu + 1."""
    coefficients = np.empty(_SERIES_TERMS)
    coefficients[0] = math.exp(-math.lgamma(shape))
    for k in range(1, _SERIES_TERMS):
        coefficients[k] = coefficients[k - 1] / (k * (k - 1 + shape))
    return coefficients


@kernel
def scaled_bessel(shape: float, series: np.ndarray, z: complex) -> tuple[complex, complex]:
    """An exponent and a factor, with exp(exponent) * factor = exp(-z) S(z) and nu = shape - 1.

    The error is small beside S(|z|), though not always beside S(z) near the imaginary axis.
    """
    nu, size = shape - 1, modulus(z)
    if nu * nu + size * size < _DEBYE_FROM**2:
        square, total = z * z / 4, 0j
        for k in range(min(int(5 + 4.5 * math.sqrt(size) + 0.4 * size), _SERIES_TERMS - 1), -1, -1):
            total = total * square + series[k]
        return -z, total
    w = root(nu * nu + z * z)
    inverse, distance = reciprocal(w), modulus(w)
    if distance < _DEBYE_FROM / 3 or distance**3 < 4 * nu * nu:  # a turning point, z = i nu, where S is negligible
        return -z, 0j
    square, total = (nu * inverse) ** 2, 0j
    for k in range(_DEBYE_TERMS - 1 if distance < 100 else 4 if distance < 2000 else 2, -1, -1):
        term = 0j
        for power in range(k, -1, -1):
            term = term * square + _DEBYE[k, power]
        total = total * inverse + term
    excess = nu * nu * reciprocal(w + z) if z.real > 0 else w - z
    return excess - nu * logarithm((nu + w) * 0.5), total * root(inverse * (0.5 / math.pi))
