"""What the closed form accepts."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import Coefficients, Heston, coefficients, other_dynamics, varying
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.points import broadcast, check_limits
from hpc_heston.inputs.spec import require_instance
from hpc_heston.runtime.errors import InputError

_INSTEAD = "has no closed form; use price() or solve()"


def checked_points(**given: Any) -> list[np.ndarray]:
    """Unlike the PDE, the closed form takes a spot of 0 and any variance."""
    arrays = broadcast(**given)
    for name, array in arrays.items():
        if name not in ("spot", "v0"):
            check_limits(name, array)
        elif not (good := (array >= 0) & np.isfinite(array)).all():
            raise InputError(name, f"must be finite and at least 0, not {array[~good][0]:g}")
    return list(arrays.values())


def require_closed_form(model: Heston, option: Option) -> None:
    require_instance(model=(model, Heston), option=(option, Option))
    require_hestons(model)
    if option.exercise != "european":
        raise InputError("exercise", f"{option.exercise.capitalize()} exercise {_INSTEAD}")
    if callable(option.payoff):
        raise InputError("payoff", f"a payoff function {_INSTEAD}")
    for name in ("barrier_low", "barrier_high"):
        if getattr(option, name):
            raise InputError(name, f"a barrier {_INSTEAD}")
    if option.cash_dividends:
        raise InputError("cash_dividends", f"an option on a stock with cash dividends {_INSTEAD}")
    if model.leverage is not None:
        raise InputError("leverage", f"a model with a leverage {_INSTEAD}")
    for name, parameter in _varying_dynamics(model).items():
        if not isinstance(parameter, Curve) or parameter.interpolation != "constant":
            raise InputError(name, f"time dependence other than a piecewise-constant Curve {_INSTEAD}")


def require_hestons(model: Heston) -> None:
    if dynamics := other_dynamics(model):
        raise InputError("model", f"'{dynamics}' is not Heston's model, and {_INSTEAD}")


def _varying_dynamics(model: Heston) -> dict[str, Any]:
    return {name: value for name, value in varying(model).items() if name not in ("rate", "dividend_yield")}


def pieces(model: Heston, maturity: float) -> list[tuple[float, Coefficients]]:
    """The lengths and coefficients of the stretches of time, from today to maturity, on which the dynamics hold."""
    steps = {time for curve in _varying_dynamics(model).values() for time in curve.times if time < maturity}
    times = sorted({0.0, *steps, maturity})
    return [(end - start, coefficients(model, start)) for start, end in zip(times, times[1:], strict=False)]
