"""Points that share solves, priced to one tolerance."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.domain import choose_domain, choose_legs, shared_domain
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.registry import typical
from hpc_heston.inputs.model import Heston, parameter_at
from hpc_heston.inputs.option import Option, is_plain, unit
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE, VEGA
from hpc_heston.pricing.bounds import enforce_bounds
from hpc_heston.pricing.control import Values, converge
from hpc_heston.pricing.guess import guess
from hpc_heston.pricing.passes import Pass
from hpc_heston.pricing.sampler import Sampler, Target
from hpc_heston.results.free_boundary import has_free_boundary
from hpc_heston.results.rights import contact_level, exercised, settle
from hpc_heston.runtime.errors import SolveError
from hpc_heston.runtime.team import Team

# Of the tolerance: the share set aside for what lies beyond even the widened domain, and as much again for rounding.
_RESERVE = 0.003
_ROUNDING = 1e-14
# A looser tolerance than this does not narrow the domain further.
_LOOSEST = 1e-3


class Converged(NamedTuple):
    values: Values
    sampler: Sampler
    solves: Pass


class Effort(NamedTuple):
    tol: float
    limit: float  # on points times steps, for one set of solves
    team: Team
    # Stands in for `to_tolerance`, with the same arguments.
    solve: Callable[[tuple[Problem, ...], list[Target], Effort], Values] | None = None


def target_of(leg: Problem, spots: np.ndarray, variances: np.ndarray, tol: float) -> Target:
    # A negative rate magnifies whatever error there is in the undiscounted value.
    truncation = 0.5 * min(tol, _LOOSEST) * min(math.exp(leg.growth(leg.option.maturity)), 1.0)
    return Target(leg, choose_domain(leg, spots.tolist(), variances.tolist(), truncation), spots, variances)


def to_tolerance(problems: tuple[Problem, ...], targets: list[Target], effort: Effort) -> Converged:
    """The legs' sum at the targets' points, before today's rights and bounds. Collective."""
    sampler = Sampler(problems, targets, effort.team)
    first = guess(targets, shared_domain([target.domain for target in targets]), effort.tol, sampler.gaps)
    found = converge(sampler, first, effort.tol * (1 - 2 * _RESERVE) * sampler.unit, effort.limit)
    for (leg, domain, spots, _), (table, errors) in zip(targets, _by_target(found.values, targets), strict=True):
        # The reserve changes over about a width in x, a typical variance in v, and the maturity.
        reserve = (_RESERVE * min(effort.tol, _LOOSEST) + _ROUNDING) * leg.unit + _ROUNDING * np.abs(table[PRICE])
        move = np.maximum(spots, leg.anchor * math.exp(-3 * domain.width)) * domain.width
        for row, scale in enumerate((1.0, move, move * move, domain.variance, min(leg.option.maturity, 1.0))):
            errors[row] += reserve / scale
    return Converged(found.values, sampler, found.solves)


def _by_target(values: Values, targets: list[Target]) -> Iterator[Values]:
    """Views of each target's points."""
    stop = 0
    for target in targets:
        start, stop = stop, stop + target.spots.size
        yield Values(values.table[:, start:stop], values.errors[:, start:stop])


def refine(model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort) -> Values:
    """Collective."""
    values = _together(model, option, spots, variances, effort)
    if spots.size > 1:
        _retry_in_groups(model, option, spots, variances, effort, values)
    if not variances.all() and (now := typical(model, option.maturity)).inflow == 0 < now.sigma:
        for point in np.flatnonzero(variances == 0):
            values.table[VEGA, point], values.errors[VEGA, point] = _vega_from_above(
                model, option, spots[point], effort
            )
    return values


def _vega_from_above(model: Heston, option: Option, spot: float, effort: Effort) -> tuple[float, float]:
    """With its error, where the variance is 0 and stays there.

    The price then needs no mesh to speak of, but vega comes from the rare paths that escape from a small variance. So
    it is extrapolated from two such variances. On the forward itself it is infinite.
    """
    leg = choose_legs(model, option, [0.0])[0]
    distance, sigma = abs(math.log(spot / leg.anchor) + leg.carry(option.maturity)), leg.typical.sigma
    if (small := 0.01 * sigma * min(distance, sigma * option.maturity)) < 1e-10:
        return 0.0, math.inf
    table, errors = _together(model, option, np.full(2, spot), np.array([small, 2 * small]), effort)
    (near, far), (near_error, far_error) = table[VEGA], errors[VEGA]
    return 2 * near - far, abs(near - far) + 2 * near_error + far_error


