"""Inverse transforms of the form (1 / 2 pi i) * integral of kernel(z) exp(A(z) + B(z) v + z x) dz, up a vertical line.

The integrand may oscillate millions of times before it decays (a day to expiry, v near 0, rho near 1 or -1), so the
rule is Filon's: on each panel the linear part of the phase is integrated exactly against a Legendre series of the rest.
Panels double in length, and are halved where the series has not converged. Their number does not depend on x.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hpc_heston.analytic.riccati import Exponents

# From z to the exponents and a stack of kernels.
Transform = Callable[[np.ndarray], tuple[Exponents, np.ndarray]]

_TERMS = 32
NODES = legendre.leggauss(_TERMS)[0]
TO_SERIES = np.linalg.inv(legendre.legvander(NODES, _TERMS - 1)).T
_FINE_NODES, _FINE_WEIGHTS = (half[_TERMS:] for half in legendre.leggauss(2 * _TERMS))
_SIGNS = np.array([1, 1, -1, -1])[np.arange(_TERMS) % 4]
_FINE_RULE = _SIGNS[:, None] * _FINE_WEIGHTS * legendre.legvander(_FINE_NODES, _TERMS - 1).T
_POWERS_OF_I = np.array([1, 1j, -1, -1j])[np.arange(_TERMS) % 4]

_NEGLIGIBLE = 1e-15
_NOTHING = 1e-19
_ROUNDING = 4e-15
_FARTHEST = 2.0**60
_MOST_PANELS = 2000
_PHASE_STEP = 8.0
_WING = 4.0
_BATCH = 4096
_AT_ONCE = 128  # series, in one pass
_DOUBLINGS = 12  # as far as most integrands reach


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


class _Panels(NamedTuple):
    """The integrand on some panels. The panel is the first axis of each array."""

    low: np.ndarray
    high: np.ndarray
    slope: np.ndarray  # [panel, v]: the linear phase, over half the panel, that was taken out of the series
    series: np.ndarray  # [panel, kernel, v, term]
    size: np.ndarray  # [panel, kernel, v]
    missed: np.ndarray  # [panel, kernel, v]: the size of the last terms
    resolved: np.ndarray

    def select(self, chosen: np.ndarray) -> _Panels:
        return _Panels(*(array[chosen] for array in self))


def _integrate(transform: Transform, kernels: int, line: float, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Integrals and errors as [2, kernel, v, x]. `x` is one row for all of `v`, or a column with an entry for each."""
    result = np.zeros((2, kernels, v.size, x.shape[1]))
    total, error = result
    alive, lasting = np.arange(v.size), np.ones(v.size, bool)
    waiting: list[tuple[float, float]] = []
    reach, spent = 0.0, 0
    while spent < _MOST_PANELS:
        # For few points the time goes into NumPy's calls, not its arithmetic, so several panels are taken at once.
        at_once = max(1, _AT_ONCE // (kernels * alive.size + x.size // _TERMS))
        if not waiting:
            alive = alive[lasting]
            if reach >= _FARTHEST or not alive.size:
                return result * np.exp(line * x) / np.pi
            for _ in range(min(at_once, _DOUBLINGS)):
                low, reach = reach, 2 * reach or min(line, 1 - line)
                waiting.append((low, reach))
        taken, waiting = np.array(waiting[-at_once:]), waiting[:-at_once]
        spent += len(taken)
        if (panels := _expand(transform, line, taken, v[alive])) is None:
            break
        for low, high in taken[~panels.resolved]:
            waiting += [((low + high) / 2, high), (low, (low + high) / 2)]
        if (last := panels.resolved & (panels.high == reach)).any():
            lasting = (panels.size[last] > _NEGLIGIBLE).any(axis=(0, 1))
        panels = panels.select(panels.resolved & (panels.size > _NOTHING).any(axis=(1, 2)))
        _add(panels, x if len(x) == 1 else x[alive], alive, total, error)
    error[:, alive] = np.inf
    return result


def _expand(transform: Transform, line: float, ends: np.ndarray, v: np.ndarray) -> _Panels | None:
    """The panels between each pair of `ends`, or None if the transform is not finite there."""
    low, high = ends.T
    middle, half = (low + high)[:, None] / 2, (high - low)[:, None] / 2
    (a, b, waves), kernel = transform((line + 1j * (middle + half * NODES)).ravel())
    if not np.isfinite([a, b]).all():
        return None
    exponent = a.reshape(-1, 1, _TERMS) + b.reshape(-1, 1, _TERMS) * v[:, None]
    kernel = (half * kernel.reshape(len(kernel), -1, _TERMS)).swapaxes(0, 1)[:, :, None]
    # Rounded, so that many variances share one set of moments.
    slope = _PHASE_STEP * np.round((exponent[..., -1] - exponent[..., 0]).imag / (2 * NODES[-1] * _PHASE_STEP))
    values = kernel * np.exp(exponent - 1j * slope[..., None] * NODES)[:, None]
    series = (values.reshape(-1, _TERMS) @ TO_SERIES).reshape(values.shape)
    size, missed = abs(values).max(axis=-1), abs(series[..., -3:]).max(axis=-1)
    digits_lost = 10 + abs(exponent).max(axis=-1)[:, None]
    if waves is not None:
        waves = waves.reshape(-1, 1, 1, _TERMS)
        digits_lost += abs(waves).max(axis=-1)
    unresolved = missed > _NEGLIGIBLE + _ROUNDING * size * digits_lost
    if waves is not None:
        # Many jumps of nearly one size make the integrand vanish and return, in peaks where `waves` is positive.
        # So its size is taken at the height of those peaks, and the nodes must be close enough to meet them.
        size = (abs(kernel) * np.exp(exponent.real[:, None] + abs(waves) - waves.real)).max(axis=-1)
        sparse = (abs(np.diff(waves)) > 2 * np.sqrt(abs(waves[..., 1:])) + 2).any(axis=-1)
        unresolved |= sparse & (size > _NEGLIGIBLE)
    # What is left out beyond the farthest panel is no larger than that panel.
    missed = np.where(high[:, None, None] >= _FARTHEST, size, missed)
    return _Panels(low, high, slope, series, size, missed, resolved=~unresolved.any(axis=(1, 2)))


def _add(panels: _Panels, x: np.ndarray, rows: np.ndarray, total: np.ndarray, error: np.ndarray) -> None:
    """Add the panels' integrals and errors to those `rows` of the sums, which are [kernel, v, x]."""
    middle, half = (panels.low + panels.high) / 2, (panels.high - panels.low) / 2
    omega = half[:, None, None] * x + panels.slope[..., None]
    error[:, rows] += 2 * np.einsum("pkv,pvx->kvx", panels.missed, 1 / np.maximum(1, abs(omega) / _TERMS))
    phase = np.exp(1j * middle[:, None, None] * x)
    if len(x) == rows.size:  # no variances share their x
        integrals = np.einsum("pkvn,npvx->pkvx", panels.series, moments(omega)) * phase[:, None]
        total[:, rows] += integrals.real.sum(axis=0)
        return
    # Each pair of a panel and a slope has one set of moments.
    pairs = sorted({(panel, slope) for panel, slopes in enumerate(panels.slope.tolist()) for slope in slopes})
    which, slopes = np.array([panel for panel, _ in pairs], int), np.array([slope for _, slope in pairs])
    shared = moments(half[which, None] * x + slopes[:, None]) * phase[which, 0]
    for index, (panel, slope) in enumerate(pairs):
        same = panels.slope[panel] == slope
        total[:, rows[same]] += (panels.series[panel][:, same] @ shared[:, index]).real


def moments(omega: np.ndarray) -> np.ndarray:
    """The integrals of P_n(t) exp(i omega t) over [-1, 1], as [n, ...]: 2 i^n times the spherical Bessel j_n."""
    bessel = np.empty((_TERMS, *omega.shape))
    fast = abs(omega) > _TERMS
    # The upward recurrence is stable while n < omega. Below that a Gauss rule resolves the waves.
    if fast.any():
        w = omega[fast]
        rows = [np.cos(w) / w, np.sin(w) / w]
        for factor in (2 * np.arange(_TERMS - 1)[:, None] + 1) / w:
            rows.append(factor * rows[-1] - rows[-2])
        bessel[:, fast] = rows[1:]
    phase = _FINE_NODES[:, None] * omega[~fast]
    bessel[::2, ~fast] = _FINE_RULE[::2] @ np.cos(phase)
    bessel[1::2, ~fast] = _FINE_RULE[1::2] @ np.sin(phase)
    return (2 * _POWERS_OF_I * bessel.T).T
