"""Central differences of order 2, 4 or 6 for

    u_tau = drift u_x + v/2 (u_xx - u_x) + rho sigma v u_xv + sigma^2 v/2 u_vv + (inflow - reversion v) u_v,

as one table of weights for each axis. The end nodes in x get zero rows: their values are prescribed. At v = 0 the
equation itself holds, one-sided. At a truncated end in v the second derivatives are dropped, and so is the drift if it
points out of the domain.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.stencil import CURVATURE, HIGHEST, MOST_NODES, SLOPE, fit_exponential, lagrange
from hpc_heston.runtime.kernel import kernel

# Rows of the spot table: the terms free of v, the factor of v, and the x-part of the mixed term.
DRIFT, DIFFUSION, ACROSS_X = range(3)
# Rows of the variance table: all terms in v alone, and the v-part of the mixed term.
ALONG_V, ACROSS_V = range(2)

# Central differences leave a sawtooth undamped where convection dominates. This share of the upwind-biased stencil
# damps it within a few cells, and is off wherever the cell Peclet number is under 2.
_UPWIND_SHARE = 0.2


def reach(order: int) -> int:
    """How many nodes a table's rows span on each side. Order 2 is padded, so that it shares the kernels of order 4."""
    return max(order // 2, 2)


@kernel
def _bias(weights: np.ndarray, count: int, drift: float, diffusion: float, spacing: float) -> float:
    """The multiple of the highest difference that turns the central slope towards the wind."""
    if count < 5 or abs(drift) * spacing <= 2 * diffusion:
        return 0.0
    downwind = 0 if drift > 0 else count - 1
    share = _UPWIND_SHARE * (1 - 2 * diffusion / (abs(drift) * spacing))
    return -share * weights[SLOPE, downwind] / weights[HIGHEST, downwind]


@kernel
def spot_table(x: np.ndarray, low: int, high: int, order: int, drift: float, variance: float) -> np.ndarray:
    """Weights [node, row, tap] centred on each node strictly between `low` and `high`, and zero elsewhere.

    `variance` is a typical one, to judge whether the drift dominates.
    """
    radius = max(order // 2, 2)
    table = np.zeros((x.size, 3, 2 * radius + 1))
    weights = np.empty((4, MOST_NODES))
    for i in range(low + 1, high):
        start = max(i - order // 2, low)
        count = min(i + order // 2, high) + 1 - start
        tap = start - i + radius
        lagrange(x, start, count, x[i], weights)
        for m in range(count):
            table[i, ACROSS_X, tap + m] = weights[SLOPE, m]
        if count == order + 1:
            bias = _bias(weights, count, drift, variance / 2, (x[i + 1] - x[i - 1]) / 2)
            for m in range(count):
                table[i, DRIFT, tap + m] = drift * bias * weights[HIGHEST, m]
        fit_exponential(x, start, count, x[i], weights)
        for m in range(count):
            table[i, DRIFT, tap + m] += drift * weights[SLOPE, m]
            table[i, DIFFUSION, tap + m] = (weights[CURVATURE, m] - weights[SLOPE, m]) / 2
    return table


@kernel
def variance_table(
    v: np.ndarray, order: int, inflow: float, reversion: float, sigma: float, rho: float, fading: bool = True
) -> np.ndarray:
    """Weights [node, row, tap]. The taps of node j start at node max(j - reach, 0).

    With no vol-of-vol, convection dominates on any mesh. `fading` then shrinks the bias with the spacing, so that it
    costs no order.
    """
    radius = max(order // 2, 2)
    table = np.zeros((v.size, 2, 2 * radius + 1))
    weights = np.empty((4, MOST_NODES))
    last = v.size - 1
    for j in range(v.size):
        start = max(min(j - order // 2, last - 2), 0)
        count = min(max(j + order // 2, min(order, 4)), last) + 1 - start
        lagrange(v, start, count, v[j], weights)
        drift, diffusion, mixed = inflow - reversion * v[j], sigma * sigma * v[j] / 2, rho * sigma * v[j]
        bias = 0.0
        if j in (0, last):
            diffusion = mixed = 0.0
            drift = max(drift, 0.0) if j == 0 else min(drift, 0.0)
        elif count == order + 1 and start == j - order // 2:
            bias = _bias(weights, count, drift, diffusion, (v[j + 1] - v[j - 1]) / 2)
            bias *= min(24 / last, 1.0) if fading else 1.0
        tap = start - max(j - radius, 0)
        for m in range(count):
            slope = weights[SLOPE, m]
            table[j, ALONG_V, tap + m] = diffusion * weights[CURVATURE, m] + drift * (
                slope + bias * weights[HIGHEST, m]
            )
            table[j, ACROSS_V, tap + m] = mixed * slope
    return table
