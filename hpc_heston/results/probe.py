"""Prices and Greeks from node values."""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.stencil import CURVATURE, SLOPE, VALUE, windows
from hpc_heston.equation.problem import barriers, may_stop_early, payoff
from hpc_heston.equation.registry import equation_of
from hpc_heston.equation.terms import DERIVATIVES, U_V, U_VV, U_X, U_XV, U_XX, U
from hpc_heston.inputs.model import Heston, parameter_at, varying
from hpc_heston.inputs.option import SAME_DATE, Option, has_barrier, is_plain, unit
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.kernel import kernel

WINDOW = 6
NO_BREAKS = np.zeros(0, np.int64)
# A value this close to the payoff, as a fraction of it and the strike, is the payoff.
_CONTACT = 1e-12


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
    (at_x, at_v), (first_row, first_column) = at, corner
    left, across = windows(x, at_x, count, True, kinks)
    bottom, along = windows(v, at_v, count, False, kinks[:0])
    out = np.zeros((DERIVATIVES, left.size))
    for p in range(left.size):
        j, i = bottom[p] - first_row, left[p] - first_column
        for n in range(max(-j, 0), min(count, block.shape[0] - j)):
            value = slope = curvature = 0.0
            for m in range(max(-i, 0), min(count, block.shape[1] - i)):
                value += across[p, VALUE, m] * block[j + n, i + m]
                slope += across[p, SLOPE, m] * block[j + n, i + m]
                curvature += across[p, CURVATURE, m] * block[j + n, i + m]
            out[U, p] += along[p, VALUE, n] * value
            out[U_X, p] += along[p, VALUE, n] * slope
            out[U_XX, p] += along[p, VALUE, n] * curvature
            out[U_V, p] += along[p, SLOPE, n] * value
            out[U_VV, p] += along[p, CURVATURE, n] * value
            out[U_XV, p] += along[p, SLOPE, n] * slope
    return out


def greeks(model: Heston, rows: np.ndarray, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """[price, delta, gamma, vega, decay] from the rows of `derivatives`. The decay comes from the equation."""
    rate, dividend_yield = parameter_at(model, "rate", 0.0), parameter_at(model, "dividend_yield", 0.0)
    decay = rate * rows[U] - (rate - dividend_yield) * rows[U_X]
    for term in equation_of(model).terms(0.0):
        decay -= term.factor(spots, variances) * rows[term.derivative]
    return np.array([rows[U], rows[U_X] / spots, (rows[U_XX] - rows[U_X]) / spots**2, rows[U_V], decay])


def in_contact(option: Option, prices: np.ndarray, paid: np.ndarray) -> np.ndarray:
    """Where the price is the payoff `paid`, but for rounding."""
    return prices <= paid + _CONTACT * (unit(option) + np.abs(paid))


def exercised(option: Option, spots: np.ndarray) -> np.ndarray:
    """[price, delta, gamma, vega, decay] of the payoff itself."""
    out = np.zeros((5, *spots.shape))
    out[PRICE] = payoff(option, spots)
    if callable(option.payoff):
        out[DELTA] = (payoff(option, spots * (1 + 1e-6)) - payoff(option, spots * (1 - 1e-6))) / (2e-6 * spots)
        out[GAMMA] = (payoff(option, spots * 1.0001) - 2 * out[PRICE] + payoff(option, spots * 0.9999)) / (
            1e-4 * spots
        ) ** 2
    elif option.payoff == "vanilla":
        side = 1 if option.type == "call" else -1
        out[DELTA] = side * np.heaviside(side * (spots - option.strike), 0.5) + 0.0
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
        stop = (in_contact(option, table[PRICE], paid[PRICE]) | contact) & (paid[PRICE] != 0)
        stop |= callable(option.payoff) and table[PRICE] < paid[PRICE]
        table[:] = np.where(stop, paid, table)
        if is_plain(option):  # gamma jumps at the exercise boundary, and a stencil across a jump overshoots
            np.maximum(table[GAMMA], 0.0, out=table[GAMMA])
            if option.exercise == "american" and not varying(model):  # more time is never worth less
                np.minimum(table[DECAY], 0.0, out=table[DECAY])
    if has_barrier(option) and (gone := knocked(option, spots)).any():
        if option.knock != "in":
            table[:, gone] = np.array([[option.rebate], [0], [0], [0], [0]])
        elif option.barrier_times:
            raise InputError("spot", "knocks the option in today; price it without its barrier")
