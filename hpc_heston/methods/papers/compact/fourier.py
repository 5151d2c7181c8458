"""Von Neumann's analysis: what the scheme, with its weights frozen at one variance, does to exp(i (z1 i + z2 j))."""

from __future__ import annotations

import numpy as np

from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients
from hpc_heston.methods.papers.compact.scheme import DIFFERENCES, REACH, polynomials
from hpc_heston.methods.papers.compact.space import spacing
from hpc_heston.methods.papers.shared import instants

ANGLES = np.linspace(-np.pi, np.pi, 33)
_ROWS = 16  # the weights change smoothly, so this many rows show their extremes


def symbol(now: Coefficients, drift: float, v: np.ndarray, h: float, k: float) -> np.ndarray:
    """A / M, the rate at which each wave grows, as [variance, z2, z1] over `ANGLES`."""
    waves = DIFFERENCES @ np.exp(1j * np.arange(-REACH, REACH + 1)[:, None] * ANGLES)
    mass, operator = (waves.T @ polynomial @ waves for polynomial in polynomials(now, drift, v, h, k))
    return operator / mass


def amplification(rates: np.ndarray, step: float, implicitness: float = 0.5) -> np.ndarray:
    """The factor G of (22) for one step, from the `symbol`."""
    return (1 + (1 - implicitness) * step * rates) / (1 - implicitness * step * rates)


def stiffness(problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
    """1 over the longest explicit Euler step that lets no decaying wave grow.

    With convection the longest waves grow under any explicit step, but by 1 + O(step^2), which is harmless. So a wave
    may gain a factor of e over the option's life.
    """
    rows = v[np.unique(np.geomspace(1, v.size - 1, _ROWS).round().astype(int))]
    worst = 0.0
    for now in instants(problem):
        rates = symbol(now, problem.drift(now), rows, spacing(x), spacing(v))
        worst = max(worst, (np.abs(rates) ** 2 / (2 * np.abs(rates.real) + 2 / problem.option.maturity)).max())
    return float(worst)
