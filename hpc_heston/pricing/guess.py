"""How a problem is expected to converge, and the first pass to try. A poor guess only costs more solves."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

from hpc_heston.discrete.domain import Domain
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import varying
from hpc_heston.inputs.option import has_barrier
from hpc_heston.pricing.estimate import NO_CREDITS, TIME, Regime, V, X
from hpc_heston.pricing.features import features, relative_vol_of_vol
from hpc_heston.pricing.fits import FITS
from hpc_heston.pricing.passes import FEWEST_STEPS, Pass, enough_columns, whole_tiles
from hpc_heston.pricing.sampler import Request, Target

_SMOOTH = Regime(
    orders=(5.0, 4.5, 3.0),
    best_order=6.0,
    caution=(0.75, 0.75, 0.3),
    gain=4.0,
    next_gain=8.0,
    trust=0.985,
    decoupled=10.0,
    checked=False,
)
# With jumps, a strong vol-of-vol or |rho| near 1, the density has a narrow core or a sharp edge.
_LATE = _SMOOTH._replace(caution=(0.75, 0.75, 0.6), trust=0.95, decoupled=math.inf, checked=True)
_KINKED = _LATE._replace(
    orders=(4.0, 4.0, 2.5), best_order=6.5, caution=(0.6, 0.6, 0.5), next_gain=math.inf, trust=0.97
)
# In time the splitting leaves a term of order 3/2 beside that of order 2, and the two may cancel.
_FREE_BOUNDARY = _KINKED._replace(
    orders=(2.6, 2.6, 1.7), best_order=4.0, caution=(1.7, 1.7, 2.0), gain=3.5, trust=0.65, credits=(2.0, 2.0, 2.3)
)
REGIMES = {"smooth": _SMOOTH, "late": _LATE, "kinked": _KINKED, "free boundary": _FREE_BOUNDARY}
# A dividend or a leverage leaves kinks between the nodes. On fewer columns their error is erratic, and can hide.
_FEWEST_FOR_LOOSE_KINKS = 48


class _Start(NamedTuple):
    """Too coarse a start can agree with its refinements by chance; too fine a one wastes what a pass would teach."""

    aim: float  # the share of the tolerance that the guessed errors add up to
    tightest: float = 1e-7  # tolerance to aim at
    loosest: float = 3e-5
    widest_x: float = 0.3  # spacing, in the mesh coordinate
    widest_v: float = 0.45
    fewest_columns: int = 0


_STARTS = {
    "smooth": _Start(aim=0.55, loosest=1e-4),
    "late": _Start(aim=0.55),
    "kinked": _Start(aim=0.35, fewest_columns=32),
    "free boundary": _Start(aim=0.7, tightest=1e-6, widest_x=0.9, widest_v=0.8),  # its peaks have heavier weights
}


class _Counts(NamedTuple):
    columns: int
    rows: int
    steps: float  # of the middle rung


def regime_of(target: Target) -> str:
    leg, option = target.leg, target.leg.option
    if leg.constrained:
        return "free boundary"
    # A function may hide a kink or a jump.
    opaque = any(not isinstance(value, Curve) for value in varying(leg.model).values()) or callable(option.payoff)
    dated = option.exercise != "european" or option.cash_dividends
    if opaque or dated or has_barrier(option) or leg.equation.depends_on_spot:
        return "kinked"
    jumps = leg.equation.jumps is not None or option.payoff == "digital"  # in the spot, or in the payoff
    return "late" if jumps or _has_sharp_density(target) else "smooth"


def _has_sharp_density(target: Target) -> bool:
    return relative_vol_of_vol(target) > 1.1 or abs(target.leg.typical.rho) > 0.85


def guess(targets: Sequence[Target], domain: Domain, tol: float, gaps: int) -> Pass:
    """The first pass on the `domain` that the targets share. `gaps` is the number of stretches between dates."""
    # On a shared mesh each maturity has fewer nodes of its own, so its order sets in late.
    names = [regime_of(target) for target in targets] + ["late"] * (len(targets) > 1)
    name, longest = max(names, key=list(REGIMES).index), targets[-1].leg.option.maturity
    each = [_counts(target, domain, name, tol, gaps if len(targets) == 1 else 1) for target in targets]
    # Graded steps give an earlier maturity about this share of their number.
    shares = [math.sqrt(target.leg.option.maturity / longest) for target in targets]
    steps = max(4 * gaps, *(counts.steps / share for counts, share in zip(each, shares, strict=True)))
    columns, rows = max(counts.columns for counts in each), max(counts.rows for counts in each)
    regime = REGIMES[name]
    if targets[-1].leg.option.cash_dividends:  # the kink where the spot meets a dividend lies in wide cells
        regime = regime._replace(best_order=4.0)
    if any(map(_has_sharp_density, targets)):  # it runs across both meshes, so refining one alone shows too little
        regime = regime._replace(credits=NO_CREDITS)
    return Pass(Request(domain.x, columns, domain.v, rows, max(math.ceil(steps / 2), FEWEST_STEPS), 1), regime)


def _counts(target: Target, domain: Domain, name: str, tol: float, gaps: int) -> _Counts:
    leg, orders, start = target.leg, REGIMES[name].orders, _STARTS[name]
    traits, maturity = features(target, gaps), leg.option.maturity
    # The errors at a unit spacing, or with one step.
    sizes = [math.exp(sum(map(operator.mul, traits, fit))) for fit in zip(*FITS[name], strict=True)]
    left = start.aim * min(max(tol, start.tightest), start.loosest)

    def spacing(direction: int, share: float) -> float:
        return (share * left / sizes[direction]) ** (1 / orders[direction])

    # What one direction leaves of its share, since its count is rounded up, goes to the next.
    length = domain.v.length()
    rows = whole_tiles(length / min(max(spacing(V, 0.3), 0.05), start.widest_v) + 1)
    left -= min(sizes[V] * (length / (rows - 1)) ** orders[V], 0.4 * left)
    length = domain.x.length()
    columns = enough_columns(domain.x, length / min(max(spacing(X, 0.4), 0.02), start.widest_x) + 1)
    loose_kinks = leg.option.cash_dividends or leg.equation.depends_on_spot
    columns = max(columns, _FEWEST_FOR_LOOSE_KINKS if loose_kinks else start.fewest_columns)
    left -= min(sizes[X] * (length / (columns - 1)) ** orders[X], 0.4 * left)
    # Steps must also resolve the variance's swings and its mean reversion.
    pull = abs(leg.typical.reversion) * maturity
    steps = max(min(1 / spacing(TIME, 1.0), 300), 6 + 5 * traits.vol_of_vol**2 + min(pull, 100))
    if (jumps := leg.equation.jumps) is not None:  # even the longest steps must not be divided for stability
        steps = max(steps, 4 * jumps.intensity * maturity)
    return _Counts(columns, rows, steps)
