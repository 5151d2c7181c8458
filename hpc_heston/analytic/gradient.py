"""European prices of one set of options for many sets of parameters, with their gradients: what a fit asks for.

The integral is that of european.py on the line Re z = 1/2. Only the transform depends on the parameters, so the Filon
weights of each option are computed once, and a price is their product with the transform at the nodes. With
beta, c and d as in riccati.py,

    root = 2 c / (beta + d),    span = (1 - exp(-d T)) / d,    q = sigma^2 root span / 2,
    B = c span / (1 + q),       A = kappa theta root (T - span log(1 + q) / q).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpc_heston.analytic.fourier import NODES, TO_SERIES, moments
from hpc_heston.analytic.riccati import log1p_over

HESTON = ("v0", "kappa", "theta", "sigma", "rho")
BATES = (*HESTON, "jump_intensity", "jump_mean", "jump_std")
_FIRST_ENDS = (0.0, 1.0, 4.0, 16.0, 64.0)
_TOLERANCE = 1e-11  # of the strike, on the last terms of a panel's series; the error is far smaller
_MOST_PANELS = 40  # for a maturity: a search may try parameters that are not worth resolving


class Expectations:
    """E[min(S_T, strike)] / strike for options with the given maturities and x = log(forward / strike)."""

    def __init__(self, maturity: np.ndarray, x: np.ndarray) -> None:
        self._maturities, which = np.unique(maturity, return_inverse=True)
        self._rows = [np.flatnonzero(which == index) for index in range(self._maturities.size)]
        self._x = x
        self.reset()

    def reset(self) -> None:
        """Forget the panels, which otherwise only ever grow in number."""
        self._ends = [np.array(_FIRST_ENDS) for _ in self._rows]
        self._weights: dict[int, np.ndarray] = {}

    def __call__(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their derivatives as [option, parameter] in the order of `HESTON` or `BATES`."""
        while True:
            low, high = (np.concatenate([ends[part] for ends in self._ends]) for part in (np.s_[:-1], np.s_[1:]))
            counts = [ends.size - 1 for ends in self._ends]
            z, half = _nodes(low, high)
            exponent, slopes, waves = _exponent(parameters, z, np.repeat(self._maturities, counts)[:, None])
            kernel, transform = half / (z * (1 - z)).real, np.exp(exponent)
            missed = abs((kernel * transform) @ TO_SERIES[:, -2:]).max(axis=1)
            # At the panel's far end, and at the height of the peaks in which the transform of jumps may return.
            beyond = (kernel * np.exp(exponent.real + abs(waves) - waves.real))[:, -1]
            starts = np.cumsum([0, *counts])
            if not self._refine(starts, missed > _TOLERANCE, beyond > _TOLERANCE):
                break
        stack = np.array([transform, *(slope * transform for slope in slopes)])
        table = np.empty((len(stack), self._x.size))
        for index, rows in enumerate(self._rows):
            mine = stack[:, starts[index] : starts[index + 1]].reshape(len(stack), -1)
            table[:, rows] = (mine @ self._weights_of(index)).real
        values, *gradient = table
        return values, np.transpose(gradient)

    def _refine(self, starts: np.ndarray, unresolved: np.ndarray, lasting: np.ndarray) -> bool:
        changed = False
        for index, ends in enumerate(self._ends):
            split, longer = unresolved[starts[index] : starts[index + 1]], lasting[starts[index + 1] - 1]
            if ends.size <= _MOST_PANELS and (longer or split.any()):
                added = [*((ends[:-1] + ends[1:]) / 2)[split], *([3 * ends[-1]] if longer else [])]
                self._ends[index], changed = np.union1d(ends, added), True
                self._weights.pop(index, None)
        return changed

    def _weights_of(self, index: int) -> np.ndarray:
        """[node, option]"""
        if index not in self._weights:
            ends, x = self._ends[index], self._x[self._rows[index]]
            z, half = _nodes(ends[:-1], ends[1:])
            middle = 0.5 + 0.5j * (ends[:-1] + ends[1:])[:, None]
            rule = TO_SERIES @ (moments(half * x) * np.exp(middle * x)).swapaxes(0, 1)
            self._weights[index] = (rule * (half / (np.pi * z * (1 - z)))[..., None]).reshape(-1, x.size)
        return self._weights[index]


def _nodes(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z as [panel, node], and half of each panel's length as a column."""
    half = (high - low)[:, None] / 2
    return 0.5 + 1j * (low[:, None] + half * (1 + NODES)), half


def _exponent(
    parameters: Mapping[str, float], z: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """A + B v0, its derivative in each parameter, and the part of it that oscillates."""
    v0, kappa, theta, sigma, rho = (parameters[name] for name in HESTON)
    kappa = max(kappa, 1e-9)  # d must not vanish
    c, beta = (z * (z - 1) / 2).real, kappa - rho * sigma * z
    d = np.sqrt(beta * beta - 2 * sigma**2 * c)
    over_d, over_sum, gone = 1 / d, 1 / (beta + d), -np.expm1(-d * time)
    root, span = 2 * c * over_sum, gone * over_d
    q = sigma**2 / 2 * root * span
    over_one, ratio = 1 / (1 + q), log1p_over(q)
    b, area = c * span * over_one, root * (time - span * ratio)
    inflow = kappa * theta

    # The chain rule, backwards: each by_x is the derivative of the exponent in x.
    ratio_slope = np.where(abs(q) < 1e-8, -0.5, (over_one - ratio) / np.where(q == 0, 1, q))
    by_q = -v0 * b * over_one - inflow * root * span * ratio_slope
    by_span = v0 * c * over_one + root * (sigma**2 / 2 * by_q - inflow * ratio)
    by_sum = -(inflow * area + by_q * q) * over_sum
    by_d = by_sum + by_span * (time * (1 - gone) - span) * over_d
    by_beta = by_sum + by_d * beta * over_d
    by_sigma = sigma * (by_q * root * span - 2 * c * by_d * over_d) - rho * z * by_beta
    exponent = inflow * area + v0 * b
    slopes = [b, theta * area + by_beta, kappa * area, by_sigma, -sigma * z * by_beta]
    if "jump_intensity" not in parameters:
        return exponent, slopes, np.zeros(())

    intensity, mean, std = (parameters[name] for name in BATES if name not in HESTON)
    jump, growth = np.exp(z * (mean + z * std**2 / 2)), np.exp(mean + std**2 / 2)
    by_intensity = time * (jump - 1 - z * (growth - 1))
    slopes += [by_intensity, intensity * time * z * (jump - growth), intensity * std * time * z * (z * jump - growth)]
    return exponent + intensity * by_intensity, slopes, intensity * time * jump
