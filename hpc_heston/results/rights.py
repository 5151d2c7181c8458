"""What today's rights and barriers make of a price that was read off a mesh."""

from __future__ import annotations

import numpy as np

from hpc_heston.equation.problem import barriers, may_stop_early, payoff
from hpc_heston.inputs.model import Heston, varying
from hpc_heston.inputs.option import SAME_DATE, Option, has_barrier, is_plain, unit
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE
from hpc_heston.runtime.errors import InputError

# A value this close to the payoff, as a fraction of it and the strike, is the payoff.
_CONTACT = 1e-12


def contact_level(option: Option, paid: np.ndarray) -> np.ndarray:
    """A price up to this is the payoff `paid`, but for rounding."""
    return paid + _CONTACT * (unit(option) + np.abs(paid))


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
        stop = ((table[PRICE] <= contact_level(option, paid[PRICE])) | contact) & (paid[PRICE] != 0)
        stop |= callable(option.payoff) and table[PRICE] < paid[PRICE]
        table[:] = np.where(stop, paid, table)
        if is_plain(option):  # gamma jumps at the exercise boundary, and a stencil across a jump overshoots
            np.maximum(table[GAMMA], 0.0, out=table[GAMMA])
            if not callable(model.dividend_yield) and model.dividend_yield >= 0:  # it moves no more than a share
                np.clip(table[DELTA], -1.0, 1.0, out=table[DELTA])
            if option.exercise == "american" and not varying(model):  # more time is never worth less
                np.minimum(table[DECAY], 0.0, out=table[DECAY])
    if has_barrier(option) and (gone := knocked(option, spots)).any():
        if option.knock != "in":
            table[:, gone] = np.array([[option.rebate], [0], [0], [0], [0]])
        elif option.barrier_times:
            raise InputError("spot", "knocks the option in today; price it without its barrier")
