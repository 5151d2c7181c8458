"""The volatility at which Black and Scholes's model gives a price, also where that model needs the PDE."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.calibration.chain import Chain
from hpc_heston.inputs.black_scholes import BlackScholes
from hpc_heston.inputs.model import VARIANCE
from hpc_heston.runtime.team import Team

LEAST, MOST = 1e-3, math.sqrt(VARIANCE.high)  # the volatilities that the PDE is asked for
_ROUGH, _FINEST = 1e-4, 1e-7  # its tolerances, as fractions of the strike
_LEAST_TIME_VALUE = 1e-6  # of the strike: about the best that the PDE does beside the exercise boundary
_MOST_STEPS = 40


class Implied(NamedTuple):
    """Where `volatility` is NaN, `reasons` says why, by row. `error` is what the PDE's error may do to it."""

    volatility: np.ndarray
    vega: np.ndarray
    error: np.ndarray
    reasons: dict[int, str]


def invert(team: Team, chain: Chain, prices: np.ndarray, vol_tol: float, finest: float = _FINEST) -> Implied:
    """Collective. The PDE's tolerance is what `vol_tol` needs, but not much below `finest`."""
    found = invert_european(chain.european, prices, chain.lowest, chain.highest)
    volatility, reasons, possible = found.volatility, found.reasons, np.ones(prices.size, bool)
    possible[list(reasons)] = False
    # Where exercise is best, a whole range of volatilities gives one price. Only a time value tells them apart.
    time_value = np.where(possible & chain.needs_pde & (chain.lowest > 0), prices - chain.lowest, np.inf)
    faint = time_value <= _LEAST_TIME_VALUE * chain.strikes
    if (wanted := possible & chain.needs_pde & ~faint).any():
        # Early exercise only adds value, so the European volatility is near the root and above it.
        volatility[wanted] = np.clip(np.nan_to_num(volatility[wanted], nan=1.0), 2 * LEAST, MOST)
        _newton(team, chain, prices, wanted, found, _ROUGH)
        wanted &= found.error > vol_tol
        # In powers of four, so that strikes still share solves.
        needed = np.clip(vol_tol * np.where(wanted, found.vega, 1) / chain.strikes, min(finest, _ROUGH), _ROUGH)
        _newton(team, chain, prices, wanted, found, _ROUGH / 4 ** np.ceil(np.log(_ROUGH / needed) / np.log(4)))
    faint |= time_value <= found.error * found.vega
    volatility[faint] = np.nan
    for row in np.flatnonzero(possible & np.isnan(volatility)).tolist():
        reasons[row] = (
            f"the price {prices[row]:g} has no time value that the PDE can tell from its own error"
            if faint[row]
            else f"no volatility from {LEAST:.1%} to {MOST:.0%} gives the price {prices[row]:g}"
        )
    return found


def invert_european(options: BlackScholes, prices: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> Implied:
    """Prices outside the bounds get a reason. A time value that is only the rounding of a subtraction is none."""
    rounding = np.where(lowest > 0, 1e-15 * highest, 0)
    possible = (prices > lowest + rounding) & (prices < highest) & (options.maturity > 0)
    reasons = {}
    for row in np.flatnonzero(~possible).tolist():
        price = prices[row]
        if math.isnan(price):
            reasons[row] = "the price is missing"
        elif options.maturity[row] == 0:
            reasons[row] = "the option expires today, so it has no time value"
        elif price >= highest[row]:
            reasons[row] = f"the price {price:g} admits an arbitrage: no volatility gives {highest[row]:.8g} or more"
        else:
            reasons[row] = f"the price {price:g} has no time value: with no volatility it would be {lowest[row]:.8g}"
    volatility = np.where(possible, options.volatility(prices), np.nan)
    return Implied(volatility, options.vega(volatility), np.zeros(prices.size), reasons)


def _newton(
    team: Team, chain: Chain, prices: np.ndarray, wanted: np.ndarray, found: Implied, tol: np.ndarray | float
) -> None:
    """Improve `found` in place where `wanted`. A step that leaves the root's bracket gives way to bisection."""
    low, high = np.full(prices.size, LEAST), np.full(prices.size, MOST)
    volatility, going = found.volatility, wanted & np.isfinite(found.volatility)
    for _ in range(_MOST_STEPS):
        if not going.any():
            return
        solved = chain.solve(team, going, volatility**2, tol)
        excess, vega = solved.price - prices, 2 * volatility * solved.by_variance
        low, high = np.where(excess < 0, volatility, low), np.where(excess > 0, volatility, high)
        with np.errstate(all="ignore"):
            # Newton's step on the European curve, scaled to this slope, which is exact with no early exercise.
            change = excess * chain.european.vega(volatility) / vega
            step = chain.european.volatility_of_time_value(chain.european.time_value(volatility) - change)
            close = (abs(excess) <= solved.error) & (vega > 0) & (abs(step - volatility) < 0.1 * volatility)
            narrow = high < 1.001 * low
            found.vega[going], found.error[going] = vega[going], (solved.error / np.maximum(vega, 0))[going]
        step = np.where(close | ((step > low) & (step < high)), step, np.sqrt(low * high))
        step[narrow & ~close & ((low == LEAST) | (high == MOST))] = np.nan
        volatility[going] = step[going]
        going &= ~(close | narrow)
    volatility[going] = np.nan
