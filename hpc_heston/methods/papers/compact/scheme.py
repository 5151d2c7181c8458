"""The weights of M u' = A u away from the edges, for u' = L u with

    L = v/2 X^2 + rho sigma v X V + sigma^2 v/2 V^2 + (drift - v/2) X + (inflow - reversion v) V,

where X and V are the derivatives in x and v. Operators are polynomials in them, held as [row, power of V, power of X].

Central differences on steps h and k give L + T, with T of second order. L is linear in v, so for any polynomial M the
product of the operators is M L + (dM/dV)(dL/dv). If M is 1 plus terms of second order, central differences of

    A = M L + (dM/dV)(dL/dv) - T

are therefore of fourth order. The paper's M cancels every third and fourth power, which leaves nine points: its (17)
and (19), with A = -alpha and M = gamma. That takes k = sigma h, or rho = 0. Whatever is not cancelled gets differences
that reach two nodes, so the order holds on any even mesh.

M has terms in 1 / v, so the first rows are of third order. They weigh as much as the variance's density there, which
makes the whole of order 3 + 2 inflow / sigma^2 when Feller's condition fails.

The paper writes sigma for our v, v for our sigma, y for v / sigma, and k for the time step.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.inputs.model import Coefficients

REACH = 2
# [power, tap]: central differences on a step of 1.
DIFFERENCES = np.array(
    [[0, 0, 1, 0, 0], [0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]], dtype=float
)
# The terms of first degree in M are a twelfth of a cell Peclet number, and are held within this.
# Beyond it, which takes a small vol-of-vol or a coarse mesh, the paper's M can make the solution blow up.
LARGEST_SKEW = 1 / 3
# The paper's scheme damps a chequerboard in proportion to 1 - rho^2, and near |rho| = 1 lets it grow beside v = 0.
# Past this correlation a sixth difference, itself of fourth order, makes up for that.
LARGEST_RHO = 0.9
_ROUNDING = 1e-9


def polynomials(now: Coefficients, drift: float, v: np.ndarray, h: float, k: float) -> tuple[np.ndarray, np.ndarray]:
    """M and A at the variances `v`, which are positive, in powers of k V and h X."""
    sigma, rho = now.sigma / k, now.rho
    slope, equation = np.zeros((3, 3)), np.zeros((v.size, 3, 3))
    slope[0, 1:] = -0.5 / h, 0.5 / h**2
    slope[1, :2] = -now.reversion / k, rho * sigma / h
    slope[2, 0] = sigma**2 / 2
    equation[:, 0, 1], equation[:, 1, 0] = drift / h, now.inflow / k
    equation += v[:, None, None] * slope

    # The cross term of M cancels V X^3 or V^3 X. Of the two, the smaller keeps M positive definite.
    ratio = sigma * h
    cross = rho / 6 * (ratio if ratio <= 1 else 1 / ratio)
    mass = np.zeros_like(equation)
    mass[:, 0, 0], mass[:, 0, 2], mass[:, 2, 0], mass[:, 1, 1] = 1, 1 / 12, 1 / 12, cross
    mass[:, 0, 1] = _held(equation[:, 0, 1] / 12 - cross * k * slope[0, 2], equation[:, 0, 2])
    mass[:, 1, 0] = _held(equation[:, 1, 0] / 12 - k * slope[2, 0] / 6, equation[:, 2, 0])

    operator = np.zeros((v.size, 5, 5))
    for q, p in np.ndindex(3, 3):
        weight = mass[:, q, p, None, None]
        operator[:, q : q + 3, p : p + 3] += weight * equation
        if q:
            operator[:, q - 1 : q + 2, p : p + 3] += q * k * weight * slope
    for power, share in ((1, 1 / 6), (2, 1 / 12)):
        operator[:, :3, power + 2] -= share * equation[:, :, power]
        operator[:, power + 2, :3] -= share * equation[:, power, :]

    # What cancels must be exactly 0, or the matrices would store it.
    size = np.abs(equation).max(axis=(1, 2), keepdims=True)
    for wide in (operator[:, 3:], operator[:, :, 3:]):
        wide[np.abs(wide) < _ROUNDING * size] = 0.0
    # A third power is left where convection rules. Taken one-sidedly, it damps the ripples that nothing else would.
    operator[:, 4, 0] -= np.abs(operator[:, 3, 0]) / 2
    operator[:, 0, 4] -= np.abs(operator[:, 0, 3]) / 2
    operator[:, 2, 4] += max(rho**2 - LARGEST_RHO**2, 0.0) / 6 * min(sigma, 1 / h) ** 2 * v
    return np.pad(mass, ((0, 0), (0, 2), (0, 2))), operator


def _held(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.maximum(denominator, np.abs(numerator) / LARGEST_SKEW + 1e-300)
