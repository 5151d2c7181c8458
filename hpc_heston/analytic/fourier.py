"""Inverse transforms of the form (1 / 2 pi i) * integral of kernel(z) exp(A(z) + B(z) v + z x) dz, up a vertical line.

The integrand may oscillate millions of times before it decays (a day to expiry, v near 0, rho near 1 or -1), so the
rule is Filon's: on each panel the linear part of the phase is integrated exactly against a Legendre series of the rest.
Panels double in length, and are halved where the series has not converged. Their number does not depend on x.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from hpc_heston.analytic.riccati import Exponents

# From z to the exponents and a stack of kernels.
Transform = Callable[[np.ndarray], tuple[Exponents, np.ndarray]]

_TERMS = 32
_NODES = legendre.leggauss(_TERMS)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1)).T
_FINE_NODES, _FINE_WEIGHTS = (half[_TERMS:] for half in legendre.leggauss(2 * _TERMS))
_FINE_RULE = _FINE_WEIGHTS[:, None] * legendre.legvander(_FINE_NODES, _TERMS - 1)
_POWERS_OF_I = np.array([1, 1j, -1, -1j])[np.arange(_TERMS) % 4]

_NEGLIGIBLE = 1e-15
_ROUNDING = 4e-15
_FARTHEST = 2.0**60
_MOST_PANELS = 2000
_PHASE_STEP = 8.0
_WING = 4.0
_BATCH = 4096


def invert(transform: Transform, kernels: int, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integrals and estimates of their errors, each [kernel, point], at the points of two flat arrays."""
    result = np.empty((2, kernels, x.size))
    for side, band in ((-1, x < -_WING), (0, abs(x) <= _WING), (1, x > _WING)):
        points = np.flatnonzero(band)
        if not points.size:
            continue
        # exp(z x) multiplies the rounding errors, so far from the money the line moves to the edge of the strip.
        gap = 2.0 ** -np.ceil(np.log2(max(abs(x[points]).max(), _WING) / 2))
        line = 1 - gap if side < 0 else gap
        (xs, column), (vs, row) = (np.unique(values[points], return_inverse=True) for values in (x, v))
        if xs.size * vs.size <= 8 * points.size:
            result[..., points] = _integrate(transform, kernels, line, xs[None, :], vs)[..., row, column]
        else:
            for batch in np.array_split(points, -(-points.size // _BATCH)):
                result[..., batch] = _integrate(transform, kernels, line, x[batch, None], v[batch])[..., 0]
    return result[0], result[1]


def _integrate(transform: Transform, kernels: int, line: float, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Integrals and errors as [2, kernel, v, x]. `x` is one row for all of `v`, or a column with an entry for each."""
    result = np.zeros((2, kernels, v.size, x.shape[1]))
    total, error = result
    alive = np.arange(v.size)
    panels = [(0.0, min(line, 1 - line))]
    for _ in range(_MOST_PANELS):
        low, high = panels.pop()
        middle, half = (low + high) / 2, (high - low) / 2
        (a, b, waves), kernel = transform(line + 1j * (middle + half * _NODES))
        if not np.isfinite([a, b]).all():
            break
        exponent = a + b * v[alive, None]
        # Rounded, so that many variances share one set of moments.
        slope = _PHASE_STEP * np.round((exponent[:, -1] - exponent[:, 0]).imag / (2 * _NODES[-1] * _PHASE_STEP))
        values = half * kernel[:, None, :] * np.exp(exponent - 1j * slope[:, None] * _NODES)
        series = (values.reshape(-1, _TERMS) @ _TO_SERIES).reshape(values.shape)
        size, missed = abs(values).max(axis=2), abs(series[..., -3:]).max(axis=2)
        rounding = abs(exponent).max(axis=1) + (0 if waves is None else abs(waves).max())
        unresolved = (missed > _NEGLIGIBLE + _ROUNDING * size * (10 + rounding)).any()
        if waves is not None:
            # Many jumps of nearly one size make the integrand vanish and return, in peaks where `waves` is positive.
            # So its size is taken at the height of those peaks, and nodes must be close enough to meet them.
            size = (half * abs(kernel[:, None, :]) * np.exp(exponent.real + abs(waves) - waves.real)).max(axis=2)
            sparse = (abs(np.diff(waves)) > 2 * np.sqrt(abs(waves[1:])) + 2).any()
            unresolved |= sparse and (size > _NEGLIGIBLE).any()
        if unresolved:
            panels += [(middle, high), (low, middle)]
            continue

        here = x if len(x) == 1 else x[alive]
        if len(x) == 1:
            for shared in np.unique(slope):
                rows = slope == shared
                moments = _moments(half * x[0] + shared) * np.exp(1j * middle * x[0])
                total[:, alive[rows]] += (series[:, rows] @ moments).real
        else:
            sums = np.einsum("kpn,np->kp", series, _moments(half * here[:, 0] + slope))
            total[:, alive] += (sums[..., None] * np.exp(1j * middle * here)).real
        if high >= _FARTHEST:
            missed = size  # what is left out is no larger than the last panel
        error[:, alive] += 2 * missed[..., None] / np.maximum(1, abs(half * here + slope[:, None]) / _TERMS)

        if not panels:
            alive = alive[(size > _NEGLIGIBLE).any(axis=0)]
            if high >= _FARTHEST or not alive.size:
                return result * np.exp(line * x) / np.pi
            panels.append((high, 2 * high))
    error[:, alive] = np.inf
    return result


def _moments(omega: np.ndarray) -> np.ndarray:
    """The integrals of P_n(t) exp(i omega t) over [-1, 1], as [n, omega]: 2 i^n times the spherical Bessel j_n."""
    bessel = np.empty((_TERMS, omega.size))
    fast = abs(omega) > _TERMS
    # The upward recurrence is stable while n < omega. Below that a Gauss rule resolves the waves.
    w = omega[fast]
    rows = [np.cos(w) / w, np.sin(w) / w]
    for n in range(_TERMS - 1 if w.size else 0):
        rows.append((2 * n + 1) / w * rows[-1] - rows[-2])
    bessel[:, fast] = rows[1:]
    moments = 2 * _POWERS_OF_I[:, None] * np.where(fast, bessel, 0)
    phase = _FINE_NODES[:, None] * omega[~fast]
    moments[::2, ~fast] = 2 * _FINE_RULE[:, ::2].T @ np.cos(phase)
    moments[1::2, ~fast] = 2j * (_FINE_RULE[:, 1::2].T @ np.sin(phase))
    return moments
