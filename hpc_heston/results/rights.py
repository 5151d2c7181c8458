"""What today's rights and barriers make of a price that was read off a mesh."""

from __future__ import annotations

import numpy as np

from hpc_heston.equation.contract import barriers, may_stop_early, payoff, window, without_barriers
from hpc_heston.inputs.model import Heston, depends_on_time
from hpc_heston.inputs.option import SAME_DATE, Option, has_barrier, is_plain, pays_at_hit, unit
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE, QUANTITIES
from hpc_heston.runtime.errors import InputError

# A value this close to the payoff, as a fraction of it and the strike, is the payoff.
_CONTACT = 1e-12
# The fraction of a spot that stands for zero, after a dividend that takes all of it.
WIPED_OUT = 1e-12


def contact_level(option: Option, paid: np.ndarray) -> np.ndarray:
    """A price up to this is the payoff `paid`, but for rounding."""
    return paid + _CONTACT * (unit(option) + np.abs(paid))


def exercised(option: Option, spots: np.ndarray) -> np.ndarray:
    """[price, delta, gamma, vega, decay] of the payoff itself."""
    out = np.zeros((QUANTITIES, *spots.shape))
    out[PRICE] = payoff(option, spots)
    if callable(option.payoff):
        out[DELTA] = (payoff(option, spots * (1 + 1e-6)) - payoff(option, spots * (1 - 1e-6))) / (2e-6 * spots)
        above, below = payoff(option, spots * 1.0001), payoff(option, spots * 0.9999)
        out[GAMMA] = (above - 2 * out[PRICE] + below) / (1e-4 * spots) ** 2
    elif option.payoff == "vanilla":
        side = 1 if option.type == "call" else -1
        out[DELTA] = side * np.heaviside(side * (spots - option.strike), 0.5) + 0.0
    return out


def is_today(option: Option, times: tuple[float, ...]) -> bool:
    return any(time <= SAME_DATE * option.maturity for time in times)


def dividend_today(option: Option) -> float:
    """What is still to come off today's spot."""
    return sum(amount for time, amount in option.cash_dividends if is_today(option, (time,)))


def knocked(option: Option, spots: np.ndarray) -> np.ndarray:
    """Which spots are at or past a barrier that is watched today, or are taken there by today's dividend."""
    after = spots - dividend_today(option)
    if option.barrier_times:
        return _past(option, after) & is_today(option, option.barrier_times)
    return knocked_already(option, spots) | knocked_already(option, after)


def knocked_already(option: Option, spots: np.ndarray) -> np.ndarray:
    """Which spots are at or past a continuous barrier whose watch has begun."""
    return _past(option, spots) & (not option.barrier_times and window(option)[0] is None)


def _past(option: Option, spots: np.ndarray) -> np.ndarray:
    floor, ceiling = barriers(option)
    return ((spots <= floor) & (floor > 0)) | (spots >= ceiling)


def paid_at_hit(option: Option) -> float:
    """The cash of a one-touch, or the rebate of a knock-out."""
    return option.cash if pays_at_hit(option) else option.rebate


def exercise_before_dividend(option: Option, table: np.ndarray, spots: np.ndarray) -> None:
    """Put the payoff in the table wherever the holder may take it before today's dividend, and gains by that."""
    on_date = is_today(option, option.exercise_times) or (option.exercise == "bermudan" and option.maturity == 0)
    on_date &= not is_today(option, option.barrier_times)
    if (option.exercise == "american" and not pays_at_hit(option)) or on_date:
        paid, gone = exercised(option, spots), knocked_already(option, spots)
        table[:] = np.where((paid[PRICE] > table[PRICE]) & (gone if option.knock == "in" else ~gone), paid, table)


def settle(
    model: Heston, option: Option, table: np.ndarray, spots: np.ndarray, contact: np.ndarray | None = None
) -> None:
    """Apply today's rights and barriers to the rows of `greeks`.

    For points that a user reads off a solution, `contact` marks those known to be exercised. Of such points, one whose
    price the mesh does not hold is refused.
    """
    if option.exercise == "european" and is_plain(option):
        return
    dividend, gone = dividend_today(option), knocked(option, spots) if has_barrier(option) else np.False_
    after = np.maximum(spots - dividend, WIPED_OUT * spots)
    if option.knock != "in":
        _exercise_now(model, option, table, after, contact)
    elif option.exercise != "european" and not pays_at_hit(option) and gone.any():
        alive = table[:, gone]
        _exercise_now(model, without_barriers(option), alive, after[gone], None)
        table[:, gone] = alive
    if gone.any():
        if option.knock != "in" or pays_at_hit(option):
            table[:, gone] = np.array([[paid_at_hit(option)], [0], [0], [0], [0]])
        elif contact is not None and (option.barrier_times or (dividend and spots.max() >= barriers(option)[1])):
            raise InputError("spot", "knocks the option in today; price it without its barrier")
    if dividend:
        exercise_before_dividend(option, table, spots)


def _exercise_now(
    model: Heston, option: Option, table: np.ndarray, spots: np.ndarray, contact: np.ndarray | None
) -> None:
    if may_stop_early(model, option) or is_today(option, option.exercise_times):
        paid = exercised(option, spots)
        stop = table[PRICE] <= contact_level(option, paid[PRICE])
        if contact is not None and not dividend_today(option):
            stop |= contact
        stop &= paid[PRICE] != 0
        if callable(option.payoff):
            stop |= table[PRICE] < paid[PRICE]
        table[:] = np.where(stop, paid, table)
        # Gamma jumps at the exercise boundary, and a stencil across a jump overshoots. With a leverage, the price need
        # not be convex.
        if is_plain(option) and model.leverage is None:
            np.maximum(table[GAMMA], 0.0, out=table[GAMMA])
            if not callable(model.dividend_yield) and model.dividend_yield >= 0:  # it moves no more than a share
                table[DELTA] = np.minimum(np.maximum(table[DELTA], -1.0), 1.0)
        if is_plain(option) and option.exercise == "american" and not depends_on_time(model):
            # More time is never worth less.
            np.minimum(table[DECAY], 0.0, out=table[DECAY])
