"""The transform of the log-spot about its forward, E[(S_T / F)^z] = exp(A + B v0), for 0 < Re z < 1.

In the time left, with beta = reversion - rho sigma z and c = z (z - 1) / 2,

    B' = c - beta B + sigma^2 B^2 / 2,    A' = inflow B,    A = B = 0 at maturity.

With constant coefficients B leaves the root (beta + d) / sigma^2 for the root (beta - d) / sigma^2, where
d^2 = beta^2 - 2 sigma^2 c. Nothing below divides by sigma, so sigma = 0 is no special case.

Jumps leave B alone and add intensity (M - 1 - z gain) to A', where M is the transform of one jump:

    M = exp(z mean + z^2 std^2 / 2) / (k - variance_mean B),    k = 1 - z correlation variance_mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_heston.inputs.model import Coefficients, Jumps

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Exponents(NamedTuple):
    """A and B. `waves` is the part of A that may oscillate along a vertical line: the integral of intensity M."""

    a: np.ndarray
    b: np.ndarray
    waves: np.ndarray | None = None


def exponents(pieces: Sequence[tuple[float, Coefficients]], z: np.ndarray, jumps: Jumps | None = None) -> Exponents:
    """A and B over (length, coefficients) pieces that run from today to maturity."""
    a = b = waves = np.zeros_like(z)
    with np.errstate(all="ignore"):  # the sides that np.where discards may divide by zero
        for length, now in reversed(pieces):
            flow = _Flow(now, z)
            area, end = flow.integral(b, length), flow.advance(b, length)
            a = a + now.inflow * area
            if jumps:
                weight = jumps.intensity * np.exp(_normal_exponent(jumps, z))
                if jumps.variance_mean:
                    weight *= flow.mean_reciprocal(_k(jumps, z), jumps.variance_mean, b, end, area, length)
                a = a + (weight - jumps.intensity * (1 + z * jumps.gain())) * length
                waves = waves + weight * length
            b = end
    return Exponents(a, b, waves if jumps else None)


def jump_exponent(jumps: Jumps, z: np.ndarray, b: np.ndarray) -> np.ndarray:
    """log M"""
    return _normal_exponent(jumps, z) - np.log(_k(jumps, z) - jumps.variance_mean * b)


def _normal_exponent(jumps: Jumps, z: np.ndarray) -> np.ndarray:
    return z * (jumps.mean + z * jumps.std**2 / 2)


def _k(jumps: Jumps, z: np.ndarray) -> np.ndarray:
    return 1 - z * jumps.correlation * jumps.variance_mean


class _Flow:
    """The equation for B on one piece."""

    def __init__(self, now: Coefficients, z: np.ndarray) -> None:
        self.now, self.z = now, z
        sigma, rho = now.sigma, now.rho
        self.square, self.c = sigma**2, z * (z - 1) / 2
        self.beta = now.reversion - rho * sigma * z
        # Expanded, because the terms in z^2 cancel at rho = 1 and -1.
        self.d = np.sqrt(
            now.reversion**2 + sigma * z * (sigma - 2 * now.reversion * rho - sigma * (1 - rho) * (1 + rho) * z)
        )
        # Of beta + d and beta - d the smaller comes from their product, 2 sigma^2 c.
        aligned = abs(self.beta + self.d) >= abs(self.beta - self.d)
        large = np.where(aligned, self.beta + self.d, self.beta - self.d)
        near, far = np.where(large == 0, 0, 2 * self.c / large), large / self.square
        small = self.square * near
        self.plus, self.minus = np.where(aligned, large, small), np.where(aligned, small, large)
        self.attracting, self.repelling = np.where(aligned, near, far), np.where(aligned, far, near)

    def advance(self, b: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        left, span = 2 * np.exp(-self.d * time), _span(self.d, time)
        return (b * (left - self.minus * span) + 2 * self.c * span) / (left + (self.plus - self.square * b) * span)

    def integral(self, b: np.ndarray, time: float) -> np.ndarray:
        """The integral of B over `time`, starting from `b`.

        It holds a logarithm, and the principal branch is the right one for as long as B stays nearer to the root that
        the formula is written about. So the time is split at the one moment at which the nearer root changes.
        """
        odds = abs(self.square * b - self.minus) / abs(self.square * b - self.plus)
        turn = np.where(odds > 1, np.minimum(np.log(odds) / self.d.real, time), 0.0)
        if turn.any():
            total = self._about(self.repelling, -self.d, b, turn)
            total += self._about(self.attracting, self.d, self.advance(b, turn), time - turn)
        else:
            total = self._about(self.attracting, self.d, b, time - turn)
        # Where B barely starts on its way the roots are far off and the formula cancels, but B is nearly a polynomial.
        slow = (abs(self.beta) + abs(self.d) + self.square * abs(b)) * time < 0.25
        slow &= (turn > 0) | (self.d == 0) | (max(self.now.inflow, 1) * abs(self.attracting) * time > 1)
        if slow.any():
            path = _Flow(self.now, self.z[slow]).advance(b[slow], (_NODES[:, None] + 1) * time / 2)
            total[slow] = _WEIGHTS @ path * time / 2
        return total

    def mean_reciprocal(
        self, k: np.ndarray, mu: float, b: np.ndarray, end: np.ndarray, area: np.ndarray, time: float
    ) -> np.ndarray:
        """The mean of 1 / (k - mu B) over `time`, in which B goes from `b` to `end` and has the integral `area`.

        This function of B obeys a Riccati equation too, so its integral holds a logarithm, log(1 + q). That is the sum
        of the logarithm in `area`, whose branch is settled, and of a ratio of two numbers with positive real parts.
        """
        first, span = k - mu * b, _span(self.d, time)
        speed = self.c - self.beta * b + self.square * b * b / 2
        q = -span * ((self.square * b - self.minus) / 2 + mu * speed / first)
        logarithm = (self.minus * time - self.square * area) / 2 + np.log((k - mu * end) / first)
        transient = span / time * np.where(abs(q) < 0.5, log1p_over(q), logarithm / q)
        at_attracting_root = self.plus / (k * self.plus - 2 * mu * self.c)
        return transient / first + (1 - transient) * at_attracting_root

    def _about(self, root: np.ndarray, d: np.ndarray, b: np.ndarray, time: np.ndarray) -> np.ndarray:
        linear = (b - root) * _span(d, time)
        return np.where(time > 0, root * time + linear * log1p_over(-self.square * linear / 2), 0)


def _span(d: np.ndarray, time: float | np.ndarray) -> np.ndarray:
    """(1 - exp(-d time)) / d"""
    return np.where(abs(d * time) < 1e-17, time, -np.expm1(-d * time) / d)


def log1p_over(q: np.ndarray) -> np.ndarray:
    """log(1 + q) / q. NumPy's complex log1p loses the digits of a small q."""
    small = np.log1p(q.real * (2 + q.real) + q.imag**2) / 2 + 1j * np.arctan2(q.imag, 1 + q.real)
    tiny = abs(q) < 1e-17
    return np.where(tiny, 1, np.where(abs(q) < 0.5, small, np.log(1 + q)) / np.where(tiny, 1, q))
