"""Prices to a tolerance."""

from __future__ import annotations

import math
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.discrete.domain import choose_domain
from hpc_heston.equation.problem import legs, may_stop_early
from hpc_heston.inputs.model import Heston, coefficients
from hpc_heston.inputs.option import Option, has_barrier, is_plain, unit
from hpc_heston.inputs.points import points
from hpc_heston.inputs.quote import Array, Quote
from hpc_heston.inputs.spec import require_instance, to_number
from hpc_heston.pricing.bounds import enforce_bounds
from hpc_heston.pricing.control import PROBES, converge
from hpc_heston.pricing.guess import guess
from hpc_heston.pricing.sampler import Sampler
from hpc_heston.results.probe import exercised, greeks, knocked, settle
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.runtime.team import Team, team_of

DEFAULT_WORK = 2e9
# Of the tolerance: the share set aside for what lies beyond even the widened domain, and for rounding.
_RESERVE = 0.02


def _number(name: str, value: Any, low: float, high: float, meaning: str) -> float:
    try:
        number = to_number(value)
    except ValueError as error:
        raise InputError(name, str(error)) from None
    if not low <= number <= high:
        raise InputError(name, f"must be between {low:g} and {high:g}, not {number:g}; it is {meaning}")
    return number


@overload
def price(
    model: Heston,
    option: Option,
    spot: float,
    v0: float,
    tol: float = ...,
    *,
    strike: float | None = ...,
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
    max_work: float | None = None,
    comm: Any = None,
) -> Quote:
    """The price to within `tol` of the strike (of the cash, for a digital), with Greeks and a bound on its error.

    `spot`, `v0` and `strike`, which replaces the option's, may be arrays that broadcast; they share solves. `max_work`
    limits the grid points times steps spent on a solve's refinements, by default to 2e9 (some ten seconds of one
    core). If that is too little, the best price comes with its larger `error`, a warning and a `status` that says so.
    Collective over `comm`, which by default holds all ranks.
    """
    team = team_of(comm)
    require_instance(model=(model, Heston), option=(option, Option))
    tol = _number("tol", tol, 1e-15, 1, "a fraction of the strike, such as 1e-5")
    limit = DEFAULT_WORK if max_work is None else _number("max_work", max_work, 1, 1e30, "grid points times steps")
    with team.guard():
        if strike is None:
            shape, (spots, variances) = points(spot=spot, v0=v0)
            table = _table(model, option, spots, variances, tol, limit, team)
            units = np.full(spots.size, unit(option))
        else:
            shape, (spots, variances, strikes) = points(spot=spot, v0=v0, strike=strike)
            table = _by_strike(model, option, spots, variances, strikes, tol, limit, team)
            units = np.full(spots.size, option.cash) if option.payoff == "digital" else strikes
    reached = table[5] / units
    met = reached <= tol
    if not met.all():
        team.warn(
            f"the tolerance {tol:g} was not met within a work of {limit:g}: the error may be {reached.max():.1e} "
            f"of the {'cash' if option.payoff == 'digital' else 'strike'}; raise max_work or tol"
        )
    status = np.where(met, "ok", "tolerance-not-met")
    return Quote(*(row.reshape(shape) if shape else row.item() for row in (*table, status)))


def _by_strike(
    model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, strikes: np.ndarray, *settings: Any
) -> np.ndarray:
    if callable(option.payoff) or option.strike is None:
        raise InputError("strike", "this payoff does not follow a strike; leave the argument out")
    if has_barrier(option) or option.cash_dividends:
        table = np.empty((6, spots.size))
        for strike in np.unique(strikes):
            some = strikes == strike
            table[:, some] = _table(model, option.replace(strike=strike), spots[some], variances[some], *settings)
        return table
    # With no other level in the contract, the price depends on the spot only through its ratio to the strike.
    scale = strikes / option.strike
    table = _table(model, option, spots / scale, variances, *settings)
    table[1:3] /= scale, scale**2
    return table if option.payoff == "digital" else table * scale


def _table(
    model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, tol: float, limit: float, team: Team
) -> np.ndarray:
    """[price, delta, gamma, vega, decay, error] at each point. Points whose fate is already sealed need no solve."""
    if has_barrier(option) and (gone := knocked(option, spots)).any():
        table = np.zeros((6, spots.size))
        table[:, ~gone] = _table(model, option, spots[~gone], variances[~gone], tol, limit, team)
        if option.knock != "in":
            table[0, gone] = option.rebate
        elif option.strike is None:  # a one-touch that pays at maturity
            table[0, gone] = option.cash * math.exp(-legs(model, option)[0].growth(option.maturity))
            table[4, gone] = coefficients(model, 0.0).rate * table[0, gone]
        else:
            live = option.replace(barrier_low=None, barrier_high=None, knock=None, barrier_times=(), rebate=0)
            table[:, gone] = _table(model, live, spots[gone], variances[gone], tol, limit, team)
        return table
    if option.maturity == 0 or not spots.size:
        table = np.zeros((6, spots.size))
        table[:5] = exercised(option, spots) if option.knock != "in" else [[option.rebate], [0], [0], [0], [0]]
        return table
    if option.exercise == "american" and is_plain(option) and not may_stop_early(model, option):
        option = option.replace(exercise="european")
    return _solve(model, option, spots, variances, tol, limit, team)


def _solve(
    model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, tol: float, limit: float, team: Team
) -> np.ndarray:
    # A European call is its put and a forward. The put is bounded, so that a wide domain costs it no digits.
    by_parity = option.type == "call" and option.exercise == "european" and is_plain(option)
    problems, maturity = (
        legs(model, option.model_copy(update={"type": "put"}) if by_parity else option),
        option.maturity,
    )
    leg = problems[0]
    # A negative rate magnifies whatever error there is in the undiscounted value.
    truncation = 0.5 * min(tol, 1e-3) * min(math.exp(leg.growth(maturity)), 1.0)
    domain = choose_domain(leg, spots.tolist(), variances.tolist(), truncation)

    x = np.log(spots / leg.anchor) + leg.shift(maturity)
    around = (
        x + 0.3 * domain.width * PROBES[0, :, None],
        variances + 0.1 * (variances + domain.variance) * PROBES[1, :, None],
    )
    probes = np.clip(around[0], domain.x.low, domain.x.high).ravel(), np.maximum(around[1], 0.0).ravel()

    sampler = Sampler(problems, domain.variance, probes, team)
    regime, base = guess(leg, domain, tol, sampler.gaps)
    terms, error = converge(sampler, base, regime, spots.size, tol * (1 - 2 * _RESERVE), leg.unit, limit)

    if by_parity:
        terms[:3] += spots * math.exp(leg.carry(maturity) - leg.growth(maturity))
        terms[0] -= leg.currency(maturity)
    table = np.empty((6, spots.size))
    table[:5] = greeks(model, terms, spots, variances)
    enforce_bounds(leg, option, table, spots)
    settle(model, option, table[:5], spots)
    table[5] = error + _RESERVE * min(tol, 1e-3) * leg.unit + 1e-14 * (leg.unit + np.abs(table[0]))
    if not np.isfinite(table).all():
        raise SolveError("the solution is not finite for these parameters; check the model, or solve on a chosen grid")
    return table
