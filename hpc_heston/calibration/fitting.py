"""From quotes to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hpc_heston.analytic import closed_form
from hpc_heston.analytic.gradient import BATES
from hpc_heston.calibration.exercise import Solved, settle
from hpc_heston.calibration.fit import Fit
from hpc_heston.calibration.quotes import Market, MarketQuote, bounded_volatility, screen
from hpc_heston.calibration.rates import common_rates
from hpc_heston.calibration.search import BOUNDS, MODELS, Objective, Parameters, dynamics
from hpc_heston.calibration.smiles import Points
from hpc_heston.calibration.uncertainty import standard_errors, undetermined
from hpc_heston.inputs.model import VARIANCE, Heston
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.spec import to_number, to_word
from hpc_heston.runtime.errors import InputError, SolveError, naming
from hpc_heston.runtime.messages import shorten, suggest
from hpc_heston.runtime.team import ALONE, Team


def fit_quotes(
    quotes: Mapping[int, MarketQuote],
    model: str = "heston",
    fix: Mapping[str, Any] | None = None,
    *,
    unread: Mapping[int, str] | None = None,
    tol: float = 1e-5,
    team: Team = ALONE,
) -> Fit:
    """Collective, with the same arguments on all ranks. `unread` holds the reasons for the rows that gave no quote.

    `tol` is that of the PDE, as a fraction of the strike.
    """
    model, fixed = checked_choices(model, fix)
    market, left_out = screen(team, quotes, tol)
    left_out = dict(sorted({**(unread or {}), **left_out}.items()))
    free = [name for name in MODELS[model] if name not in fixed]
    _require_enough(market, free, left_out)

    objective = Objective(market, fixed)
    best = team.on_root(partial(objective.search, model))
    if market.chain.needs_pde.any():
        best, solved = settle(team, objective, best, tol)
    else:
        solved = Solved(*np.zeros((len(Solved._fields), market.rows.size)))

    def report() -> Fit:
        searched, slopes = objective.shifted(best.parameters)
        fitted = np.where(market.chain.needs_pde, solved.volatility, _by_closed_form(market, best.parameters, searched))
        weighted = {name: objective.root_weight * slopes[name] for name in free}
        errors = standard_errors(weighted, objective.root_weight * (fitted - market.volatility))
        rates, varied = common_rates(market.chain)
        return Fit(
            model=Heston(**dynamics(best.parameters), **rates),
            parameters=best.parameters,
            standard_errors=errors,
            undetermined=undetermined(best.parameters, errors),
            at_bounds=tuple(name for name in free if _at_bound(name, best.parameters[name])),
            converged=best.converged,
            left_out=left_out,
            rates_left_out=varied,
            points=Points.of(market, fitted, solved.error),
        )

    return team.on_root(report)


def checked_choices(model: Any, fix: Mapping[str, Any] | None) -> tuple[str, Parameters]:
    """The model's name, and the fixed parameters as numbers."""
    if not isinstance(model, str) or (model := to_word(model)) not in MODELS:
        raise InputError("model", f"must be 'heston' or 'bates', not {shorten(model)}")
    if not isinstance(fix or {}, Mapping):
        raise InputError("fix", f"must map names to values, as {{'kappa': 2}}, not {shorten(fix)}")
    fixed = {}
    for given, value in (fix or {}).items():
        if (name := to_word(given)) not in MODELS[model]:
            mend = "choose the model 'bates'" if name in BATES else suggest(str(name), MODELS[model])
            mend = "the fit uses the closed form, which has no leverage" if name == "leverage" else mend
            raise InputError("fix", f"{shorten(given)} is not a parameter of the model '{model}'; {mend}")
        with naming(name):
            fixed[name] = VARIANCE.check(value) if name == "v0" else to_number(value)
    Heston(**{"kappa": 1, "theta": 1, "sigma": 1, "rho": 0} | dynamics(fixed))  # refuses a value out of range
    return model, fixed


def _require_enough(market: Market, free: list[str], left_out: Mapping[int, str]) -> None:
    if (count := market.rows.size) >= max(len(free), 1):
        return
    problem = f"too few to fit: {count} can be used, for {len(free)} parameters"
    if left_out:
        problem += f" ({len(left_out)} left out, the first because {next(iter(left_out.values()))})"
    raise InputError("quotes", f"{problem}; add quotes, or hold parameters with --fix NAME=VALUE (fix={{...}})")


def _by_closed_form(market: Market, parameters: Parameters, otherwise: np.ndarray) -> np.ndarray:
    """The European volatilities by the quadrature that bounds its own error, unless that does not converge."""
    european, put = market.chain.european, Option("put", 1, 1)
    model, forward = Heston(**dynamics(parameters)), european.stock / european.bond
    try:
        puts = closed_form(model, put, forward, parameters["v0"], maturity=european.maturity)
    except SolveError:
        return otherwise
    return bounded_volatility(market.chain, european.bond * (puts - np.maximum(1 - forward, 0)))


def _at_bound(name: str, value: float) -> bool:
    return any(abs(value - bound) <= 1e-4 * abs(bound) + 1e-8 for bound in BOUNDS[name])
