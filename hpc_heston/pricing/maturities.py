"""Several maturities from one solve.

If nothing in the model or the contract has a date, the solve for the longest maturity passes through the prices of all
the shorter ones. One mesh serves a limited span of them, since a short option needs a narrower and finer one.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpc_heston.inputs.model import Heston, depends_on_time
from hpc_heston.inputs.option import Option, is_plain
from hpc_heston.pricing.contracts import at_one_strike, fill, without_idle_exercise
from hpc_heston.pricing.control import Values
from hpc_heston.pricing.refinement import Effort, refine_together
from hpc_heston.pricing.tolerances import Points

# The longest maturity of a solve over its shortest, and the most maturities in it: each needs steps of its own.
_WIDEST_SPAN, _MOST_MATURITIES = 5.0, 12


def share_solves(model: Heston, option: Option) -> bool:
    """Whether options like this one but for their maturities can."""
    return is_plain(option) and option.exercise != "bermudan" and model.leverage is None and not depends_on_time(model)


def spans(maturities: Iterable[float]) -> list[list[float]]:
    """The distinct maturities, in groups that each share a solve. They start from the longest."""
    groups: list[list[float]] = []
    for maturity in sorted(set(maturities), reverse=True):
        if not groups or maturity * _WIDEST_SPAN < groups[-1][0] or len(groups[-1]) == _MOST_MATURITIES:
            groups.append([])
        groups[-1].append(maturity)
    return groups


def price_in_spans(
    model: Heston, option: Option, wanted: Points, maturities: np.ndarray, effort: Effort, values: Values
) -> None:
    """Fill in the `values` of those points that have another maturity to share a solve with. Collective."""
    option = without_idle_exercise(model, option)
    usual = wanted.variances > 0  # vega at a variance of zero may need solves of its own
    for span in spans(maturities[usual].tolist()):
        if len(span) > 1:
            some = np.flatnonzero(usual & np.isin(maturities, span))
            some = some[np.argsort(maturities[some], kind="stable")]
            fill(values, some, _span(model, option, wanted.some(some), maturities[some], effort))


def _span(model: Heston, option: Option, wanted: Points, maturities: np.ndarray, effort: Effort) -> Values:
    years, starts = np.unique(maturities, return_index=True)
    options, variances = [option.replace(maturity=one) for one in years], np.split(wanted.variances, starts[1:])

    def solve(spots: np.ndarray) -> Values:
        return refine_together(model, list(zip(options, np.split(spots, starts[1:]), variances, strict=True)), effort)

    return solve(wanted.spots) if wanted.strikes is None else at_one_strike(solve, option, wanted.spots, wanted.strikes)
