"""`sensitivities`: the derivatives of a price in every parameter, each with its error.

They are differences on frozen grids. Every solve of the pass that met the tolerance is repeated with one parameter
moved, and the differences then go through the same estimate as prices do. The error of the difference formula is added.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.curve import Curve, Parameter
from hpc_heston.inputs.model import JUMP_KEYS, RANGES, Heston, jumps, parameter_at
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.points import points
from hpc_heston.inputs.quote import DELTA, PRICE, VEGA
from hpc_heston.inputs.spec import number_between, require_instance
from hpc_heston.pricing.contracts import evaluate
from hpc_heston.pricing.control import Values
from hpc_heston.pricing.estimate import FINEST_IN_TIME, combine
from hpc_heston.pricing.pricer import work_limit
from hpc_heston.pricing.refinement import Converged, Effort, to_tolerance
from hpc_heston.pricing.sampler import Target
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.tables import error_digits, supported_digits
from hpc_heston.runtime.team import team_of

# A parameter moves by this share of its size, or of the least size below. Less would magnify the irregular part of an
# American option's error; more, that of the difference formula.
_SHARE = 0.01
_LEAST_SIZES = {"kappa": 0.5, "theta": 0.01, "sigma": 0.1, "rho": 0.5, "rate": 0.03, "dividend_yield": 0.03}
_LEAST_SIZES |= {"risk_premium": 0.5, "v0": 0.002, "jump_intensity": 0.05, "jump_mean": 0.05, "jump_std": 0.03}
_LEAST_SIZES |= {"variance_jump_mean": 0.01, "jump_correlation": 0.5}
PARAMETERS = (*RANGES, "risk_premium", "v0")
SECOND_ORDER = ("vanna", "volga")


class Formula(NamedTuple):
    """Weights on the values at `moves` times the step: for the derivative, and for a bound on its error."""

    moves: tuple[int, ...]
    slope: tuple[float, ...]
    doubt: tuple[float, ...]


_CENTRAL = Formula((-2, -1, 1, 2), (0.0, -0.5, 0.5, 0.0), (-1 / 6, 1 / 3, -1 / 3, 1 / 6))
_ONE_SIDED = Formula((0, 1, 2, 3), (-1.5, 2.0, -0.5, 0.0), (-2 / 3, 2.0, -2.0, 2 / 3))


class Sensitivities(Mapping[str, Any]):
    """Derivatives by name, as keys and as attributes. Each has its error under its name and "_error".

    `vega` is another name for `v0`. `theta` and `rho` are in the model's parameters, not in time and the rate.
    """

    def __init__(self, found: dict[str, Any]) -> None:
        self.__dict__.update(found)

    @property
    def vega(self) -> Any:
        return self["v0"]

    @property
    def vega_error(self) -> Any:
        return self["v0_error"]

    def __getitem__(self, name: str) -> Any:
        if name in ("vega", "vega_error"):
            return getattr(self, name)
        if name not in self.__dict__:
            names = ", ".join(key for key in self if not key.endswith("_error"))
            raise KeyError(f"{name} is not among the sensitivities ({names}); price() gives delta, gamma and decay")
        return self.__dict__[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        names = [name for name in self if not name.endswith("_error")]
        return "\n".join(f"{name:20}{self._shown(name)}" for name in names)

    def _shown(self, name: str) -> str:
        """With only the digits that the largest error supports."""
        error = float(np.max(self[f"{name}_error"], initial=0))
        digits = np.array2string(np.asarray(self[name]), formatter={"all": partial(supported_digits, error=error)})
        return f"{digits} ± {error_digits(error)}"


def names_for(model: Heston) -> tuple[str, ...]:
    return (*PARAMETERS, *(JUMP_KEYS if jumps(model) else ()), *SECOND_ORDER)


def sensitivities(
    model: Heston,
    option: Option,
    spot: ArrayLike,
    v0: ArrayLike,
    *,
    tol: float = 1e-6,
    max_work: float | None = None,
    comm: Any = None,
) -> Sensitivities:
    """The price's derivatives in each of the model's parameters and in `v0`, and `vanna` and `volga`, with errors.

    `vanna` is d2V/dS dv0 and `volga` d2V/dv0^2: like vega they are in the variance. A parameter that changes with time
    is shifted in parallel. The grids are those on which `price` meets `tol`. `spot` and `v0` may be arrays that
    broadcast. Collective over `comm`, which by default holds all ranks.
    """
    team = team_of(comm)
    require_instance(model=(model, Heston), option=(option, Option))
    effort = Effort(
        number_between("tol", tol, 1e-15, 1, "a fraction of the strike, such as 1e-6"), work_limit(max_work), team
    )
    with team.guard():
        shape, (spots, variances) = points(spot=spot, v0=v0)
        each = [_at_point(model, option, *point, effort) for point in zip(spots, variances, strict=True)]
    keys = [key for name in names_for(model) for key in (name, f"{name}_error")]
    arrays = {key: np.reshape([found[key] for found in each], shape) for key in keys}
    return Sensitivities(arrays if shape else {key: float(array) for key, array in arrays.items()})


class _FrozenGrids:
    """Prices one point on the grids that it was first priced on, by one solve of their pass at a time."""

    def __init__(self, model: Heston, option: Option, spot: float, v0: float, effort: Effort) -> None:
        self._option, self._spots, self._effort = option, np.array([spot]), effort
        self.converged: list[Converged] = []
        self._calls, self._turn = itertools.count(), FINEST_IN_TIME
        self.table(model, v0, FINEST_IN_TIME)

    def table(self, model: Heston, v0: float, turn: int) -> np.ndarray:
        """The price and Greeks from the pass's solve number `turn`."""
        self._calls, self._turn = itertools.count(), turn
        effort = self._effort._replace(solve=self._solve)
        return evaluate(model, self._option, self._spots, np.array([v0]), effort).table[:, 0]

    def _solve(self, problems: tuple[Problem, ...], targets: list[Target], effort: Effort) -> Values:
        if (call := next(self._calls)) == len(self.converged):
            found = to_tolerance(problems, targets, effort)
            regime = found.solves.regime._replace(checked=True, decoupled=np.inf)
            self.converged.append(found._replace(solves=dataclasses.replace(found.solves, regime=regime)))
        _, sampler, solves = self.converged[call]
        table = sampler.for_legs(problems, targets[0]).sample([solves.requests[self._turn]])[0, :, 0]
        return Values(table, np.zeros_like(table))


