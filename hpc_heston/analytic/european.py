"""European puts, calls and digitals from the model's transform.

With x = log(forward / strike), everything follows from one undiscounted function u(x, v): E[min(S_T, K)] / K for a
vanilla, whose transform has the kernel 1 / (z (1 - z)), and P[S_T > K] for a digital, with the kernel 1 / z.
A derivative in x multiplies the kernel by z, and one in v by B.
"""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.analytic.fourier import invert
from hpc_heston.analytic.riccati import exponents
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import Coefficients, Heston, accrued, coefficients, jumps, varying
from hpc_heston.inputs.option import Option, unit
from hpc_heston.inputs.quote import Array, Quote
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.runtime.messages import shorten

# The most that the quadrature may admit to: as a fraction of the strike, and for the Greeks also of their own size.
_PRICE_ERROR = 1e-10
_GREEK_ERROR = 1e-6
_INSTEAD = "has no closed form; use price() or solve()"


@overload
def closed_form(model: Heston, option: Option, spot: float, v0: float) -> float: ...
@overload
def closed_form(model: Heston, option: Option, spot: ArrayLike, v0: ArrayLike) -> Array: ...
def closed_form(model: Heston, option: Option, spot: ArrayLike, v0: ArrayLike) -> float | Array:
    """The price of a European put, call or digital: a float, or an array if `spot` and `v0` broadcast to one.

    `kappa`, `theta`, `sigma` and `rho` are numbers or piecewise-constant curves; the rates may be anything.
    """
    return _Case(model, option, spot, v0, greeks=False).price()


def closed_form_quote(model: Heston, option: Option, spot: ArrayLike, v0: ArrayLike) -> Quote:
    """`closed_form` with its exact derivatives. Those that do not exist, as on the strike at maturity, are NaN."""
    return _Case(model, option, spot, v0, greeks=True).quote()


