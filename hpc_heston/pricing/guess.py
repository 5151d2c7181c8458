"""How a problem is expected to converge, and the first resolution to try."""

from __future__ import annotations

import math
import operator

from hpc_heston.discrete.domain import Domain
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import varying
from hpc_heston.inputs.option import has_barrier
from hpc_heston.pricing.control import Regime, first_base
from hpc_heston.pricing.sampler import Request

_SMOOTH = Regime((5.0, 4.5, 3.0), (0.75, 0.75, 0.3), 0.985, 12)
# Where v is restless, or |rho| near 1, the density has a narrow core or a sharp edge, and the orders set in late.
_RESTLESS = Regime((5.0, 4.5, 3.0), (1.3, 1.3, 0.8), 0.93, math.inf)
_KINKED = Regime((3.0, 3.0, 2.5), (1.5, 1.5, 0.8), 0.9, math.inf)
_FREE_BOUNDARY = Regime((2.4, 2.4, 1.7), (1.4, 1.4, 1.0), 0.5, math.inf)

# For x, v and time: the log of the error at unit spacing in x, or with one row or step, is linear in the features of
# `guess`. The coefficients are rounded least-squares fits over random models. A poor guess only costs another pass.
_FITS = {
    _SMOOTH: ((-5.1, 0.9, -0.7, 4.2, 0.0), (-3.0, 1.0, 2.4, 4.7, -1.6), (-3.4, 1.0, -0.2, 0.8, 0.0)),
    _RESTLESS: ((-5.2, 0.7, -0.5, 3.2, 0.2), (-3.0, 0.9, 2.3, 3.0, -1.0), (-3.5, 1.0, 0.0, 3.3, 0.6)),
    _KINKED: ((-7.5, 0.8, 0.5, 2.9, 0.2), (-6.5, 0.9, 2.8, 2.2, -0.5), (-4.1, 0.8, 0.3, 2.1, 0.4)),
    _FREE_BOUNDARY: ((-7.5, 1.0, 0.6, 0.6, 0.8), (-7.0, 0.8, 1.9, 0.9, 0.2), (-5.0, 1.2, 0.2, 0.3, 0.5)),
}


def guess(problem: Problem, domain: Domain, tol: float, gaps: int) -> tuple[Regime, Request]:
    """`gaps` is the number of stretches between dates."""
    option, maturity = problem.option, problem.option.maturity
    now = problem.typical
    deviation, pull = max(math.sqrt(domain.variance * maturity), 1e-4), abs(now.reversion) * maturity
    unrest = math.log1p(min(now.sigma * maturity / deviation / math.sqrt(1 + pull), 10))  # of v about its mean
    scale = 0.0 if option.payoff == "digital" else math.log(min(deviation, 1))
    features = 1.0, scale, unrest, now.rho**2 * min(unrest, 1), math.log1p(pull)

    # A function may hide a kink or a jump.
    opaque = any(not isinstance(value, Curve) for value in varying(problem.model).values()) or callable(option.payoff)
    if problem.constrained:
        regime = _FREE_BOUNDARY
    elif has_barrier(option) or option.exercise != "european" or option.cash_dividends or opaque:
        regime = _KINKED
    else:
        regime = _RESTLESS if unrest > 1.1 or abs(now.rho) > 0.95 else _SMOOTH
    # Too coarse a start can agree with its refinements by chance; too fine a one wastes what a pass would have taught.
    aim = min(max(tol, 1e-6 if problem.constrained else 1e-7), 1e-4 if regime is _SMOOTH else 3e-5)
    x, v, step = (
        math.exp((math.log(0.2 * aim) - sum(map(operator.mul, features, fit))) / order)
        for fit, order in zip(_FITS[regime], regime.orders, strict=True)
    )
    steps = max(min(1 / step, 300), 4 * gaps, 6 + 5 * unrest**2 + min(pull, 100))
    return regime, first_base(domain.x, domain.v, max(x, 0.02), min(1 / v, 100), steps)
