"""Bounded least squares in implied volatility, on Fourier prices, from starts that the quotes suggest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from hpc_heston.analytic.gradient import BATES, HESTON, Expectations
from hpc_heston.calibration.quotes import LEAST_TIME_VALUE, Market, bounded_volatility

Parameters = dict[str, float]
MODELS = {"heston": HESTON, "bates": BATES}
# Wider than any market needs, and inside what the pricers accept.
BOUNDS = {
    "v0": (1e-6, 25.0),
    "kappa": (1e-3, 100.0),
    "theta": (1e-6, 25.0),
    "sigma": (1e-3, 15.0),
    "rho": (-0.999, 0.999),
    "jump_intensity": (0.0, 50.0),
    "jump_mean": (-2.0, 2.0),
    "jump_std": (1e-3, 2.0),
}
# Starts: slow and fast mean reversion; falls, crashes and rises; small and large jumps.
_MILD = {"kappa": 1.0, "sigma": 0.5, "rho": -0.5}
_DYNAMICS = (_MILD, {"kappa": 6.0, "sigma": 1.5, "rho": 0.0})
_RARE_JUMPS, _MANY_JUMPS = (
    [{"jump_intensity": intensity, "jump_mean": mean, "jump_std": std} for intensity, mean, std in starts]
    for starts in (
        [(0.4, -0.15, 0.15), (0.05, -0.5, 0.3), (0.4, 0.1, 0.1)],
        [(1.0, -0.1, 0.1), (5.0, -0.03, 0.07), (3.0, -0.2, 0.2)],
    )
)
# The relative fall of the sum of squares at which a search ends, and the evaluations that it may take.
_SCOUTING, _FINISHING = (1e-3, 40), (1e-10, 400)
_EXACT = 1e-7  # in volatility; where a model has parameters to spare, its residuals creep towards 0 for ever


class Optimum(NamedTuple):
    parameters: Parameters
    cost: float
    converged: bool


class Shift(NamedTuple):
    """What is added to the European volatilities: `value` at the parameters `base`, changing by `slopes`."""

    value: np.ndarray | float
    base: Parameters
    slopes: dict[str, np.ndarray]


def dynamics(parameters: Parameters) -> Parameters:
    """Those that are keys of the model."""
    return {name: value for name, value in parameters.items() if name != "v0"}


def size(name: str, value: float) -> float:
    """What a change in a parameter is compared with: its value, unless that may well be 0."""
    return max(abs(value), {"rho": 0.5, "jump_mean": 0.05, "jump_intensity": 0.01}.get(name, 0.0))


class Objective:
    """The residuals in volatility: the European option's under the model, plus `shift`, less the quote's."""

    def __init__(self, market: Market, fixed: Mapping[str, float]) -> None:
        self.market, self.fixed = market, dict(fixed)
        european = market.chain.european
        self._expectations = Expectations(european.maturity, np.log(european.stock / european.bond))
        self.root_weight = np.sqrt(market.weight / market.weight.mean())
        self.shift = Shift(0.0, {}, {})

    def volatilities(self, parameters: Parameters) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The European volatilities, and by name their derivatives in the parameters."""
        european = self.market.chain.european
        values, gradient = self._expectations(parameters)
        time_value = np.minimum(european.stock, european.bond) - european.bond * values
        volatility = bounded_volatility(self.market.chain, time_value)
        resolved = time_value > LEAST_TIME_VALUE / 1000 * european.bond
        scale = np.where(resolved, -european.bond / european.vega(volatility), 0.0)
        return volatility, dict(zip(BATES, scale * gradient.T, strict=False))

    def shifted(self, parameters: Parameters) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """`volatilities` with the shift."""
        volatility, slopes = self.volatilities(parameters)
        for name, slope in self.shift.slopes.items():
            volatility += slope * (parameters[name] - self.shift.base[name])
            slopes[name] += slope
        return volatility + self.shift.value, slopes

    def descend(self, start: Parameters, effort: tuple[float, int] = _FINISHING) -> Optimum:
        """The local minimum below `start`, which names the model's parameters."""
        start = start | {name: value for name, value in self.fixed.items() if name in start}
        free = [name for name in start if name not in self.fixed]

        @lru_cache(maxsize=1)  # SciPy asks for the Jacobian at the point whose residuals it has just had
        def evaluate(*point: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
            return self.shifted(start | dict(zip(free, point, strict=True)))

        def residuals(point: Sequence[float]) -> np.ndarray:
            volatility, _ = evaluate(*point)
            return self.root_weight * (volatility - self.market.volatility)

        def jacobian(point: Sequence[float]) -> np.ndarray:
            _, slopes = evaluate(*point)
            return self.root_weight[:, None] * np.transpose([slopes[name] for name in free])

        self._expectations.reset()
        if not free:
            return Optimum(start, float(np.sum(residuals([]) ** 2) / 2), True)
        low, high = np.transpose([BOUNDS[name] for name in free])
        first, (fall, evaluations) = np.clip([start[name] for name in free], low, high), effort
        found = least_squares(
            residuals,
            first,
            jacobian,
            (low, high),
            x_scale="jac",
            ftol=fall,
            xtol=1e-9,
            gtol=1e-14,
            max_nfev=evaluations,
        )
        converged = bool(found.success or np.mean(found.fun**2) < _EXACT**2)
        return Optimum(start | dict(zip(free, found.x.tolist(), strict=True)), found.cost, converged)

    def search(self, model: str) -> Optimum:
        """The best of the minima that are reached from several starts."""
        levels = self._levels()
        best = self._scout([levels | start for start in _DYNAMICS])
        if model == "bates":
            # Heston's fit imitates jumps by extreme dynamics and high variances, so mild ones are tried too.
            mild = {name: level / 2 for name, level in levels.items()} | _MILD
            best = self._scout([best | jumps for jumps in _RARE_JUMPS] + [mild | jumps for jumps in _MANY_JUMPS])
        return self.descend({name: best[name] for name in MODELS[model]})

    def _scout(self, starts: list[Parameters]) -> Parameters:
        return min((self.descend(start, _SCOUTING) for start in starts), key=lambda found: found.cost).parameters

    def _levels(self) -> Parameters:
        """The variances nearest the money at the first and at the last maturity."""
        european = self.market.chain.european
        distance = abs(np.log(european.stock / european.bond))
        first, last = (np.lexsort((distance, sign * european.maturity))[0] for sign in (1, -1))
        return {"v0": self.market.volatility[first] ** 2, "theta": self.market.volatility[last] ** 2}