def _retry_in_groups(
    model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort, values: Values
) -> None:
    """Points that a shared mesh could not serve within the work limit may do better in smaller groups."""
    short = np.flatnonzero(values.errors[PRICE] > effort.tol * unit(option))
    # Neighbours stay together. Halving goes on only while it helps, so a hopeless tolerance costs three sets of solves.
    for group in np.array_split(short[np.lexsort((variances[short], spots[short]))], 2):
        if group.size:
            again = _together(model, option, spots[group], variances[group], effort)
            if (
                group.size > 1
                and effort.tol * unit(option) < again.errors[PRICE].max() < values.errors[PRICE, group].max() / 2
            ):
                again = refine(model, option, spots[group], variances[group], effort)
            keep_better(values, again, group)


def keep_better(values: Values, again: Values, points: np.ndarray) -> None:
    """Put `again` in the place of `points`, wherever its price's error is smaller."""
    better = again.errors[PRICE] < values.errors[PRICE, points]
    values.table[:, points[better]], values.errors[:, points[better]] = again.table[:, better], again.errors[:, better]


def _allow_for_boundary(option: Option, values: Values, spots: np.ndarray) -> None:
    """Beside the boundary, delta tells better than the price how far away it is."""
    (table, errors), paid = values, exercised(option, spots)
    slope, gamma = table[DELTA] - paid[DELTA], table[GAMMA]
    sunk = (contact_level(option, table[PRICE]) < paid[PRICE]) & (gamma > 0)  # by extrapolation
    if sunk.any():
        excess = np.minimum(slope[sunk] ** 2 / (2 * gamma[sunk]), errors[PRICE, sunk] / 2)
        table[PRICE, sunk] = paid[PRICE, sunk] + excess
    errors[GAMMA] += np.abs(gamma) * ((np.abs(slope) <= errors[DELTA]) & (paid[PRICE] > 0))  # it jumps there


def _together(model: Heston, option: Option, spots: np.ndarray, variances: np.ndarray, effort: Effort) -> Values:
    return refine_together(model, [(option, spots, variances)], effort)


def refine_together(model: Heston, groups: list[tuple[Option, np.ndarray, np.ndarray]], effort: Effort) -> Values:
    """From one set of solves, for options that differ in their maturities alone, each with its spots and variances.

    The maturities must rise. Collective.
    """
    option = groups[-1][0]
    # A European call is its put and a forward. The put is bounded, so that a wide domain costs it no digits.
    by_parity = option.type == "call" and option.exercise == "european" and is_plain(option)
    solved = [one.model_copy(update={"type": "put"}) if by_parity else one for one, _, _ in groups]
    problems = choose_legs(model, solved[-1], [v0 for _, _, variances in groups for v0 in variances.tolist()])
    legs = [*(dataclasses.replace(problems[0], option=one) for one in solved[:-1]), problems[0]]
    targets = [target_of(leg, spots, v0, effort.tol) for leg, (_, spots, v0) in zip(legs, groups, strict=True)]
    given = problems, targets, effort
    values = to_tolerance(*given).values if effort.solve is None else effort.solve(*given)
    for leg, (option, spots, _), part in zip(legs, groups, _by_target(values, targets), strict=True):
        if by_parity:
            _add_forward(leg, part, spots)
        if has_free_boundary(model, option):
            _allow_for_boundary(option, part, spots)
        enforce_bounds(leg, option, part.table, spots)
        settle(model, option, part.table, spots)
    if not math.isfinite(values.table.sum() + values.errors[PRICE].sum()):
        raise SolveError("the solution is not finite for these parameters; check the model, or solve on a chosen grid")
    return values


def _add_forward(leg: Problem, values: Values, spots: np.ndarray) -> None:
    (table, errors), model, maturity = values, leg.model, leg.option.maturity
    share, bond = math.exp(leg.carry(maturity) - leg.growth(maturity)), leg.currency(maturity)
    table[PRICE] += share * spots - bond
    errors[PRICE] += _ROUNDING * share * spots
    table[DELTA] += share
    table[DECAY] += parameter_at(model, "dividend_yield", 0.0) * share * spots - parameter_at(model, "rate", 0.0) * bond
