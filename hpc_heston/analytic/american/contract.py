"""American puts and calls in currency, in terms of the put with strike 1.

With the share as numeraire, a call is spot times a put on strike / spot. The rate and the dividend yield change
places, rho changes sign, and the variance's reversion falls by rho sigma.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.analytic.american.put import Estimate, Put
from hpc_heston.inputs.model import JUMP_KEYS, RANGES, Coefficients, Heston, coefficients, jumps, varying
from hpc_heston.inputs.option import Option, unit
from hpc_heston.inputs.quote import Array
from hpc_heston.runtime.errors import InputError

_INSTEAD = "has no reference price; use price() or solve()"
_MOST_CORRELATION = 0.999
_MOST_GROWTH = 20  # of the logarithm of the mean variance, where the reversion is negative
_LEAST_SIGMA = 1e-3  # the joint law has terms in 1 / sigma^2 that cancel, and below this their rounding shows


def require_covered(model: Heston, option: Option) -> None:
    """Refuse, by name, an option with early exercise that the integral equation does not describe."""
    if option.exercise != "american":
        raise InputError("exercise", f"{option.exercise.capitalize()} exercise {_INSTEAD}")
    if callable(option.payoff):
        raise InputError("payoff", f"a payoff function {_INSTEAD}")
    if option.payoff == "digital":
        raise InputError("payoff", f"an American digital, which is a one-touch, {_INSTEAD}")
    for name, what in (
        ("barrier_low", "a barrier"),
        ("barrier_high", "a barrier"),
        ("cash_dividends", "cash dividends"),
    ):
        if getattr(option, name):
            raise InputError(name, f"an American option with {what} {_INSTEAD}")
    for name in varying(model):
        raise InputError(name, f"an American option with time-dependent parameters {_INSTEAD}")
    if jumps(model):
        raise InputError("jump_intensity", f"an American option under jumps {_INSTEAD}")
    for name in type(model).model_fields.keys() - {*RANGES, *JUMP_KEYS, "risk_premium"}:
        if getattr(model, name) is not None:
            raise InputError(name, f"an American option with a {name} {_INSTEAD}")
    if never_exercised(model, option):
        return
    put = _put_model(model, option)
    if put.rate < 0:
        name, other = ("rate", "dividend yield") if option.type == "put" else ("dividend_yield", "rate")
        raise InputError(
            name, f"is negative and above the {other}, which gives two exercise boundaries; that {_INSTEAD}"
        )
    if 0 < put.sigma < _LEAST_SIGMA:
        raise InputError(
            "sigma", f"must be 0 or at least {_LEAST_SIGMA} for an American reference price; or use price()"
        )
    if -put.reversion * option.maturity > _MOST_GROWTH:
        name = "risk_premium" if model.risk_premium < 0 else "rho"
        raise InputError(name, f"makes the variance grow over e^{_MOST_GROWTH} times by maturity, which {_INSTEAD}")
    if abs(put.rho) > _MOST_CORRELATION:
        raise InputError("rho", f"an American option with |rho| above {_MOST_CORRELATION} {_INSTEAD}")


def never_exercised(model: Heston, option: Option) -> bool:
    """Whether the option is worth no more than the European one."""
    put = _put_model(model, option)
    return option.maturity == 0 or (put.rate <= 0 and put.dividend_yield >= put.rate)


def _put_model(model: Heston, option: Option) -> Coefficients:
    now = Coefficients(*map(float, coefficients(model, 0.0)))
    if now.sigma == 0:
        now = now._replace(rho=0.0)
    if option.type == "put":
        return now
    reversion = now.reversion - now.rho * now.sigma
    return now._replace(reversion=reversion, rho=-now.rho, rate=now.dividend_yield, dividend_yield=now.rate)


class American:
    """An option that `require_covered` accepts. Its boundary is refined as far as the questions put to it need."""

    def __init__(self, model: Heston, option: Option) -> None:
        self._model, self._maturity, self._strike = _put_model(model, option), float(option.maturity), unit(option)
        self._sign = 1 if option.type == "put" else -1
        self._put: Put | None = None

    def _covering(self, variances: Array) -> Put:
        most = float(variances.max(initial=0))
        if self._put is None or most > self._put.variance:
            self._put = Put(self._model, self._maturity, most)
        return self._put

    def price(self, spots: Array, variances: Array, european: Array, allowed: Array) -> tuple[Array, Array]:
        """Prices and their errors at flat arrays of points, given the European prices and the errors `allowed`."""
        put, x = self._covering(variances), self._sign * np.log(spots / self._strike)
        scale = np.full(x.size, self._strike) if self._sign > 0 else spots
        order = np.lexsort((x, variances))
        rows = np.split(order, np.flatnonzero(np.diff(variances[order])) + 1) if x.size else []

        def best(row: np.ndarray) -> Estimate:
            return put.best(x[row], variances[row[0]], allowed[row] / scale[row])

        for row in rows:  # one row that falls short is enough to refine, so the coarse levels see few rows
            while (scale[row] * best(row).errors > allowed[row]).any() and put.refine():
                pass
        intrinsic = np.maximum(self._sign * (self._strike - spots), 0)
        prices, errors = intrinsic.copy(), np.zeros(x.size)
        for row in rows:
            variance, estimate = variances[row[0]], best(row)
            errors[row] = scale[row] * estimate.errors
            held = row[x[row] > put.boundary(np.array([variance]), self._maturity, estimate.level)]
            if held.size:
                prices[held] = european[held] + scale[held] * put.premium(x[held], variance, estimate.level)
        errors[~np.isfinite(prices)] = np.inf
        return np.fmax(prices, np.maximum(intrinsic, european)), errors

    def boundary(self, variances: Array, time_left: float, allowed: float) -> tuple[Array, Array]:
        """The boundary and its errors at a flat array of variances."""
        put = self._covering(variances)
        while True:
            logarithms, changes = put.best_boundary(variances, time_left)
            spots = self._strike * np.exp(self._sign * logarithms)
            errors = spots * changes
            if (len(put.levels) > 2 and (errors <= allowed).all()) or not put.refine():
                return spots, errors
