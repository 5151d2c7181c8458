"""`price`: prices to a tolerance."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option, unit
from hpc_heston.inputs.points import in_years, points
from hpc_heston.inputs.quote import DELTA, GREEK_ERRORS, PRICE, QUANTITIES, Array, Quote
from hpc_heston.inputs.spec import number_between, require_instance
from hpc_heston.pricing.contracts import by_strike, evaluate, unknown
from hpc_heston.pricing.control import Values
from hpc_heston.pricing.maturities import price_in_spans, share_solves
from hpc_heston.pricing.refinement import Effort, keep_better
from hpc_heston.pricing.tolerances import FINEST, Points, Tolerances, meet
from hpc_heston.runtime.team import team_of

DEFAULT_WORK = 2e9


@overload
def price(
    model: Heston,
    option: Option,
    spot: float,
    v0: float,
    tol: float = ...,
    *,
    strike: float | None = ...,
    maturity: float | None = ...,
    rtol: float | None = ...,
    vol_tol: float | None = ...,
    max_work: float | None = ...,
    comm: Any = ...,
) -> Quote[float]: ...
@overload
def price(
    model: Heston,
    option: Option,
    spot: ArrayLike,
    v0: ArrayLike,
    tol: float = ...,
    *,
    strike: ArrayLike | None = ...,
    maturity: ArrayLike | None = ...,
    rtol: float | None = ...,
    vol_tol: float | None = ...,
    max_work: float | None = ...,
    comm: Any = ...,
) -> Quote[Array]: ...
def price(
    model: Heston,
    option: Option,
    spot: ArrayLike,
    v0: ArrayLike,
    tol: float = 1e-5,
    *,
    strike: ArrayLike | None = None,
    maturity: ArrayLike | None = None,
    rtol: float | None = None,
    vol_tol: float | None = None,
    max_work: float | None = None,
    comm: Any = None,
) -> Quote:
    """The price to within `tol` of the strike (of the cash, for a digital), with Greeks and bounds on their errors.

    `rtol` also holds the error to that fraction of the price, and `vol_tol` to that move in the implied volatility.
    `spot` and `v0` may be arrays that broadcast, as may `strike` and `maturity` (any time), which replace the option's.
    The points share solves where they can. `max_work` limits the grid points times steps spent on one set of solves, by
    default to 2e9 (some twenty seconds of one core). If that is too little, the best price comes with its larger
    `error`, a warning and a `status` that says so. Collective over `comm`, which by default holds all ranks.
    """
    team = team_of(comm)
    require_instance(model=(model, Heston), option=(option, Option))
    tolerances = Tolerances(
        number_between("tol", tol, 1e-15, 1, "a fraction of the strike, such as 1e-5"),
        None if rtol is None else number_between("rtol", rtol, 1e-15, 1, "a fraction of the price, such as 1e-4"),
        None if vol_tol is None else number_between("vol_tol", vol_tol, 1e-15, 1, "0.01 for one volatility point"),
    )
    tolerances.check(option)
    limit = work_limit(max_work)
    effort = Effort(tolerances.tol, limit, team)
    with team.guard():
        maturity = None if maturity is None else in_years(option, maturity)
        given = {name: one for name, one in (("strike", strike), ("maturity", maturity)) if one is not None}
        shape, (spots, variances, *more) = points(spot=spot, v0=v0, **given)
        arrays = dict(zip(given, more, strict=True))
        strikes = arrays.get("strike")
        units = np.full(spots.size, unit(option)) if strikes is None or option.payoff == "digital" else strikes
        wanted = Points(spots, variances, strikes, units)
        if maturity is None:
            values, goals = _one_maturity(model, option, wanted, tolerances, effort)
        else:
            values, goals = _several_maturities(model, option, wanted, arrays["maturity"], tolerances, effort)
    met = values.errors[PRICE] <= goals
    if not met.all():
        team.warn(_shortfall(option, tolerances, limit, (values.errors[PRICE] / units)[~met], (goals / units)[~met]))
    if shape:
        table, errors = (part.reshape(QUANTITIES, *shape) for part in values)
        status: Any = np.where(met, "ok", "tolerance-not-met").reshape(shape)
    else:
        table, errors = (part[:, 0].tolist() for part in values)
        status = "ok" if met[0] else "tolerance-not-met"
    fields: list[Any] = [*table, errors[PRICE], status]
    return Quote(*fields, **dict(zip(GREEK_ERRORS, errors[DELTA:], strict=True)))


def work_limit(max_work: float | None) -> float:
    return DEFAULT_WORK if max_work is None else number_between("max_work", max_work, 1, 1e30, "points times steps")


def _several_maturities(
    model: Heston, option: Option, wanted: Points, maturities: np.ndarray, tolerances: Tolerances, effort: Effort
) -> tuple[Values, np.ndarray]:
    """As `_one_maturity`, which takes the points that shared solves leave short of the tolerance."""
    values, goals = unknown(maturities.size), tolerances.tol * wanted.units
    if tolerances.is_absolute() and share_solves(model, option):
        price_in_spans(model, option, wanted, maturities, effort, values)
    short = ~(values.errors[PRICE] <= goals)
    for years in np.unique(maturities[short]):
        some = np.flatnonzero(short & (maturities == years))
        part, goals[some] = _one_maturity(model, option.replace(maturity=years), wanted.some(some), tolerances, effort)
        keep_better(values, part, some)
    return values, goals


def _one_maturity(
    model: Heston, option: Option, wanted: Points, tolerances: Tolerances, effort: Effort
) -> tuple[Values, np.ndarray]:
    """The values, and the errors that their prices may have."""

    def at(some: Points, tol: float) -> Values:
        if some.strikes is None:
            return evaluate(model, option, some.spots, some.variances, effort._replace(tol=tol))
        return by_strike(model, option, some.spots, some.variances, some.strikes, effort._replace(tol=tol))

    if tolerances.is_absolute():
        return at(wanted, tolerances.tol), tolerances.tol * wanted.units
    return meet(
        at, lambda some, values: tolerances.allowed(model, option, some, values, effort), wanted, tolerances.tol
    )


def _shortfall(option: Option, tolerances: Tolerances, limit: float, reached: np.ndarray, goals: np.ndarray) -> str:
    """Why some prices missed. `reached` and `goals` are theirs, as fractions of the strike."""
    names = [f"{name} {value:g}" for name, value in tolerances._asdict().items() if name != "tol" and value is not None]
    asked = " with ".join([f"the tolerance {tolerances.tol:g}", *names])
    error = f"the error may be {reached.max():.1e} of the {'cash' if option.payoff == 'digital' else 'strike'}"
    if names and (tiny := np.count_nonzero(goals < FINEST)):
        what = "price" if tolerances.vol_tol is None else "time value"
        return f"{asked} was not met: at {tiny} of the points the {what} is too small to resolve, and {error}"
    return f"{asked} was not met within a work of {limit:g}: {error}; raise max_work or the tolerance"
