"""Prices that need no grid: the Fourier price of a European option, the integral equation for an American one."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.analytic.american.contract import American, never_exercised, require_covered
from hpc_heston.analytic.arguments import require_hestons
from hpc_heston.analytic.european import CLOSED_FORM_ERROR, closed_form, closed_form_quote
from hpc_heston.inputs.dated import years_from_today
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option, unit
from hpc_heston.inputs.points import points
from hpc_heston.inputs.quote import GREEKS, Array, Numbers, Quote
from hpc_heston.inputs.spec import number_between, require_instance
from hpc_heston.inputs.years import Time
from hpc_heston.runtime.errors import HestonWarning, InputError, SolveError

_ROUNDING = 1e-14  # of the price


@dataclass(frozen=True, repr=False)
class AmericanQuote(Quote[Numbers]):
    """A quote with `boundary(variance, time=0)`: the spot at which to exercise, `time` years from today."""

    boundary: Callable[..., Any] = field(kw_only=True, repr=False, compare=False)


def reference(model: Heston, option: Option, spot: ArrayLike, v0: ArrayLike, tol: float = 1e-8) -> Quote:
    """The price to within `tol` of the strike (of the cash, for a digital) and an estimate of its error, from no grid.

    It covers what `closed_form` does, and American puts and calls with constant parameters, whose quote has the
    exercise `boundary` and NaN for Greeks. `spot` and `v0` broadcast. If `tol` is out of reach, the best price comes
    with its larger `error`, a warning and a `status` that says so. Not collective.
    """
    return Reference(model, option, tol).quote(spot, v0)


class Reference:
    """`reference` for many calls, which share one boundary. A variance above all before it makes it solve anew."""

    def __init__(self, model: Heston, option: Option, tol: float = 1e-8) -> None:
        require_instance(model=(model, Heston), option=(option, Option))
        require_hestons(model)
        self.model, self.option = model, option
        self.tol = number_between("tol", tol, 1e-15, 1, "a fraction of the strike, such as 1e-8")
        self._european, self._american = option, None
        if option.exercise != "european":
            require_covered(model, option)
            self._european = option.replace(exercise="european")
            self._american = None if never_exercised(model, option) else American(model, option)

    def quote(self, spot: ArrayLike, v0: ArrayLike, *, tol: float | None = None) -> Quote:
        """The quote at these points. A `tol` replaces the object's own, as for a field that needs fewer digits."""
        tol, scale = self.tol if tol is None else tol, unit(self.option)
        shape, (spots, variances) = points(spot=spot, v0=v0)
        price, greeks = self._fourier(spots, variances)
        error = CLOSED_FORM_ERROR * scale + _ROUNDING * price
        if self._american is not None:
            price, premium_error = self._american.price(spots, variances, price, tol * scale - error)
            error += premium_error
        met = error <= tol * scale
        if not met.all():
            name = "cash" if self.option.payoff == "digital" else "strike"
            _warn(f"the tolerance {tol:g} was not met: the error may be {error.max() / scale:.1e} of the {name}")
        columns = {"price": price, **greeks, "error": error, "status": np.where(met, "ok", "tolerance-not-met")}
        fields = {name: _shaped(column, shape) for name, column in columns.items()}
        return (
            Quote(**fields) if self.option.exercise == "european" else AmericanQuote(**fields, boundary=self.boundary)
        )

    def _fourier(self, spots: Array, variances: Array) -> tuple[Array, dict[str, Array]]:
        """The European price, and its Greeks if they are this option's."""
        if self._american is None:
            try:
                quote = closed_form_quote(self.model, self._european, spots, variances)
                return quote.price, {name: getattr(quote, name) for name in GREEKS}
            except SolveError:  # the price's integral converges for more models than the Greeks' do
                pass
        price = closed_form(self.model, self._european, spots, variances)
        return price, {name: np.full(spots.size, np.nan) for name in GREEKS}

    def boundary(self, variance: ArrayLike, time: Time = 0.0) -> Any:
        """The spot at which to exercise `time` years from today: 0 for a put, and inf for a call, that never is.

        Its error is at most sqrt(tol) of the strike, or a warning says what it is.
        """
        if self.option.exercise == "european":
            raise InputError("exercise", "a European option has no exercise boundary")
        time = number_between(
            "time", years_from_today(self.option, "time", time), 0, self.option.maturity, "the years from today"
        )
        try:
            shape, (variances,) = points(v0=variance)
        except InputError as error:
            raise InputError("variance", error.problem) from None
        if self._american is None:
            return _shaped(np.full(variances.size, 0.0 if self.option.type == "put" else np.inf), shape)
        allowed, strike = math.sqrt(self.tol), unit(self.option)
        spots, errors = self._american.boundary(variances, self.option.maturity - time, allowed * strike)
        if not (errors <= allowed * strike).all():
            _warn(f"the boundary's error may be {errors.max() / strike:.1e} of the strike, for an aim of {allowed:.1e}")
        return _shaped(spots, shape)


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape) if shape else values.item()


def _warn(message: str) -> None:
    warnings.warn(message, HestonWarning, stacklevel=4)
