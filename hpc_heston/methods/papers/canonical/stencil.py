"""The operator in canonical form, as weights on the tensor mesh in log-spot x and variance v.

With D = d/dx + rho sigma d/dv, the derivative along the papers' lines of constant y, the equation has no cross term:

    u_tau = v/2 (D^2 u + (1 - rho^2) sigma^2 u_vv) + a D u + (b - rho sigma a) u_v - c u,

where a = drift - v/2 and b = inflow - reversion v. Over one step dx such a line rises by |rho| sigma dx. On the papers'
rhomboid that is the variance step, so central differences use two diagonal and two vertical neighbours: Company et
al.'s (45) and Fuster Valls's (79), whose h is sqrt(1 - rho^2) sigma dx. At |rho| = 1 it is their Remark 2 in log-spot.

On any other mesh the line passes between two nodes of the next column. Its value there is interpolated linearly, and
the diffusion which that adds is taken out of the vertical weights: seven points, still of second order.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients
from hpc_heston.runtime.kernel import kernel

# The columns of a row of weights. With lean = sign(rho), FORTH is the node (j + 1, i + lean), AHEAD (j, i + lean),
# BACK and BEHIND their mirror images, and FAR (j + 2, i).
CENTRE, BEHIND, AHEAD, BELOW, ABOVE, BACK, FORTH, FAR = range(8)
# What the lowest and highest rows get: no weights, the terms that need no outside node, or the inner rows' weights.
HELD, ONE_SIDED, OPEN = range(3)
# Steps that differ by rounding alone are equal.
SAME_STEP = 1e-9


def lean(now: Coefficients) -> int:
    return -1 if now.rho < 0 else 1


def weights(problem: Problem, now: Coefficients, x: np.ndarray, v: np.ndarray, ends: int) -> np.ndarray:
    """The operator, [row, neighbour]. It does not depend on x."""
    decay = 0.0 if problem.compounded else now.rate
    terms = problem.drift(now), now.inflow, now.reversion, now.sigma, now.rho, decay
    return _weights(v, (x[-1] - x[0]) / (x.size - 1), np.array(terms), ends)


@kernel
def _weights(v: np.ndarray, dx: float, terms: np.ndarray, ends: int) -> np.ndarray:
    drift, inflow, reversion, sigma, rho, decay = terms
    out = np.zeros((v.size, 8))
    rise, top = abs(rho) * sigma * dx, v.size - 1
    for j in range(v.size):
        if ends == HELD and (j == 0 or j == top):
            continue
        down = v[j] - v[j - 1] if j > 0 else v[1] - v[0]
        up = v[j + 1] - v[j] if j < top else down
        a, b = (drift - v[j] / 2) * (-1 if rho < 0 else 1), inflow - reversion * v[j]
        ahead, behind = (v[j] / dx + a) / (2 * dx), (v[j] / dx - a) / (2 * dx)
        if 0 < j < top or ends == OPEN:
            forth = ahead * (1.0 if abs(rise - up) < SAME_STEP * up else rise / up)
            back = behind * (1.0 if abs(rise - down) < SAME_STEP * down else rise / down)
            # The vertical neighbours supply what the diagonal ones leave of the first two moments in v.
            first = b - forth * up + back * down
            second = sigma * sigma * v[j] - forth * up * up - back * down * down
            out[j, ABOVE] = (second + first * down) / (up * (up + down))
            out[j, BELOW] = (second - first * up) / (down * (up + down))
            out[j, FORTH], out[j, BACK] = forth, back
        elif v[j] == 0:  # the equation itself, which has no diffusion here
            further = v[2] - v[0]
            out[j, ABOVE] = b * further / (up * (further - up))
            out[j, FAR] = -b * up / (further * (further - up))
        elif j == 0:
            out[j, ABOVE] = max(b, 0.0) / up
        else:
            out[j, BELOW] = max(-b, 0.0) / down
        out[j, AHEAD], out[j, BEHIND] = ahead - out[j, FORTH], behind - out[j, BACK]
        total = decay
        for n in range(1, 8):
            total += out[j, n]
        out[j, CENTRE] = -total
    return out


@kernel
def _moved(u: np.ndarray, at: int, width: int, skew: int, w: tuple) -> float:
    """One node's weighted sum. Unsigned indices need no test for wrapping, which lets the callers' loops vectorise."""
    return (
        w[CENTRE] * u[np.uint64(at)]
        + w[BEHIND] * u[np.uint64(at - skew)]
        + w[AHEAD] * u[np.uint64(at + skew)]
        + w[BELOW] * u[np.uint64(at - width)]
        + w[ABOVE] * u[np.uint64(at + width)]
        + w[BACK] * u[np.uint64(at - width - skew)]
        + w[FORTH] * u[np.uint64(at + width + skew)]
        + w[FAR] * u[np.uint64(at + 2 * width)]
    )


@kernel
def _euler_weights(row: np.ndarray, size: float) -> tuple:
    a, b, c, d, e, f, g, h = row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7]
    return 1 + size * a, size * b, size * c, size * d, size * e, size * f, size * g, size * h


@kernel
def euler(
    new: np.ndarray, old: np.ndarray, rows: np.ndarray, size: float, skew: int, sides: tuple, floor: np.ndarray
) -> None:
    """new = max((I + size A) old, floor) on fields with two ghosts. A is zero on the columns in `sides`."""
    width, out, u = old.shape[1], new.reshape(-1), old.reshape(-1)
    for j in range(rows.shape[0]):
        w, start = _euler_weights(rows[j], size), (j + 2) * width + 2
        for i in range(width - 4):
            out[np.uint64(start + i)] = max(_moved(u, start + i, width, skew, w), floor[i])
        for i in sides:
            if i >= 0:
                out[start + i] = max(u[start + i], floor[i])


@kernel
def horner(
    new: np.ndarray,
    old: np.ndarray,
    rows: np.ndarray,
    size: float,
    skew: int,
    sides: tuple,
    start_term: tuple[float, np.ndarray],
    force_term: tuple[float, np.ndarray],
) -> None:
    """new = (I + size A) old + two terms, each a weight and a field; otherwise as `euler`."""
    (a, first), (b, second) = start_term, force_term
    width, out, u, p, f = old.shape[1], new.reshape(-1), old.reshape(-1), first.reshape(-1), second.reshape(-1)
    for j in range(rows.shape[0]):
        w, start = _euler_weights(rows[j], size), (j + 2) * width + 2
        for i in range(width - 4):
            at = np.uint64(start + i)
            out[at] = _moved(u, start + i, width, skew, w) + a * p[at] + b * f[at]
        for i in sides:
            if i >= 0:
                out[start + i] = u[start + i] + a * p[start + i] + b * f[start + i]
