"""The Black-Scholes volatility that a price implies, and how well the price determines it."""

from __future__ import annotations

import math

from hpc_heston.inputs.black_scholes import black_scholes
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option, is_plain


def implied_volatility(
    model: Heston, option: Option, spot: float, price: float, error: float
) -> tuple[float, float] | None:
    """The volatility, and the most that it moves as the price moves by `error`.

    None unless this is a plain European put or call and every price within `error` has a volatility.
    """
    if option.exercise != "european" or not is_plain(option) or option.strike is None or option.maturity == 0:
        return None
    volatility, spread = black_scholes(model, option, spot).volatility_and_error(price, error)
    return None if math.isnan(spread) else (float(volatility), float(spread))
