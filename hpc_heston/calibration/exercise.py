"""Fitting quotes that need the PDE: those with early exercise or cash dividends.

The search runs on European options, whose prices and gradients are cheap. To each it adds a shift: the volatility of
the PDE's price less that of the European price. The shift changes little with the parameters, so a search takes it to
be linear in them. It is then taken anew at the parameters that were found, until they no longer move.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_heston.calibration.search import BOUNDS, Objective, Optimum, Parameters, Shift, dynamics, size
from hpc_heston.runtime.team import Team

_ROUGH = 1e-4  # the PDE's tolerance for the slopes of the shift, and while the parameters are far off
# Points times steps for a solve at a tolerance of 1e-5: about a second. More would go into the bound of one quote
# beside the exercise boundary, and change nothing in the fit.
_WORK = 2e8
_MOST_PASSES = 12  # at each tolerance; a pass gains about a digit
# The search has stopped when the volatilities move by a share of the PDE's bound on their error, or of the residuals.
_SHARE_OF_NOISE, _SHARE_OF_MISFIT = 0.2, 0.01
# A bump should move the volatilities well clear of the rough PDE's error, and no parameter by too much of its size.
_BUMP_IN_VOLATILITY, _LARGEST_BUMP = 0.003, 0.25
_FAINTEST = 1e-4  # a bump that moves them by less would measure only that error


class Solved(NamedTuple):
    """The volatilities of the PDE's prices, the bounds on their errors, and their shifts. All 0 for other quotes."""

    volatility: np.ndarray
    error: np.ndarray
    shift: np.ndarray


def settle(team: Team, objective: Objective, best: Optimum, tol: float) -> tuple[Optimum, Solved]:
    """Collective. From the optimum with no shift to that with the PDE's, and the PDE's values at that very point."""
    market, wanted, rough = objective.market, objective.market.chain.needs_pde, max(tol, _ROUGH)
    slopes: dict[str, np.ndarray] = {}

    def search(shift: Shift) -> Optimum:
        objective.shift = shift
        return team.on_root(partial(objective.descend, shift.base))

    def rms(values: np.ndarray) -> float:
        return np.sqrt(np.average(values**2, weights=market.weight))

    best = search(Shift(_solve(team, objective, best.parameters, rough).shift, best.parameters, slopes))
    for tolerance in sorted({rough, tol}, reverse=True):
        # The median, as a quote with almost no vega says nothing about the rest.
        noise = np.median((tolerance * market.chain.strikes / market.vega)[wanted])
        for _ in range(_MOST_PASSES):
            start = best.parameters
            solved = _solve(team, objective, start, tolerance)
            slopes = slopes or _slopes(team, objective, start, solved.shift, rough)
            best = search(Shift(solved.shift, start, slopes))
            before, after = (objective.shifted(point)[0] for point in (start, best.parameters))
            small = max(_SHARE_OF_NOISE * noise, _SHARE_OF_MISFIT * rms(before - market.volatility))
            if settled := team.broadcast(bool(rms(after - before) <= small)):
                break
    return best._replace(parameters=start, converged=best.converged and settled), solved


def _solve(team: Team, objective: Objective, parameters: Parameters, tol: float) -> Solved:
    market, wanted = objective.market, objective.market.chain.needs_pde
    prices = market.chain.solve(team, wanted, parameters["v0"], tol, dynamics(parameters), _WORK * max(1, 1e-5 / tol))
    volatility, (european, _) = market.volatility_near(prices.price), objective.volatilities(parameters)
    return Solved(*np.where(wanted, [volatility, prices.error / market.vega, volatility - european], 0.0))


def _slopes(team: Team, objective: Objective, base: Parameters, shift: np.ndarray, tol: float) -> dict[str, np.ndarray]:
    """The shift's derivatives, by differences.

    The bumps follow the Jacobian's singular vectors, so that the combinations of parameters that the quotes barely
    feel get long ones of their own, and are not lost in the errors of the others.
    """
    if not (free := [name for name in base if name not in objective.fixed]):
        return {}
    point, sizes = np.array([base[name] for name in free]), np.array([size(name, base[name]) for name in free])

    def bumped_points() -> np.ndarray:
        _, gradient = objective.volatilities(base)
        jacobian = sizes * np.transpose([gradient[name] for name in free]) / np.sqrt(shift.size)
        _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
        lengths = _BUMP_IN_VOLATILITY / np.maximum(strengths, _BUMP_IN_VOLATILITY / _LARGEST_BUMP)
        bumps = (lengths[:, None] * directions)[lengths * strengths > _FAINTEST]
        return np.clip(point + bumps * sizes, *np.transpose([BOUNDS[name] for name in free]))

    if not (bumped := team.on_root(bumped_points)).size:
        return {}
    changes = [
        _solve(team, objective, base | dict(zip(free, one, strict=True)), tol).shift - shift for one in bumped.tolist()
    ]
    # A direction that the bounds have cut to almost nothing gets no slope.
    found = np.linalg.lstsq((bumped - point) / sizes, np.array(changes), rcond=1e-3)[0]
    return dict(zip(free, found / sizes[:, None], strict=True))
