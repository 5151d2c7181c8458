"""Black and Scholes's formula and its inverse, for arrays. A volatility is the unit in which prices are quoted.

By parity and symmetry the time value of a put or a call is the value of a call on the smaller of two present values,
the stock's and the strike's, struck at the larger. With k the log of their ratio and s = volatility sqrt(maturity),

    time value / the smaller = N(d) - exp(k) N(d - s),    d = s / 2 - k / s.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.inputs.model import Heston, accrued
from hpc_heston.inputs.option import Option

_ROUNDING = 1e-15
_MOST_STEPS = 30  # five or so are needed


class BlackScholes(NamedTuple):
    """European puts and calls. The fields are numbers or arrays that broadcast."""

    stock: Any  # the spot, discounted by the dividend yield
    bond: Any  # the strike, discounted by the rate
    maturity: Any
    call: Any

    def lowest(self) -> Any:
        """The price at a volatility of 0."""
        return np.maximum(np.where(self.call, 1, -1) * (self.stock - self.bond), 0.0)

    def highest(self) -> Any:
        """The price at an infinite volatility."""
        return np.where(self.call, self.stock, self.bond)

    def price(self, volatility: Any) -> Any:
        return self.lowest() + self.time_value(volatility)

    def time_value(self, volatility: Any) -> Any:
        from scipy.special import ndtr  # slow to import, and most runs need no volatility

        smaller, k = self._reduced()
        s = np.maximum(volatility * np.sqrt(self.maturity), 1e-150)
        d = s / 2 - k / s
        # Far from the money the two terms nearly cancel, so their common Gaussian factor is taken out first.
        far = _over_density(np.minimum(d, 0.0), s) * np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        return smaller * np.where(d < -1, far, ndtr(d) - np.exp(k) * ndtr(d - s))

    def vega(self, volatility: Any) -> Any:
        """The derivative of the price in the volatility."""
        smaller, k = self._reduced()
        s = np.maximum(volatility * np.sqrt(self.maturity), 1e-150)
        return smaller * np.sqrt(self.maturity / (2 * math.pi)) * np.exp(-((s / 2 - k / s) ** 2) / 2)

    def volatility(self, price: Any) -> Any:
        """NaN unless the price is strictly between `lowest` and `highest`, and there is time left."""
        return self.volatility_of_time_value(price - self.lowest())

    def volatility_of_time_value(self, time_value: Any) -> Any:
        smaller, k = self._reduced()
        with np.errstate(all="ignore"):
            share = time_value / smaller
            share = np.where((share > 0) & (share < 1) & (self.maturity > 0), share, np.nan)
            return _deviation(share, k) / np.sqrt(self.maturity)

    def volatility_and_error(self, price: Any, error: Any) -> tuple[Any, Any]:
        """The volatility, and the most that it moves as the price moves by `error`, or by its own rounding.

        The second is NaN unless every price within that distance has a volatility.
        """
        error = error + _ROUNDING * self.highest()
        low, middle, high = self.volatility(np.array(np.broadcast_arrays(price - error, price, price + error)))
        return middle, np.maximum(middle - low, high - middle)

    def _reduced(self) -> tuple[Any, Any]:
        return np.minimum(self.stock, self.bond), abs(np.log(self.stock / self.bond))


def black_scholes(model: Heston, option: Option, spot: Any, strike: Any = None) -> BlackScholes:
    """The European put or call with the option's type and maturity, under the model's rates."""
    rate, dividends = (accrued(model, name, np.zeros(1), option.maturity)[0] for name in ("rate", "dividend_yield"))
    strikes: Any = option.strike if strike is None else strike
    return BlackScholes(spot * math.exp(-dividends), strikes * math.exp(-rate), option.maturity, option.type == "call")


def _over_density(d: Any, s: Any) -> Any:
    """The reduced time value over the normal density at d, by Mills's ratio, which does not underflow."""
    from scipy.special import erfcx  # slow to import, and most runs need no volatility

    return math.sqrt(math.pi / 2) * (erfcx(-d / math.sqrt(2)) - erfcx((s - d) / math.sqrt(2)))


def _deviation(share: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The s at which the time value is `share` of its limit.

    The logarithm of the time value is concave in s, so Newton's method rises to the root from any point below it.
    """
    from scipy.special import ndtri  # slow to import, and most runs need no volatility

    # A lower bound that is sharp both far from the money and near the limit, as a value of d and then of s.
    d = ndtri(np.maximum(share * ((share + np.exp(k)) / (2 * share + np.expm1(k))), 1e-320))
    root = np.sqrt(d * d + 2 * k)
    s, target = np.where(d > 0, d + root, 2 * k / (root - d)), np.log(share)
    s = np.fmax(s, math.sqrt(2 * math.pi) * share)  # the bound at the money, where the other may round to 0 / 0
    for _ in range(_MOST_STEPS):
        d = s / 2 - k / s
        ratio = _over_density(d, s)  # the density is the derivative in s
        short = target + d * d / 2 - np.log(ratio / math.sqrt(2 * math.pi))
        step = np.where((ratio > 0) & (short > _ROUNDING * (1 + d * d / 2)), short * ratio, 0)
        s = s + step
        if not (step > 1e-9 * s + _ROUNDING).any():  # the error is now the square of that
            break
    return s
