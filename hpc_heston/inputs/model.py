"""The Heston model under the pricing measure.

dS = (rate - dividend_yield) S dt + leverage(S, t) sqrt(v) S dW
dv = (kappa (theta - v) - risk_premium v) dt + sigma sqrt(v) dZ,    dW dZ = rho dt
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from hpc_heston.inputs.curve import Curve, Parameter, Range, integral
from hpc_heston.inputs.leverage import Leverage, LeverageTable, changes_with_time, to_leverage
from hpc_heston.inputs.spec import Number, Spec
from hpc_heston.runtime.errors import InputError

_SQUARED = "; it is a variance, so a volatility of 20% is 0.04"
_FRACTION = "; write 5% as 0.05"
RANGES = {
    "kappa": Range(0, 1000),
    "theta": Range(0, 1e9, _SQUARED),
    "sigma": Range(0, 20, _FRACTION),
    "rho": Range(-1, 1),
    "rate": Range(-1, 1, _FRACTION),
    "dividend_yield": Range(-1, 1, _FRACTION),
}
JUMP_KEYS = ("jump_intensity", "jump_mean", "jump_std", "variance_jump_mean", "jump_correlation")
VARIANCE = Range(0, 25, _SQUARED)


class Heston(Spec):
    """The model. Each of the first six parameters is a number, a `Curve`, or a function of the years from today.

    kappa         the speed at which the variance returns to `theta`
    theta         the long-run variance: 0.04 for a volatility of 20%
    sigma         the volatility of the variance
    rho           the correlation of the spot and the variance
    rate, dividend_yield
                  continuously compounded; for a currency, the domestic and the foreign rate
    risk_premium  the market price of volatility risk, Heston's lambda
    jump_intensity, jump_mean, jump_std
                  Bates's jumps in the log-spot: their number in a year, their mean and their standard deviation
    variance_jump_mean, jump_correlation
                  SVCJ's jumps in the variance: their mean, and how far each unit of them shifts the log-spot's jump
    leverage      a factor on the spot's volatility: a function of the spot and the years from today, a table with the
                  keys `times`, `spots` and `values`, or the path of a CSV file

    Today's spot and variance are not part of the model. They are given when pricing.
    """

    _positional: ClassVar = tuple(RANGES)
    _dynamics: ClassVar[str] = "heston"  # a subclass with another equation names it here
    kappa: Annotated[Parameter, PlainValidator(RANGES["kappa"].parse)]
    theta: Annotated[Parameter, PlainValidator(RANGES["theta"].parse)]
    sigma: Annotated[Parameter, PlainValidator(RANGES["sigma"].parse)]
    rho: Annotated[Parameter, PlainValidator(RANGES["rho"].parse)]
    rate: Annotated[Parameter, PlainValidator(RANGES["rate"].parse)] = 0.0
    dividend_yield: Annotated[Parameter, PlainValidator(RANGES["dividend_yield"].parse)] = 0.0
    risk_premium: Annotated[Number, Field(ge=-1000, le=1000)] = 0.0
    jump_intensity: Annotated[Number, Field(ge=0, le=1000)] = 0.0
    jump_mean: Annotated[Number, Field(ge=-10, le=10)] = 0.0
    jump_std: Annotated[Number, Field(ge=0, le=5)] = 0.0
    variance_jump_mean: Annotated[Number, Field(ge=0, le=25)] = 0.0
    jump_correlation: Annotated[Number, Field(ge=-1000, le=1000)] = 0.0
    leverage: Annotated[Leverage | None, PlainValidator(to_leverage)] = None

    if TYPE_CHECKING:  # for editors; `Spec` takes the arguments

        def __init__(
            self,
            kappa: Parameter,
            theta: Parameter,
            sigma: Parameter,
            rho: Parameter,
            rate: Parameter = 0.0,
            dividend_yield: Parameter = 0.0,
            *,
            risk_premium: float = 0.0,
            jump_intensity: float = 0.0,
            jump_mean: float = 0.0,
            jump_std: float = 0.0,
            variance_jump_mean: float = 0.0,
            jump_correlation: float = 0.0,
            leverage: Leverage | Mapping[str, Any] | str | os.PathLike[str] | float | None = None,
        ) -> None: ...

    @model_validator(mode="after")
    def _check_theta(self) -> Self:
        """Functions are checked as they are called."""
        pair = self.kappa, self.theta
        if all(isinstance(one, Curve) or not callable(one) for one in pair):
            for time in {0.0}.union(*(one.times for one in pair if isinstance(one, Curve))):
                _check_inflow(parameter_at(self, "kappa", time), parameter_at(self, "theta", time))
        return self

    @model_validator(mode="after")
    def _check_jumps(self) -> Self:
        if self.jump_intensity and self.jump_correlation * self.variance_jump_mean >= 1:
            raise InputError(
                "jump_correlation",
                f"times variance_jump_mean is {self.jump_correlation * self.variance_jump_mean:g}, which makes the "
                "mean jump in the spot infinite; keep that product below 1",
            )
        return self


def other_dynamics(model: Heston) -> str | None:
    """The name of the model's equation, unless that is Heston's."""
    return None if model._dynamics == Heston._dynamics else model._dynamics


class Jumps(NamedTuple):
    """They come at the rate `intensity`. The variance jumps by z, which is exponential with the mean `variance_mean`.

    The log-spot jumps at the same moment, normally, with the mean `mean + correlation * z` and the deviation `std`.
    """

    intensity: float
    mean: float
    std: float
    variance_mean: float
    correlation: float

    def size(self) -> float:
        """The root mean square of the jump in the log-spot."""
        tilt = self.correlation * self.variance_mean
        return math.hypot(self.mean + tilt, self.std, tilt)

    def gain(self) -> float:
        """The mean relative change of the spot in a jump. The drift gives up `intensity` times this."""
        tilt = self.correlation * self.variance_mean
        return (math.expm1(self.mean + self.std**2 / 2) + tilt) / (1 - tilt)


def jumps(model: Heston) -> Jumps | None:
    """None if the model has no jumps that move anything."""
    if not (model.jump_intensity and (model.jump_mean or model.jump_std or model.variance_jump_mean)):
        return None
    return Jumps(
        model.jump_intensity, model.jump_mean, model.jump_std, model.variance_jump_mean, model.jump_correlation
    )


class Coefficients(NamedTuple):
    """The model at one instant. The variance drifts at `inflow - reversion * v`."""

    inflow: float
    reversion: float
    sigma: float
    rho: float
    rate: float
    dividend_yield: float

    def long_run(self) -> float:
        """The variance that paths settle at, or as far as they get in ten years if that takes longer. 0 if none."""
        return self.inflow / max(self.reversion, 0.1) if self.reversion > 0 else 0.0


def _value(name: str, parameter: Parameter, time: float) -> float:
    if not callable(parameter):
        return parameter
    try:
        return RANGES[name].check(parameter(time))
    except Exception as error:
        raise InputError(name, f"the function fails at time {time:g} (years from today): {error}") from error


def _check_inflow(kappa: float, theta: float) -> None:
    """A fit with a tiny kappa may have a huge theta, since only their product acts within any option's life."""
    if min(theta, kappa * theta) > VARIANCE.high:
        raise InputError(
            "theta", f"must be at most {VARIANCE.high:g}, or kappa times it must be, not {theta:g}{_SQUARED}"
        )


