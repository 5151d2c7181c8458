"""Prices and Greeks from node values."""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.stencil import windows
from hpc_heston.equation.problem import barriers, may_stop_early, payoff
from hpc_heston.inputs.model import Heston, coefficients, varying
from hpc_heston.inputs.option import SAME_DATE, Option, has_barrier, is_plain, unit
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.kernel import kernel

WINDOW = 6
NO_BREAKS = np.zeros(0, np.int64)
# A value this close to the payoff, as a fraction of it and the strike, is the payoff.
CONTACT = 1e-12


def breaks(option: Option, spots: np.ndarray) -> np.ndarray:
    """The inner nodes at which the price has a kink: the continuous barriers of a knock-in."""
    if option.knock != "in" or option.barrier_times:
        return NO_BREAKS
    return np.array([np.abs(spots - wall).argmin() for wall in barriers(option) if 0 < wall < np.inf], dtype=np.int64)


@kernel
def derivatives(
    block: np.ndarray, corner: tuple, x: np.ndarray, v: np.ndarray, at: tuple, kinks: np.ndarray, count: int
) -> np.ndarray:
    """One block's share of [V, V_x, V_xx, V_v, V_vv, V_xv] at the points `at` = (x, v). It starts at node `corner`."""
    left, across = windows(x, at[0], count, True, kinks)
    bottom, along = windows(v, at[1], count, False, kinks[:0])
    out = np.zeros((6, left.size))
    for p in range(left.size):
        j, i = bottom[p] - corner[0], left[p] - corner[1]
        for n in range(max(-j, 0), min(count, block.shape[0] - j)):
            value = slope = curvature = 0.0
            for m in range(max(-i, 0), min(count, block.shape[1] - i)):
                value += across[p, 0, m] * block[j + n, i + m]
                slope += across[p, 1, m] * block[j + n, i + m]
                curvature += across[p, 2, m] * block[j + n, i + m]
            out[0, p] += along[p, 0, n] * value
            out[1, p] += along[p, 0, n] * slope
            out[2, p] += along[p, 0, n] * curvature
            out[3, p] += along[p, 1, n] * value
            out[4, p] += along[p, 2, n] * value
            out[5, p] += along[p, 1, n] * slope
    return out


def greeks(model: Heston, terms: np.ndarray, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """[price, delta, gamma, vega, decay] from the rows of `derivatives`. The decay comes from the equation."""
    value, slope, curvature, vega, bend, cross = terms
    now = coefficients(model, 0.0)
    convexity = curvature - slope
    diffusion = variances * (convexity / 2 + now.rho * now.sigma * cross + now.sigma**2 / 2 * bend)
    drift = (now.rate - now.dividend_yield) * slope + (now.inflow - now.reversion * variances) * vega
    return np.array([value, slope / spots, convexity / spots**2, vega, now.rate * value - drift - diffusion])


def exercised(option: Option, spots: np.ndarray) -> np.ndarray:
    """[price, delta, gamma, vega, decay] of the payoff itself."""
    out = np.zeros((5, *spots.shape))
    out[0] = payoff(option, spots)
    if callable(option.payoff):
        out[1] = (payoff(option, spots * (1 + 1e-6)) - payoff(option, spots * (1 - 1e-6))) / (2e-6 * spots)
        out[2] = (payoff(option, spots * 1.0001) - 2 * out[0] + payoff(option, spots * 0.9999)) / (1e-4 * spots) ** 2
    elif option.payoff == "vanilla":
        side = 1 if option.type == "call" else -1
        out[1] = side * np.heaviside(side * (spots - option.strike), 0.5) + 0.0
    return out


def is_today(option: Option, times: tuple[float, ...]) -> bool:
    return any(time <= SAME_DATE * option.maturity for time in times)


def knocked(option: Option, spots: np.ndarray) -> np.ndarray:
    """Which spots are at or past a barrier that is watched today."""
    floor, ceiling = barriers(option)
    watched = has_barrier(option) and (not option.barrier_times or is_today(option, option.barrier_times))
    return ((spots <= floor) | (spots >= ceiling)) & watched


def settle(
    model: Heston, option: Option, table: np.ndarray, spots: np.ndarray, contact: np.ndarray | bool = False
) -> None:
    """Apply today's rights and barriers to the rows of `greeks`. `contact` marks points known to be exercised."""
    if may_stop_early(model, option) or is_today(option, option.exercise_times):
        paid = exercised(option, spots)
        stop = ((table[0] <= paid[0] + CONTACT * (unit(option) + abs(paid[0]))) | contact) & (paid[0] != 0)
        stop |= callable(option.payoff) and table[0] < paid[0]
        table[:] = np.where(stop, paid, table)
        if is_plain(option):  # gamma jumps at the exercise boundary, and a stencil across a jump overshoots
            np.maximum(table[2], 0.0, out=table[2])
            if option.exercise == "american" and not varying(model):  # more time is never worth less
                np.minimum(table[4], 0.0, out=table[4])
    if has_barrier(option) and (gone := knocked(option, spots)).any():
        if option.knock != "in":
            table[:, gone] = np.array([[option.rebate], [0], [0], [0], [0]])
        elif option.barrier_times:
            raise InputError("spot", "knocks the option in today; price it without its barrier")
