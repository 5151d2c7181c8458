"""How fine a first-order mesh must be for a price within about 1e-3 of the strike. Nothing here enters a price.

A one-sided difference adds a diffusion of |drift| step / 2. Its effect is judged on the rough shape of a price near the
strike, 0.4 sqrt(W), where W is the variance that is expected to accrue.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hpc_heston.equation.problem import Problem
from hpc_heston.equation.registry import typical
from hpc_heston.equation.tails import mean_variance

_SHARE = 4.5e-4  # of the strike, for each axis


class Need(NamedTuple):
    """Steps of at most `h` within `deviation` of the strike, and of at most `k` about the variance `level`."""

    h: float
    deviation: float
    k: float
    level: float


def need(problem: Problem, v0: float) -> Need:
    maturity = problem.option.maturity
    now = typical(problem.model, maturity)
    level = max(mean_variance(now, v0, maturity), 1e-8)
    deviation = math.sqrt(level * maturity)
    # A jump in the payoff makes the price steeper by about one over the deviation.
    share = _SHARE * (1.0 if problem.option.payoff == "vanilla" else min(deviation, 1.0))

    speed = abs(problem.drift(now) - level / 2)
    h = 2 * share / max(speed * maturity * (0.4 / deviation + 1), 1e-300)

    memory = (mean_variance(now, v0 + 1, maturity) - mean_variance(now, v0, maturity)) * maturity  # dW / dv0
    wander = now.sigma * math.sqrt(level * min(memory, maturity) / 2)
    pull = math.hypot(now.inflow - now.reversion * (level + v0) / 2, now.reversion * wander)
    k = 2 * share / max(pull * maturity * 0.1 * memory**2 / deviation**3, 1e-300)

    # The errors of second order: of the payoff's kink, and of the square root near v = 0.
    fineness = math.sqrt(share / deviation)
    return Need(min(h, deviation * min(2 * fineness, 0.1)), deviation, min(k, level * min(4 * fineness, 0.25)), level)
