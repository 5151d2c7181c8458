"""Heston's equation: the one place where the PDE methods learn the model.

u_tau = L^2 v/2 (u_xx - u_x) + L rho sigma v u_xv + sigma^2 v/2 u_vv + (inflow - reversion v) u_v

L is the leverage, or 1. Jumps add the non-local term, and a drift that keeps the forward a martingale.
"""

from __future__ import annotations

from hpc_heston.equation.leverage_factors import AtPoints, OnMesh
from hpc_heston.equation.terms import U_V, U_VV, U_X, U_XV, U_XX, Equation, Term, Terms
from hpc_heston.inputs.leverage import Profile, profile
from hpc_heston.inputs.model import coefficients


def _with(leverage: Profile | None, power: int, term: Term) -> Term:
    """The term times the leverage to the `power`."""
    if leverage is None:
        return term
    return term._replace(in_spot=OnMesh(leverage, power), at_points=AtPoints(leverage, power))


class HestonEquation(Equation):
    def terms(self, time: float) -> Terms:
        now = coefficients(self.model, time)
        leverage = None if self.model.leverage is None else profile(self.model.leverage, time)
        terms = (
            _with(leverage, 2, Term(U_XX, 0.5, power=1)),
            _with(leverage, 2, Term(U_X, -0.5, power=1)),
            _with(leverage, 1, Term(U_XV, now.rho * now.sigma, power=1)),
            Term(U_VV, now.sigma * now.sigma / 2, power=1),
            Term(U_V, now.inflow),
            Term(U_V, -now.reversion, power=1),
        )
        return terms if self.jumps is None else (*terms, Term(U_X, -self.jumps.intensity * self.jumps.gain()))
