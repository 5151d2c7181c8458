"""From a contract and its points to the solves that they need."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hpc_heston.equation.contract import may_stop_early, without_barriers
from hpc_heston.equation.problem import legs
from hpc_heston.inputs.model import Heston, parameter_at
from hpc_heston.inputs.option import Option, has_barrier, is_plain, pays_at_hit
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE, QUANTITIES
from hpc_heston.pricing.control import Values
from hpc_heston.pricing.refinement import Effort, refine
from hpc_heston.results.rights import (
    WIPED_OUT,
    dividend_today,
    exercise_before_dividend,
    exercised,
    is_today,
    knocked,
    knocked_already,
    paid_at_hit,
)
from hpc_heston.runtime.errors import InputError

# A leverage's kinks leave ripples in the price that are narrower than the cells, which refinement shows only in part.
# On the kind "rough-leverage" of scripts/error_record.py, the plain estimate falls short in a few cases of a hundred.
_LEVERAGE_CAUTION = 3.0


def exact(count: int) -> Values:
    """Zeros with no error, to be filled in."""
    return Values(np.zeros((QUANTITIES, count)), np.zeros((QUANTITIES, count)))


def unknown(count: int) -> Values:
    """Zeros with an infinite error, to be bettered."""
    return Values(np.zeros((QUANTITIES, count)), np.full((QUANTITIES, count), np.inf))


def fill(values: Values, points: np.ndarray, part: Values) -> None:
    values.table[:, points], values.errors[:, points] = part


def by_strike(
    model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, strikes: np.ndarray, effort: Effort
) -> Values:
    """As `evaluate`, with a strike for each point."""
    if callable(option.payoff) or option.strike is None:
        raise InputError("strike", "this payoff does not follow a strike; leave the argument out")
    if option.barrier_low or option.barrier_high or option.cash_dividends or model.leverage is not None:
        values = exact(spots.size)
        for strike in np.unique(strikes):
            some = strikes == strike
            fill(values, some, evaluate(model, option.replace(strike=strike), spots[some], variances[some], effort))
        return values
    return at_one_strike(lambda scaled: evaluate(model, option, scaled, variances, effort), option, spots, strikes)


def at_one_strike(
    value: Callable[[np.ndarray], Values], option: Option, spots: np.ndarray, strikes: np.ndarray
) -> Values:
    """The values for `strikes`, from the `value` of the option itself at other spots.

    With no other level in contract or model, the price depends on the spot only through its ratio to the strike.
    """
    ratio = strikes / option.strike
    values = value(spots / ratio)
    scale = np.tile(np.ones_like(ratio) if option.payoff == "digital" else ratio, (QUANTITIES, 1))
    scale[DELTA] /= ratio
    scale[GAMMA] /= ratio**2
    table = values.table * scale
    if option.exercise == "american" and option.payoff == "vanilla":  # the scaling may round it under the payoff
        table[PRICE] = np.maximum(table[PRICE], spots - strikes if option.type == "call" else strikes - spots)
    return Values(table, values.errors * scale)


def evaluate(model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort) -> Values:
    """Collective. Points whose fate is already sealed need no solve."""
    dividend = dividend_today(option)
    if has_barrier(option) and (gone := (knocked_already if dividend else knocked)(option, spots)).any():
        values = exact(spots.size)
        fill(values, ~gone, evaluate(model, option, spots[~gone], variances[~gone], effort))
        fill(values, gone, _after_knock(model, option, spots[gone], variances[gone], effort))
        return values
    if dividend:
        return _cum_dividend(model, option, spots, variances, effort)
    if option.maturity == 0 or not spots.size:
        values = exact(spots.size)
        if option.knock == "in":
            values.table[PRICE] = option.rebate
        else:
            values.table[:] = exercised(option, spots)
        return values
    option = without_idle_exercise(model, option)
    if model.leverage is None:
        return refine(model, option, spots, variances, effort)
    table, errors = refine(model, option, spots, variances, effort._replace(tol=effort.tol / _LEVERAGE_CAUTION))
    return Values(table, _LEVERAGE_CAUTION * errors)


def without_idle_exercise(model: Heston, option: Option) -> Option:
    """An American option that is never exercised early is a European one."""
    idle = option.exercise == "american" and is_plain(option) and not may_stop_early(model, option)
    return option.replace(exercise="european") if idle else option


def _after_knock(model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort) -> Values:
    values = exact(spots.size)
    if option.knock != "in" or pays_at_hit(option):
        values.table[PRICE] = paid_at_hit(option)
    elif option.strike is None:  # a one-touch that pays at maturity
        values.table[PRICE] = option.cash * math.exp(-legs(model, option)[0].growth(option.maturity))
        values.table[DECAY] = parameter_at(model, "rate", 0.0) * values.table[PRICE]
    else:
        values = evaluate(model, without_barriers(option), spots, variances, effort)
    return values


def _cum_dividend(model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort) -> Values:
    """The option on the spot less today's dividend, unless exercise before the drop pays more."""
    to_come = [(time, amount) for time, amount in option.cash_dividends if not is_today(option, (time,))]
    after, values = spots - dividend_today(option), exact(spots.size)
    wiped = after <= WIPED_OUT * spots
    for some in (~wiped, wiped):  # apart, or the one mesh would have to span both
        left = np.maximum(after, WIPED_OUT * spots)[some]
        fill(values, some, evaluate(model, option.replace(cash_dividends=to_come), left, variances[some], effort))
    for table in values:
        table[DELTA : GAMMA + 1, wiped] = 0.0
    exercise_before_dividend(option, values.table, spots)
    return values