def _at_point(model: Heston, option: Option, spot: float, v0: float, effort: Effort) -> dict[str, float]:
    grids, found = _FrozenGrids(model, option, spot, v0, effort), {}
    for name in names_for(model)[: -len(SECOND_ORDER)]:
        slopes, errors = _derivative(grids, model, v0, name)
        for key, row in ((name, PRICE), *(zip(SECOND_ORDER, (DELTA, VEGA), strict=True) if name == "v0" else ())):
            found[key], found[f"{key}_error"] = slopes[row], errors[row]
    return found


def _derivative(grids: _FrozenGrids, model: Heston, v0: float, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Of the price and of each Greek, and their errors."""
    formula, step, moved = _moves(model, v0, name)

    def difference(weights: tuple[float, ...], turn: int) -> np.ndarray:
        terms = [weight * grids.table(*one, turn) for weight, one in zip(weights, moved, strict=True) if weight]
        return np.sum(terms, axis=0) / step

    doubt = np.abs(difference(formula.doubt, FINEST_IN_TIME))
    if not grids.converged:  # the price needs no solve
        return difference(formula.slope, FINEST_IN_TIME), doubt
    solves = grids.converged[0].solves
    requests = solves.requests
    distinct = {request: difference(formula.slope, requests.index(request)) for request in dict.fromkeys(requests)}
    samples = np.array([distinct[request] for request in requests])
    slopes, errors = combine(samples[..., None, None], solves.regime, solves.extended)
    # The estimate has no neighbouring probes here, so it is doubled; and the solves' rounding is divided by the step.
    return slopes[:, 0], 2 * errors.sum(axis=0)[:, 0] + doubt + 1e-12 * grids.converged[0].sampler.unit / abs(step)


def _moves(model: Heston, v0: float, name: str) -> tuple[Formula, float, list[tuple[Heston, float]]]:
    """The first formula whose moves all stay within the parameter's range, its step, and each model and v0."""
    step = _SHARE * max(abs(v0 if name == "v0" else parameter_at(model, name, 0.0)), _LEAST_SIZES[name])

    def moved(shift: float) -> tuple[Heston, float]:
        if name != "v0":
            return model.replace(**{name: _shifted(getattr(model, name), shift)}), v0
        if v0 + shift < 0:
            raise InputError("v0", "is negative")
        return model, v0 + shift

    for formula, signed in ((_CENTRAL, step), (_ONE_SIDED, step), (_ONE_SIDED, -step)):
        try:
            models = [moved(move * signed) for move in formula.moves]
            for one, _ in models if name in RANGES else ():  # a function is checked only when it is called
                parameter_at(one, name, 0.0)
        except InputError:
            continue
        return formula, signed, models
    raise InputError(name, "cannot be moved either way within its range; keep it further from the limits")


def _shifted(parameter: Parameter, shift: float) -> Parameter:
    if isinstance(parameter, Curve):
        return parameter.replace(values=[value + shift for value in parameter.values])
    if callable(function := parameter):
        return lambda time: function(time) + shift
    return function + shift
