"""`implied_vol`: the Black-Scholes volatility of European and American prices."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.calibration.chain import Chain, Terms, require_vanilla
from hpc_heston.calibration.inversion import Implied, invert, invert_european
from hpc_heston.inputs.black_scholes import BlackScholes
from hpc_heston.inputs.curve import Parameter
from hpc_heston.inputs.option import Option, is_plain
from hpc_heston.inputs.points import broadcast, in_years, points
from hpc_heston.inputs.quote import Array
from hpc_heston.inputs.spec import require_instance, to_positive
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import team_of


@overload
def implied_vol(
    price: float,
    option: Option,
    spot: float,
    rate: Parameter = ...,
    dividend_yield: Parameter = ...,
    *,
    strike: float | None = ...,
    maturity: float | None = ...,
    vol_tol: float = ...,
    comm: Any = ...,
) -> float: ...
@overload
def implied_vol(
    price: ArrayLike,
    option: Option,
    spot: ArrayLike,
    rate: Parameter | ArrayLike = ...,
    dividend_yield: Parameter | ArrayLike = ...,
    *,
    strike: ArrayLike | None = ...,
    maturity: ArrayLike | None = ...,
    vol_tol: float = ...,
    comm: Any = ...,
) -> Array: ...
def implied_vol(
    price: ArrayLike,
    option: Option,
    spot: ArrayLike,
    rate: Parameter | ArrayLike = 0.0,
    dividend_yield: Parameter | ArrayLike = 0.0,
    *,
    strike: ArrayLike | None = None,
    maturity: ArrayLike | None = None,
    vol_tol: float = 1e-4,
    comm: Any = None,
) -> float | Array:
    """The constant volatility at which a put or call is worth `price`, as a fraction: 0.2 is 20%.

    The numbers may be arrays that broadcast; `strike` and `maturity` (any time) replace the option's. The rates
    may also be curves. A single price that has no volatility raises `InputError`. In an array it gives NaN, and one
    warning says why. Early exercise and cash dividends are inverted through the PDE, to within `vol_tol`; that is
    collective over `comm`, which by default holds all ranks.
    """
    team = team_of(comm)
    require_instance(option=(option, Option))
    require_vanilla(option)
    if not 1e-9 <= (vol_tol := to_positive("vol_tol", vol_tol)) <= 0.1:
        raise InputError("vol_tol", f"must be between 1e-9 and 0.1, not {vol_tol:g}; 0.01 is a volatility point")
    rates = {"rate": rate, "dividend_yield": dividend_yield}
    curves: dict[str, Any] = {name: value for name, value in rates.items() if callable(value)}
    arrays = broadcast(
        price=price,
        spot=spot,
        strike=option.strike if strike is None else strike,
        maturity=option.maturity if maturity is None else in_years(option, maturity),
        **(rates | dict.fromkeys(curves, 0.0)),
    )
    shape, given = arrays["price"].shape, {name: array.ravel() for name, array in arrays.items()}
    _, (spots, strikes) = points(spot=given["spot"], strike=given["strike"])
    shared = np.column_stack([given["maturity"], given["rate"], given["dividend_yield"]])
    if option.exercise == "european" and is_plain(option) and not curves:
        found = _by_formula(option, given["price"], spots, strikes, shared)
    else:
        distinct, group = np.unique(shared, axis=0, return_inverse=True)
        terms = [Terms(option.replace(maturity=time), r, q)._replace(**curves) for time, r, q in distinct.tolist()]
        with team.guard():
            found = invert(team, Chain(terms, group.ravel(), spots, strikes), given["price"], vol_tol)

    if found.reasons:
        row = min(found.reasons)
        if not shape:
            raise InputError("price", f"{found.reasons[row]}; check it, the spot and the rates")
        place = ", ".join(map(str, np.unravel_index(row, shape)))
        team.warn(
            f"{len(found.reasons)} of {spots.size} prices have no volatility and give NaN; "
            f"at [{place}], {found.reasons[row]}"
        )
    if (errors := found.error[np.isfinite(found.volatility)]).size and errors.max() > 2 * vol_tol:
        team.warn(f"a volatility may be off by {errors.max():.1e}: its price has too little time value to meet vol_tol")
    return found.volatility.reshape(shape) if shape else found.volatility.item()


def _by_formula(
    option: Option, prices: np.ndarray, spots: np.ndarray, strikes: np.ndarray, shared: np.ndarray
) -> Implied:
    """With no loop over the maturities and rates, which are the columns of `shared`. Their extremes are checked."""
    for time, r, q in (shared.min(axis=0), shared.max(axis=0)) if prices.size else ():
        Terms(option.replace(maturity=time), r, q).model()
    time, r, q = shared.T
    options = BlackScholes(spots * np.exp(-q * time), strikes * np.exp(-r * time), time, option.type == "call")
    return invert_european(options, prices, options.lowest(), options.highest())
