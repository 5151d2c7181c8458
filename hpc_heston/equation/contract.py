"""What a contract pays, where its barriers are, and when its holder may want to stop."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import SAME_DATE, Option, has_barrier, pays_at_hit
from hpc_heston.runtime.arrays import evaluated
from hpc_heston.runtime.errors import InputError

NO_BARRIERS = (0.0, math.inf)


def payoff(option: Option, spots: np.ndarray) -> np.ndarray:
    """What exercise pays, in currency. A digital pays half at the strike itself."""
    if callable(option.payoff):
        return _users_payoff(option.payoff, spots)
    if option.strike is None:
        return np.full(np.shape(spots), option.cash)
    gain = spots - option.strike if option.type == "call" else option.strike - spots
    return option.cash * np.heaviside(gain, 0.5) if option.payoff == "digital" else np.maximum(gain, 0.0)


def _users_payoff(function: Any, spots: np.ndarray) -> np.ndarray:
    flat = np.array(spots, dtype=float).ravel()
    try:
        amounts = evaluated(function, flat)
    except Exception as error:
        raise InputError("payoff", f"the function must turn spots into amounts, but fails: {error!r}") from error
    if not np.isfinite(amounts).all():
        raise InputError(
            "payoff", f"the function must be finite, but is not at spot {flat[~np.isfinite(amounts)][0]:g}"
        )
    return amounts.reshape(np.shape(spots)).copy()


def barriers(option: Option) -> tuple[float, float]:
    if pays_at_hit(option) and option.strike is not None:
        return (0.0, option.strike) if option.type == "call" else (option.strike, math.inf)
    return option.barrier_low or 0.0, option.barrier_high or math.inf


def window(option: Option) -> tuple[float | None, float | None]:
    """When the watch on the barriers starts, unless that is today, and when it ends, unless that is at maturity."""
    start, end = option.barrier_window or (0.0, option.maturity)
    slack = SAME_DATE * option.maturity
    return start if start > slack else None, end if end < option.maturity - slack else None


def without_barriers(option: Option) -> Option:
    """What a knock-in with a strike becomes."""
    return option.replace(
        barrier_low=None, barrier_high=None, knock=None, barrier_times=(), barrier_window=None, rebate=0
    )


def may_stop_early(model: Heston, option: Option) -> bool:
    """Whether exercise between dividends can pay. It cannot for a call while dividend_yield <= 0 <= rate (Merton).

    A knock-in cannot be exercised until it has become another option, and a one-touch leaves no choice.
    """
    if option.knock == "in" or option.payoff == "digital":
        return False
    # Exercising a put earns interest on the strike and forgoes the dividends. A call does the reverse.
    earned, forgone = (model.rate, model.dividend_yield) if option.type == "put" else (model.dividend_yield, model.rate)
    if option.payoff != "vanilla" or has_barrier(option) or callable(earned) or callable(forgone):
        return option.exercise == "american"
    return option.exercise == "american" and not earned <= 0 <= forgone
