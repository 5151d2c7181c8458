"""European puts, calls and digitals from the model's transform.

With x = log(forward / strike), everything follows from one undiscounted function u(x, v): E[min(S_T, K)] / K for a
vanilla, whose transform has the kernel 1 / (z (1 - z)), and P[S_T > K] for a digital, with the kernel 1 / z.
A derivative in x multiplies the kernel by z, one in v by B, and a jump by the jump's own transform.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.analytic.arguments import checked_points, pieces, require_closed_form
from hpc_heston.analytic.fourier import invert
from hpc_heston.analytic.riccati import Exponents, exponents, jump_exponent
from hpc_heston.inputs.model import Heston, Jumps, accrued, coefficients, jumps
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.points import in_years
from hpc_heston.inputs.quote import Array, Quote
from hpc_heston.runtime.errors import InputError, SolveError

# The most that the quadrature may admit to: as a fraction of the strike, and for the Greeks also of their own size.
CLOSED_FORM_ERROR = 1e-10
_GREEK_ERROR = 1e-6
_LARGEST_FORWARD = 1e305  # over the strike


@overload
def closed_form(
    model: Heston, option: Option, spot: float, v0: float, *, strike: float | None = ..., maturity: float | None = ...
) -> float: ...
@overload
def closed_form(
    model: Heston,
    option: Option,
    spot: ArrayLike,
    v0: ArrayLike,
    *,
    strike: ArrayLike | None = ...,
    maturity: ArrayLike | None = ...,
) -> Array: ...
def closed_form(
    model: Heston,
    option: Option,
    spot: ArrayLike,
    v0: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    maturity: ArrayLike | None = None,
) -> float | Array:
    """The price of a European put, call or digital: a float, or an array if the arguments broadcast to one.

    `strike` and `maturity` (years, tenors, durations or dates) replace the option's.
    Points of one maturity share their work.
    `kappa`, `theta`, `sigma` and `rho` are numbers or piecewise-constant curves; the rates may be anything.
    The model may have jumps.
    """
    require_closed_form(model, option)
    strike = option.strike if strike is None else strike
    if maturity is None:
        return _Case(model, option, *checked_points(spot=spot, v0=v0, strike=strike), greeks=False).price()
    spots, variances, strikes, maturities = checked_points(
        spot=spot, v0=v0, strike=strike, maturity=in_years(option, maturity)
    )
    prices = np.empty(spots.shape)
    for time in np.unique(maturities):
        same, dated = maturities == time, option.replace(maturity=time)
        prices[same] = _Case(model, dated, spots[same], variances[same], strikes[same], greeks=False).price()
    return _result(prices)


def closed_form_quote(model: Heston, option: Option, spot: ArrayLike, v0: ArrayLike) -> Quote:
    """`closed_form` with its exact derivatives. Those that do not exist, as on the strike at maturity, are NaN."""
    require_closed_form(model, option)
    with np.errstate(all="ignore"):  # at the ends of the floats' range a Greek may overflow
        quote = _Case(model, option, *checked_points(spot=spot, v0=v0, strike=option.strike), greeks=True).quote()
    # The Greeks ask for other panels, which would change the last digits of the price.
    return replace(quote, price=closed_form(model, option, spot, v0))


class _Terms(NamedTuple):
    """u, and what the Greeks need of it."""

    value: np.ndarray
    slope: np.ndarray  # u_x
    bend: np.ndarray  # u_xx - u_x
    by_v: np.ndarray  # u_v
    mixed: np.ndarray  # v u_xv
    diffusion: np.ndarray  # v u_vv
    jumped: np.ndarray  # the mean of u just after a jump


class _Case:
    """Points of one maturity. The arrays have one shape."""

    def __init__(
        self, model: Heston, option: Option, spot: np.ndarray, v0: np.ndarray, strike: np.ndarray, *, greeks: bool
    ) -> None:
        self.model, self.v0, self.digital = model, v0, option.payoff == "digital"
        rate, dividends = (accrued(model, name, np.zeros(1), option.maturity)[0] for name in ("rate", "dividend_yield"))
        self.scale = (option.cash if self.digital else strike) * np.exp(-rate)
        self.growth = np.exp(rate - dividends) / strike
        if spot.size and float(spot.max()) * float(self.growth.max()) > _LARGEST_FORWARD:
            raise InputError("spot", f"{spot.max():g} is too many times the strike to compute with; check the units")
        self.forward = spot * self.growth
        # The undiscounted value over the unit is cash + shares * forward + sign * u.
        self.cash = float(option.type == "put")
        self.shares = float(option.type == "call" and not self.digital)
        self.sign = 1 if option.type == "call" and self.digital else -1
        self.pieces, self.jumps = pieces(model, option.maturity), jumps(model)
        self.greeks = greeks
        self.u = self._expectations()

    def _kernel(self, z: np.ndarray) -> np.ndarray:
        return 1 / (z if self.digital else z * (1 - z))

    def _transform(self, z: np.ndarray) -> tuple[Exponents, np.ndarray]:
        found = exponents(self.pieces, z, self.jumps)
        if not self.greeks:
            return found, self._kernel(z)[None]
        b, one = found.b, np.ones_like(z)
        jumped = np.exp(jump_exponent(self.jumps, z, b)) if self.jumps else one
        factors = _Terms(value=one, slope=z, bend=z * (z - 1), by_v=b, mixed=z * b, diffusion=b * b, jumped=jumped)
        return found, np.array(factors) * self._kernel(z)

    def _expectations(self) -> _Terms:
        forward = self.forward
        # With no time or no variance left, or a spot of 0, the spot ends on its forward.
        table = np.zeros((len(_Terms._fields), *forward.shape))
        u = _Terms(*(table[row, ...] for row in range(len(table))))
        u.value[...] = np.heaviside(forward - 1, 0.5) if self.digital else np.minimum(forward, 1)
        moving = (forward > 0) & bool(self.pieces)
        stuck = moving & (self.v0 == 0) & (not self.jumps and not any(now.inflow for _, now in self.pieces))
        moving &= ~stuck
        if self.greeks:
            u.slope[...] = 0 if self.digital else forward * (forward < 1)
            for derivative in (u.slope, u.bend, u.by_v):
                derivative[forward == 1] = np.nan
            u.by_v[stuck] = np.nan
            if self.jumps and not self.pieces:
                u.jumped[forward > 0] = self._payoff_after(self.jumps, forward[forward > 0])

        count, v = len(table) if self.greeks else 1, self.v0[moving]
        values, errors = invert(self._transform, count, np.log(forward[moving]), v)
        if self.greeks:
            one = np.ones_like(v)
            factors = np.array(_Terms(value=one, slope=one, bend=one, by_v=one, mixed=v, diffusion=v, jumped=one))
            values, errors = values * factors, errors * factors
        allowed = _GREEK_ERROR * np.maximum(1, abs(values).max(axis=0))
        price_errors, *_ = errors
        if not ((price_errors <= CLOSED_FORM_ERROR).all() and (errors <= allowed).all()):
            raise SolveError(
                f"the closed form's integral for the {'Greeks' if self.greeks else 'price'} does not converge: the "
                "spot at maturity has too singular a distribution with these parameters"
            )
        table[:count, moving] = values
        np.clip(u.value, 0, 1 if self.digital else np.minimum(forward, 1), out=u.value)
        return u

    def _payoff_after(self, jump: Jumps, forward: np.ndarray) -> np.ndarray:
        """The mean of u at maturity after one jump."""

        def transform(z: np.ndarray) -> tuple[Exponents, np.ndarray]:
            b = np.zeros_like(z)
            return Exponents(jump_exponent(jump, z, b), b), self._kernel(z)[None]

        (values,), (errors,) = invert(transform, 1, np.log(forward), np.zeros_like(forward))
        return np.where(errors <= _GREEK_ERROR, values, np.nan)

    def _value(self) -> np.ndarray:
        return self.cash + self.shares * self.forward + self.sign * self.u.value

    def price(self) -> Any:
        return _result(self.scale * self._value())

    def quote(self) -> Quote:
        now, v = coefficients(self.model, 0.0), self.v0
        u = _Terms(*(self.sign * term for term in self.u))
        # At a spot of 0 a vanilla is linear, with the slope of its payoff.
        forward = np.where(self.forward > 0, self.forward, 1)
        delta = self.shares + np.where(self.forward > 0, u.slope / forward, 0 if self.digital else -1)
        drift = now.inflow - now.reversion * v
        generator = (  # the PDE gives the decay
            v * u.bend / 2
            + now.rho * now.sigma * u.mixed
            + now.sigma**2 * u.diffusion / 2
            + np.where(drift == 0, 0, drift * u.by_v)
            + (now.rate - now.dividend_yield) * self.forward * delta
        )
        if self.jumps:
            generator += self.jumps.intensity * (u.jumped - u.value - self.jumps.gain() * u.slope)
        gamma = u.bend * (self.growth / forward) * (self.growth / forward)  # a bend of 0 gives 0 at any spot
        greeks = (delta * self.growth, gamma, u.by_v, now.rate * self._value() - generator)
        return Quote(self.price(), *(_result(self.scale * greek) for greek in greeks))


def _result(values: np.ndarray) -> Any:
    return float(values) if np.ndim(values) == 0 else values
