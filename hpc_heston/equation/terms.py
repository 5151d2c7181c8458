"""An equation as data. With x the log-forward, v the variance and tau the time to maturity,

    u_tau = the sum over the terms of  coefficient * in_spot(S) * v^power * (a derivative of u),

and with `jumps` the non-local term intensity * (the mean of u after a jump - u).

The rates are not part of it: `Problem` adds them, in the frame that the contract needs. Stencils, matrices, the decay
and the size of the domain are all derived from the terms.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_heston.equation import tails
from hpc_heston.equation.tails import SpotBounds
from hpc_heston.inputs.model import Coefficients, Heston, Jumps, depends_on_time, jumps, parameter_at

# The derivatives. They also number the rows in which values and derivatives are read off a mesh.
U, U_X, U_XX, U_V, U_VV, U_XV = range(6)
DERIVATIVES = 6
# Parameters that change with time are averaged over this many instants when a domain is sized.
_INSTANTS = 32
_NO_JUMPS = Jumps(0.0, 0.0, 0.0, 0.0, 0.0)


class Term(NamedTuple):
    """`in_spot` maps the spots of a mesh to factors. If it takes means over the cells, `at_points` gives the factor
    itself. Terms that compare equal give equal stencils."""

    derivative: int
    coefficient: float
    power: float = 0.0
    in_spot: Callable[[np.ndarray], np.ndarray] | None = None
    at_points: Callable[[np.ndarray], np.ndarray] | None = None

    def factor(self, spots: np.ndarray, variances: np.ndarray | float) -> np.ndarray | float:
        factor = self.coefficient * variances**self.power
        return factor if self.in_spot is None else factor * (self.at_points or self.in_spot)(spots)


Terms = tuple[Term, ...]


class Equation(ABC):
    """A model's equation. A subclass gives `terms`, and the tails too if they are unlike a square-root process's."""

    def __init__(self, model: Heston) -> None:
        self.model = model
        self.varies = depends_on_time(model)
        self.jumps = jumps(model)

    @abstractmethod
    def terms(self, time: float) -> Terms:
        """The terms `time` years from today."""

    @cached_property
    def todays_terms(self) -> Terms:
        return self.terms(0.0)

    @cached_property
    def depends_on_spot(self) -> bool:
        return any(term.in_spot for term in self.todays_terms)

    def usual_variance(self) -> float:
        """Where `typical` fits the terms. If they are linear in v, any variance gives the same fit."""
        return 1.0

    def typical(self, maturity: float) -> Coefficients:
        """The square-root process with constant coefficients that stands for the model over an option's life."""
        if not self.varies:
            return self._fitted(0.0)
        fits = [self._fitted((n + 0.5) * maturity / _INSTANTS) for n in range(_INSTANTS)]
        return Coefficients(*np.mean(fits, axis=0).tolist())._replace(sigma=max(fit.sigma for fit in fits))

    def _fitted(self, time: float) -> Coefficients:
        """The tangent to the variance's drift, and the diffusion, at the usual variance."""
        v, sizes, inflow, reversion = self.usual_variance(), [0.0] * DERIVATIVES, 0.0, 0.0
        for term in self.terms(time) if time else self.todays_terms:
            size = term.coefficient * v**term.power
            sizes[term.derivative] += size
            if term.derivative == U_V:
                inflow, reversion = inflow + (1 - term.power) * size, reversion - term.power * size / v
        uncorrelated = 2 * math.sqrt(sizes[U_XX] * sizes[U_VV])
        sigma, rho = math.sqrt(2 * sizes[U_VV] / v), sizes[U_XV] / uncorrelated if uncorrelated else 0.0
        rates = parameter_at(self.model, "rate", time), parameter_at(self.model, "dividend_yield", time)
        return Coefficients(inflow, reversion, sigma, rho, *rates)

    def variance_reach(self, typical: Coefficients, v0: float, time: float, rarity: float) -> float:
        """A variance that a path from `v0` passes within `time` with a probability of about exp(-rarity)."""
        reach = tails.variance_reach(typical, v0, time, rarity)
        if self.jumps is not None:  # a sum of exponentials with a Poisson count, of those that have not yet faded
            count = self.jumps.intensity * min(time, 1 / max(typical.reversion, 1e-9))
            reach += self.jumps.variance_mean * (count**0.5 + rarity**0.5) ** 2
        return reach

    def spot_reach(
        self, typical: Coefficients, v0: float, time: float, rarity: float, bounds: SpotBounds
    ) -> tuple[float, float]:
        """The range of x outside which the far field may stand in for the price, to within about exp(-rarity)."""
        return tails.spot_reach(typical, self.jumps or _NO_JUMPS, v0, time, rarity, bounds)

    def leverage(self, spots: np.ndarray, maturity: float) -> np.ndarray:
        """What the factors in the spot multiply its volatility by: the root mean square over the option's life."""
        times = (np.arange(_INSTANTS) + 0.5) * maturity / _INSTANTS if self.varies else np.zeros(1)
        diffusion = [term for time in times.tolist() for term in self.terms(time) if term.derivative == U_XX]
        return np.sqrt(sum(term.factor(spots, 1.0) for term in diffusion) / sum(term.coefficient for term in diffusion))
