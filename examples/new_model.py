"""A new model: the GARCH diffusion, in which the variance's own volatility is proportional to it.

    dv = kappa (theta - v) dt + sigma v dZ

Its terms are all that `adi`, `implicit` and `ts`, the Greeks and the domain need.
"""

import math

import hpc_heston as hh
from hpc_heston.equation.registry import EQUATIONS
from hpc_heston.equation.terms import U_V, U_VV, U_X, U_XV, U_XX, Equation, Term, Terms
from hpc_heston.inputs.model import Coefficients, coefficients, parameter_at


class Garch(hh.Heston):
    """It has Heston's keys."""

    _dynamics = "garch"


class GarchEquation(Equation):
    def terms(self, time: float) -> Terms:
        now = coefficients(self.model, time)
        return (
            Term(U_XX, 0.5, power=1),
            Term(U_X, -0.5, power=1),
            Term(U_XV, now.rho * now.sigma, power=1.5),
            Term(U_VV, now.sigma**2 / 2, power=2),
            Term(U_V, now.inflow),
            Term(U_V, -now.reversion, power=1),
        )

    def usual_variance(self) -> float:
        return parameter_at(self.model, "theta", 0.0)

    def variance_reach(self, typical: Coefficients, v0: float, time: float, rarity: float) -> float:
        """The upper tail is at most lognormal, which is heavier than a square-root process's."""
        deviation = parameter_at(self.model, "sigma", 0.0) * math.sqrt(time)
        return max(v0, self.usual_variance()) * math.exp(deviation * math.sqrt(2 * rarity))


EQUATIONS["garch"] = GarchEquation
MODEL, PUT = Garch(kappa=2, theta=0.09, sigma=1.2, rho=-0.5, rate=0.03), hh.Option("put", 100, 0.5)

if __name__ == "__main__":
    for method in ("adi", "implicit"):
        solution = hh.solve(MODEL, PUT, hh.Grid(97, 49, 64), method, spots=[90], variances=[0.06])
        print(method, solution.at(90, 0.06).price)
