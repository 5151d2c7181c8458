"""From a contract and its points to the solves that they need."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.equation.problem import legs, may_stop_early
from hpc_heston.inputs.model import Heston, parameter_at
from hpc_heston.inputs.option import Option, has_barrier, is_plain
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE, QUANTITIES
from hpc_heston.pricing.control import Values
from hpc_heston.pricing.refinement import Effort, refine
from hpc_heston.results.rights import exercised, knocked
from hpc_heston.runtime.errors import InputError


def exact(count: int) -> Values:
    """Zeros with no error, to be filled in."""
    return Values(np.zeros((QUANTITIES, count)), np.zeros((QUANTITIES, count)))


def fill(values: Values, points: np.ndarray, part: Values) -> None:
    values.table[:, points], values.errors[:, points] = part


def by_strike(
    model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, strikes: np.ndarray, effort: Effort
) -> Values:
    """As `evaluate`, with a strike for each point."""
    if callable(option.payoff) or option.strike is None:
        raise InputError("strike", "this payoff does not follow a strike; leave the argument out")
    if has_barrier(option) or option.cash_dividends:
        values = exact(spots.size)
        for strike in np.unique(strikes):
            some = strikes == strike
            fill(values, some, evaluate(model, option.replace(strike=strike), spots[some], variances[some], effort))
        return values
    # With no other level in the contract, the price depends on the spot only through its ratio to the strike.
    ratio = strikes / option.strike
    values = evaluate(model, option, spots / ratio, variances, effort)
    scale = np.tile(np.ones_like(ratio) if option.payoff == "digital" else ratio, (QUANTITIES, 1))
    scale[DELTA] /= ratio
    scale[GAMMA] /= ratio**2
    return Values(values.table * scale, values.errors * scale)


def evaluate(model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort) -> Values:
    """Collective. Points whose fate is already sealed need no solve."""
    if has_barrier(option) and (gone := knocked(option, spots)).any():
        values = exact(spots.size)
        fill(values, ~gone, evaluate(model, option, spots[~gone], variances[~gone], effort))
        if option.knock != "in":
            values.table[PRICE, gone] = option.rebate
        elif option.strike is None:  # a one-touch that pays at maturity
            values.table[PRICE, gone] = option.cash * math.exp(-legs(model, option)[0].growth(option.maturity))
            values.table[DECAY, gone] = parameter_at(model, "rate", 0.0) * values.table[PRICE, gone]
        else:
            live = option.replace(barrier_low=None, barrier_high=None, knock=None, barrier_times=(), rebate=0)
            fill(values, gone, evaluate(model, live, spots[gone], variances[gone], effort))
        return values
    if option.maturity == 0 or not spots.size:
        values = exact(spots.size)
        if option.knock == "in":
            values.table[PRICE] = option.rebate
        else:
            values.table[:] = exercised(option, spots)
        return values
    if option.exercise == "american" and is_plain(option) and not may_stop_early(model, option):
        option = option.replace(exercise="european")
    return refine(model, option, spots, variances, effort)
