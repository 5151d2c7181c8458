"""The largest safe time steps, and the papers' sufficient conditions for non-negative weights."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients
from hpc_heston.methods.papers.canonical.stencil import CENTRE, ONE_SIDED, OPEN, weights
from hpc_heston.methods.papers.shared import instants


def _drifts(problem: Problem, now: Coefficients, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The speeds along the sheared lines and across them."""
    along = problem.drift(now) - v / 2
    return along, now.inflow - now.reversion * v - now.rho * now.sigma * along


def euler_rate(problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
    """One over the largest safe forward Euler step. With non-negative weights this is Company et al.'s (76).

    Negative weights tighten it twice. They widen Gershgorin's discs. And a step k takes k speed^2 from the diffusion;
    where that leaves less than none, the worst Fourier mode is allowed to grow by a factor e over the option's life.
    """
    return max(_euler_rate(problem, now, x, v) for now in instants(problem))


def _euler_rate(problem: Problem, now: Coefficients, x: np.ndarray, v: np.ndarray) -> float:
    discs = max(np.abs(weights(problem, now, x, v, ends)).sum(axis=1).max() for ends in (OPEN, ONE_SIDED))
    along, across = _drifts(problem, now, v)
    slack = 2 / problem.option.maturity
    waves = along**2 / (v + slack * (x[1] - x[0]) ** 2)
    waves += across**2 / ((1 - now.rho**2) * now.sigma**2 * v + slack * np.gradient(v) ** 2)
    return max(discs / 2, waves.max(), slack / 2)


def diagonal(problem: Problem, x: np.ndarray, v: np.ndarray) -> float:
    """The thesis's |a_0| of (111)."""
    rows = (weights(problem, now, x, v, ends) for now in instants(problem) for ends in (OPEN, ONE_SIDED))
    return -min(one[:, CENTRE].min() for one in rows)


def excess(problem: Problem, x: np.ndarray, v: np.ndarray, pointwise: bool) -> float:
    """The rhomboid's h over the bound that makes all weights non-negative; infinite if no h does.

    The bound is Company et al.'s (81) and (88) if `pointwise`, else the thesis's (96). They differ in (81) alone.
    """
    ends, worst = v[[0, -1]], 0.0
    for now in instants(problem):
        along, across = np.abs(_drifts(problem, now, ends))
        needs = [*(along * (x[1] - x[0])), across.max() * (v[1] - v[0])]
        has = [v[0], v[-1] if pointwise else v[0], (1 - now.rho**2) * now.sigma**2 * v[0]]
        worst = max(worst, *(need / room if room else math.inf for need, room in zip(needs, has, strict=True) if need))
    return worst


def negative_rows(problem: Problem, x: np.ndarray, v: np.ndarray, ends: int) -> int:
    """How many rows give some neighbour a negative weight at some time."""
    found = np.zeros(v.size, dtype=bool)
    for now in instants(problem):
        rows = weights(problem, now, x, v, ends)
        found |= rows[:, CENTRE + 1 :].min(axis=1) < -1e-12 * np.abs(rows[:, CENTRE])
    return int(found.sum())
