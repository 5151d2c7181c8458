"""Tolerances that depend on the price itself: a share of it, or a move in its implied volatility."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_heston.equation.problem import may_stop_early
from hpc_heston.inputs.black_scholes import black_scholes
from hpc_heston.inputs.model import VARIANCE, Heston
from hpc_heston.inputs.option import Option, is_plain
from hpc_heston.inputs.quote import PRICE, VEGA
from hpc_heston.pricing.contracts import by_strike
from hpc_heston.pricing.control import Values
from hpc_heston.pricing.refinement import Effort, keep_better
from hpc_heston.runtime.errors import InputError

# Of the strike. Rounding in the solves is about a tenth of this.
FINEST = 1e-12
_ROUNDS = 5
_NEWTON_STEPS = 6


class Points(NamedTuple):
    spots: np.ndarray
    variances: np.ndarray
    strikes: np.ndarray | None
    units: np.ndarray  # what `tol` is a fraction of

    def some(self, chosen: np.ndarray) -> Points:
        strikes = None if self.strikes is None else self.strikes[chosen]
        return Points(self.spots[chosen], self.variances[chosen], strikes, self.units[chosen])


class Tolerances(NamedTuple):
    """All that are given must be met."""

    tol: float
    rtol: float | None
    vol_tol: float | None

    def is_absolute(self) -> bool:
        """Whether the error allowed does not depend on the price."""
        return self.rtol is None and self.vol_tol is None

    def check(self, option: Option) -> None:
        if self.vol_tol is not None and (not is_plain(option) or option.exercise == "bermudan"):
            raise InputError("vol_tol", "is for plain European and American puts and calls; use rtol or tol")

    def allowed(self, model: Heston, option: Option, points: Points, values: Values, effort: Effort) -> np.ndarray:
        """The error that each price may have. It is 0 where the error hides the price or its time value."""
        allowed, prices, errors = self.tol * points.units, values.table[PRICE], values.errors[PRICE]
        if self.rtol is not None:
            allowed = np.minimum(allowed, self.rtol * np.maximum(np.abs(prices) - errors, 0.0))
        if self.vol_tol is not None and option.maturity > 0:
            allowed = np.minimum(allowed, self.vol_tol * _least_vega(model, option, points, values, effort))
        return allowed


def _least_vega(model: Heston, option: Option, points: Points, values: Values, effort: Effort) -> np.ndarray:
    """Of Black and Scholes, over the prices that the error leaves open."""
    european = black_scholes(model, option, points.spots, points.units)
    prices, errors = values.table[PRICE], values.errors[PRICE]
    if not may_stop_early(model, option):
        low, high = (european.vega(european.volatility(prices + side * errors)) for side in (-1, 1))
        return np.nan_to_num(np.minimum(low, high))
    # Newton's method on the American price at constant variance, down from the European's volatility, which is larger.
    constant, lowest = Heston(0, 0, 0, 0, model.rate, model.dividend_yield), prices - errors
    known = lowest > np.maximum((points.spots - points.units) * (1 if option.type == "call" else -1), european.lowest())
    volatility = np.nan_to_num(european.volatility(lowest)[known], nan=1.0)
    vega = np.zeros(prices.size)
    for _ in range(_NEWTON_STEPS if known.any() else 0):
        variances = np.minimum(volatility**2, VARIANCE.high)
        table = by_strike(
            constant, option, points.spots[known], variances, points.units[known], effort._replace(tol=1e-5)
        ).table
        vega[known] = np.maximum(2 * volatility * table[VEGA], 0.0)
        step = np.clip(
            (table[PRICE] - lowest[known]) / np.maximum(vega[known], 1e-300), -volatility / 2, volatility / 2
        )
        volatility -= step
        if (np.abs(step) < 0.005 * volatility).all():
            break
    # Where that price is too small for those solves, early exercise adds nothing that matters.
    slight = np.nan_to_num(european.vega(european.volatility(lowest)))
    return np.where(lowest < 1e-3 * points.units, slight, vega) * known * 0.8  # a margin for the vega's own error


def meet(
    evaluate: Callable[[Points, float], Values],
    allowed: Callable[[Points, Values], np.ndarray],
    points: Points,
    tol: float,
) -> tuple[Values, np.ndarray]:
    """Price at `tol`, then again wherever that is too loose. Returns the values and the errors that they may have."""
    values, tried = evaluate(points, tol), np.full(points.spots.size, tol)
    goals = allowed(points, values)
    for _ in range(_ROUNDS):
        reached = values.errors[PRICE] / points.units
        open_ = (values.errors[PRICE] > goals) & (reached <= tried) & (tried > FINEST)
        if not open_.any():
            break
        # A price that its error still hides is sought three digits further down.
        wanted = np.maximum(np.where(goals > 0, 0.8 * goals / points.units, reached / 1000), FINEST)
        bands = np.floor(np.log10(wanted) / 2)  # points within two digits of each other share solves
        for band in np.unique(bands[open_]):
            group = np.flatnonzero(open_ & (bands == band))
            tried[group] = wanted[group].min()
            keep_better(values, evaluate(points.some(group), wanted[group].min()), group)
        goals = allowed(points, values)
    return values, goals