def parameter_at(model: Heston, name: str, time: float) -> float:
    return _value(name, getattr(model, name), time)


def coefficients(model: Heston, time: float) -> Coefficients:
    """The coefficients `time` years from today."""
    values: Any = model.kappa, model.theta, model.sigma, model.rho, model.rate, model.dividend_yield
    if any(map(callable, values)):
        values = [_value(name, value, time) for name, value in zip(RANGES, values, strict=True)]
    kappa, theta, sigma, rho, rate, dividend_yield = values
    if theta > VARIANCE.high:
        _check_inflow(kappa, theta)
    return Coefficients(kappa * theta, kappa + model.risk_premium, sigma, rho, rate, dividend_yield)


def accrued(model: Heston, name: str, start: np.ndarray, end: float) -> np.ndarray:
    """The integral of `rate` or `dividend_yield` from each time in `start` to `end`."""
    parameter: Parameter = getattr(model, name)
    if callable(parameter) and not isinstance(parameter, Curve):
        parameter = partial(_value, name, parameter)
    return integral(parameter, start, end)


def varying(model: Heston) -> dict[str, Callable[[float], float]]:
    """The parameters that are functions of time alone, by name."""
    return {name: value for name, value in model.__dict__.items() if callable(value) and name != "leverage"}


def depends_on_time(model: Heston) -> bool:
    return bool(varying(model)) or changes_with_time(model.leverage)


def knots(model: Heston, maturity: float) -> list[float]:
    """The times strictly between today and `maturity` at which a table jumps or bends."""
    tables: list[Curve | LeverageTable] = [value for value in varying(model).values() if isinstance(value, Curve)]
    if isinstance(model.leverage, LeverageTable) and changes_with_time(model.leverage):
        tables.append(model.leverage)
    return sorted({time for table in tables for time in table.times if 0 < time < maturity})
