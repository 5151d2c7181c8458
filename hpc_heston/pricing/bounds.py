"""No-arbitrage bounds. Moving a price into them can only bring it nearer the truth."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.option import Option, is_plain
from hpc_heston.inputs.quote import DELTA, GAMMA, PRICE


def enforce_bounds(problem: Problem, option: Option, table: np.ndarray, spots: np.ndarray) -> None:
    """Clip the rows [price, delta, gamma, ...] in place. `problem` lends its rates."""
    maturity = option.maturity
    if callable(option.payoff):
        return
    discount = math.exp(-problem.growth(maturity))
    low, high = 0.0, np.inf
    if is_plain(option):
        share = discount * math.exp(problem.carry(maturity))
        stock, cash = share * spots, discount * problem.anchor
        side = 1.0 if option.type == "call" else -1.0
        low = np.maximum(side * (stock - cash), 0.0)
        if option.exercise == "european":
            high = stock if side > 0 else cash
        if problem.model.leverage is None:  # with one, the price need not be convex or monotone in the spot
            np.maximum(table[GAMMA], 0.0, out=table[GAMMA])
            table[DELTA] = side * np.minimum(
                np.maximum(side * table[DELTA], 0.0), share if option.exercise == "european" else np.inf
            )
    elif option.payoff == "digital" and option.exercise == "european" and not option.rebate:
        high = discount * option.cash
    table[PRICE] = np.minimum(np.maximum(table[PRICE], low), high)