class _Case:
    def __init__(self, model: Heston, option: Option, spot: ArrayLike, v0: ArrayLike, greeks: bool) -> None:
        _check(model, option)
        spot, v0 = _points("spot", spot), _points("v0", v0)
        try:
            self.spot, self.v0 = np.broadcast_arrays(spot, v0)
        except ValueError:
            raise InputError("v0", f"has the shape {v0.shape}, which does not broadcast with {spot.shape}") from None
        self.model, self.option, self.digital = model, option, option.payoff == "digital"
        rate, dividends = (accrued(model, name, np.zeros(1), option.maturity)[0] for name in ("rate", "dividend_yield"))
        self.scale = unit(option) * np.exp(-rate)
        self.growth = np.exp(rate - dividends) / option.strike
        self.forward = self.spot * self.growth
        # The undiscounted value over the unit is cash + shares * forward + sign * u.
        self.cash = float(option.type == "put")
        self.shares = float(option.type == "call" and not self.digital)
        self.sign = 1 if option.type == "call" and self.digital else -1
        self.u = self._expectations(greeks)

    def _expectations(self, greeks: bool) -> np.ndarray:
        """u and, for the Greeks, u_x, u_xx - u_x, u_v, v u_xv and v u_vv."""
        pieces = _pieces(self.model, self.option.maturity)
        forward, count = self.forward, 6 if greeks else 1

        def transform(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            a, b = exponents(pieces, z)
            factors = np.array([np.ones_like(z), z, z * (z - 1), b, z * b, b * b][:count])
            return a, b, factors / (z if self.digital else z * (1 - z))

        # With no time or no variance left, or a spot of 0, the spot ends on its forward.
        u = np.zeros((count, *forward.shape))
        u[0] = np.heaviside(forward - 1, 0.5) if self.digital else np.minimum(forward, 1)
        moving = (forward > 0) & bool(pieces)
        stuck = moving & (self.v0 == 0) & (not any(now.inflow for _, now in pieces))
        moving &= ~stuck
        if greeks:
            u[1] = 0 if self.digital else forward * (forward < 1)
            u[1:] = np.where(forward == 1, np.nan, u[1:])
            u[3] = np.where(stuck, np.nan, u[3])

        values, errors = invert(transform, count, np.log(forward[moving]), self.v0[moving])
        values[4:] *= self.v0[moving]
        errors[4:] *= self.v0[moving]
        allowed = _GREEK_ERROR * np.maximum(1, abs(values).max(axis=0))
        if not ((errors[0] <= _PRICE_ERROR).all() and (errors <= allowed).all()):
            raise SolveError(
                f"the closed form's integral for the {'Greeks' if greeks else 'price'} does not converge: the spot at "
                "maturity has too singular a distribution with these parameters"
            )
        values[0] = np.clip(values[0], 0, 1 if self.digital else np.minimum(forward[moving], 1))
        u[:, moving] = values
        return u

    def _value(self) -> np.ndarray:
        return self.cash + self.shares * self.forward + self.sign * self.u[0]

    def price(self) -> Any:
        return _result(self.scale * self._value())

    def quote(self) -> Quote:
        now, v = coefficients(self.model, 0.0), self.v0
        slope, bend, u_v, mixed, diffusion = self.sign * self.u[1:]
        # At a spot of 0 a vanilla is linear, with the slope of its payoff.
        forward = np.where(self.forward > 0, self.forward, 1)
        delta = self.shares + np.where(self.forward > 0, slope / forward, 0 if self.digital else -1)
        drift = now.inflow - now.reversion * v
        generator = (  # the PDE gives the decay
            v * bend / 2
            + now.rho * now.sigma * mixed
            + now.sigma**2 * diffusion / 2
            + np.where(drift == 0, 0, drift * u_v)
            + (now.rate - now.dividend_yield) * self.forward * delta
        )
        gamma = bend * (self.growth / forward) ** 2
        greeks = (delta * self.growth, gamma, u_v, now.rate * self._value() - generator)
        return Quote(self.price(), *(_result(self.scale * greek) for greek in greeks))


def _result(values: np.ndarray) -> Any:
    return float(values) if np.ndim(values) == 0 else values


def _points(name: str, values: Any) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "bc":
            raise TypeError
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(name, f"must be a number or an array of numbers, not {shorten(values)}") from None
    if not (good := (array >= 0) & np.isfinite(array)).all():
        raise InputError(name, f"must be finite and at least 0, not {array[~good][0]:g}")
    return array


def _check(model: Heston, option: Option) -> None:
    for name, value, kind in (("model", model, Heston), ("option", option, Option)):
        if not isinstance(value, kind):
            raise InputError(name, f"must be made with {kind.__name__}(...), not {shorten(value)}")
    if jumps(model):
        raise InputError("jump_intensity", "the closed form does not cover jumps; set it to 0")
    if option.exercise != "european":
        raise InputError("exercise", f"{option.exercise.capitalize()} exercise {_INSTEAD}")
    if callable(option.payoff):
        raise InputError("payoff", f"a payoff function {_INSTEAD}")
    for name in ("barrier_low", "barrier_high"):
        if getattr(option, name):
            raise InputError(name, f"a barrier {_INSTEAD}")
    if option.cash_dividends:
        raise InputError("cash_dividends", f"an option on a stock with cash dividends {_INSTEAD}")
    for name, parameter in _varying_dynamics(model).items():
        if not isinstance(parameter, Curve) or parameter.interpolation != "constant":
            raise InputError(name, f"time dependence other than a piecewise-constant Curve {_INSTEAD}")


def _varying_dynamics(model: Heston) -> dict[str, Any]:
    return {name: value for name, value in varying(model).items() if name not in ("rate", "dividend_yield")}


def _pieces(model: Heston, maturity: float) -> list[tuple[float, Coefficients]]:
    jumps = {time for curve in _varying_dynamics(model).values() for time in curve.times if time < maturity}
    times = sorted({0.0, *jumps, maturity})
    return [(end - start, coefficients(model, start)) for start, end in zip(times, times[1:], strict=False)]
