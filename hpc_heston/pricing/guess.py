"""How a problem is expected to converge, and the first resolution to try. A poor guess only costs another pass."""

from __future__ import annotations

import math
import operator

from hpc_heston.discrete.domain import Domain
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import varying
from hpc_heston.inputs.option import has_barrier
from hpc_heston.pricing.control import first_base
from hpc_heston.pricing.estimate import Regime
from hpc_heston.pricing.sampler import Request

REGIMES = {
    "smooth": Regime((5.0, 4.5, 3.0), 6.0, (0.75, 0.75, 0.3), 4.0, 0.985, 12.0, False),
    # With jumps, a strong vol-of-vol or |rho| near 1, the density has a narrow core or a sharp edge.
    "late": Regime((5.0, 4.5, 3.0), 6.0, (0.75, 0.75, 0.6), 4.0, 0.95, math.inf, True),
    "kinked": Regime((4.0, 4.0, 2.5), 6.5, (0.6, 0.6, 0.5), 4.0, 0.97, math.inf, True),
    # In time the splitting leaves a term of order 3/2 beside that of order 2, and the two may cancel.
    "free boundary": Regime((2.6, 2.6, 1.7), 4.0, (1.7, 1.7, 2.0), 3.5, 0.65, math.inf, True),
}
# The widest first spacing in the mesh coordinates. An American option's meshes have heavier weights.
_WIDEST = {"free boundary": (0.9, 0.8)}
_USUAL_WIDEST = 0.3, 0.45
# A dividend or a leverage leaves kinks between the nodes. On fewer columns their error is erratic, and can hide.
_FEWEST_FOR_LOOSE_KINKS = 48

# For x, v and time: the log of the error at a unit spacing, or with one step, is linear in the `features`.
# scripts/fit_first_guess.py prints this table.
FITS = {
    "smooth": ((-5.8, 0.8, -0.3, 2.1, 0.2), (-5.0, 0.8, -3.6, 4.3, -2.3), (-3.5, 1.0, 0.1, 0.9, 0.0)),
    "late": ((-5.9, 0.8, -0.2, 2.6, 0.0), (-6.1, 1.0, -1.4, 3.3, -1.7), (-4.1, 0.8, -0.2, 3.0, 0.9)),
    "kinked": ((-7.7, 0.3, -0.1, 3.1, -0.1), (-4.7, 1.0, -1.6, 2.6, -3.1), (-2.1, 1.1, 0.3, 0.6, -0.4)),
    "free boundary": ((-9.0, 0.7, 0.0, 3.4, 0.5), (-10.4, 0.8, 1.4, 3.9, -0.1), (-5.9, 0.8, 0.0, 2.2, 0.2)),
}


def _unrest(problem: Problem, domain: Domain) -> float:
    """The log of 1 + the variance's deviation over its mean."""
    now, maturity = problem.typical, problem.option.maturity
    deviation = max(math.sqrt(domain.variance * maturity), 1e-4)
    return math.log1p(min(now.sigma * maturity / deviation / math.sqrt(1 + abs(now.reversion) * maturity), 10))


def features(problem: Problem, domain: Domain) -> tuple[float, ...]:
    now, maturity, unrest = problem.typical, problem.option.maturity, _unrest(problem, domain)
    deviation = min(max(domain.leverage * math.sqrt(domain.variance * maturity), 1e-4), 1)
    scale = 0.0 if problem.option.payoff == "digital" else math.log(deviation)
    return 1.0, scale, unrest, now.rho**2 * min(unrest, 1), math.log1p(abs(now.reversion) * maturity)


def regime_of(problem: Problem, domain: Domain) -> str:
    option = problem.option
    # A function may hide a kink or a jump.
    opaque = any(not isinstance(value, Curve) for value in varying(problem.model).values()) or callable(option.payoff)
    opaque |= problem.equation.depends_on_spot
    if problem.constrained:
        return "free boundary"
    if has_barrier(option) or option.exercise != "european" or option.cash_dividends or opaque:
        return "kinked"
    late = _unrest(problem, domain) > 1.1 or abs(problem.typical.rho) > 0.85 or problem.equation.jumps is not None
    return "late" if late else "smooth"


def guess(problem: Problem, domain: Domain, tol: float, gaps: int) -> tuple[Regime, Request]:
    """`gaps` is the number of stretches between dates."""
    name, traits = regime_of(problem, domain), features(problem, domain)
    regime, (widest_x, widest_v) = REGIMES[name], _WIDEST.get(name, _USUAL_WIDEST)
    # Too coarse a start can agree with its refinements by chance; too fine a one wastes what a pass would have taught.
    aim = min(max(tol, 1e-6 if problem.constrained else 1e-7), 1e-4 if name == "smooth" else 3e-5)
    # Each direction gets a third of the tolerance, less a margin for the scatter about the fit.
    x, v, step = (
        math.exp((math.log(0.2 * aim) - sum(map(operator.mul, traits, fit))) / order)
        for fit, order in zip(FITS[name], regime.orders, strict=True)
    )
    # Steps must also resolve the dates, the variance's swings and its mean reversion.
    pull = abs(problem.typical.reversion) * problem.option.maturity
    steps = max(min(1 / step, 300), 4 * gaps, 6 + 5 * _unrest(problem, domain) ** 2 + min(pull, 100))
    if (jumps := problem.equation.jumps) is not None:  # even the longest steps must not be divided for stability
        steps = max(steps, 4 * jumps.intensity * problem.option.maturity)
    columns, rows = domain.x.length() / min(max(x, 0.02), widest_x), domain.v.length() / min(max(v, 0.05), widest_v)
    if problem.option.cash_dividends or problem.equation.depends_on_spot:
        columns = max(columns, _FEWEST_FOR_LOOSE_KINKS)
    return regime, first_base(domain.x, domain.v, columns + 1, rows + 1, steps)
