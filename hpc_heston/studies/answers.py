"""A series at the points of [output]: each level's price, and the best price with its error bar."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from hpc_heston.analytic import closed_form
from hpc_heston.inputs.option import unit
from hpc_heston.results.solution import Solution
from hpc_heston.results.study_file import Findings, Row
from hpc_heston.runtime.errors import HestonError
from hpc_heston.studies.error_bar import Bar, allowance, not_refined, refined_error
from hpc_heston.studies.fields import NOISE
from hpc_heston.studies.finished import Finished
from hpc_heston.studies.orders import richardson
from hpc_heston.studies.truth import RESOLVES_ERROR

_CLOSED_FORM_ERROR = 1e-10  # of the strike: the most that it admits


class Estimate(NamedTuple):
    price: float = math.nan
    error: float = math.nan
    source: str = ""


def add_prices(ladder: Finished, findings: Findings) -> None:
    unseen = not_refined(ladder.jobs, ladder.solutions)
    for (j, v0), (i, spot) in itertools.product(enumerate(ladder.variances.tolist()), enumerate(ladder.spots.tolist())):
        truth = Estimate()
        if ladder.truth:
            truth = Estimate(ladder.truth.points.prices[j, i], ladder.truth.points.errors[j, i], "integral-equation")
        elif ladder.kind == "closed-form":
            with suppress(HestonError):
                price = closed_form(ladder.job.model, ladder.job.option, spot, v0)
                truth = Estimate(price, _CLOSED_FORM_ERROR * unit(ladder.job.option), "closed-form")
        point = ladder.heading | {"spot": spot, "v0": v0}
        rows = [point | row for row in _levels(ladder, spot, v0, truth, complete=not unseen)]
        findings.prices.extend(rows)
        findings.answers.append(point | _answer(ladder, rows[-1], truth, unseen))


def _levels(ladder: Finished, spot: float, v0: float, truth: Estimate, complete: bool) -> Iterator[Row]:
    """Each level's price, error and limit. The ladder is `complete` if it refines every source of error."""
    prices = [_price(solution, spot, v0) for solution in ladder.solutions]
    fixed = truth.price if ladder.stored is None else _price(ladder.stored, spot, v0)
    doubt = truth.error if ladder.kind == "integral-equation" else math.nan
    noise, expected = NOISE * unit(ladder.job.option), ladder.expected_orders()
    if ladder.job.option.exercise == "american":  # the boundary spoils the method's orders, so one must be seen twice
        expected = []
    for n, (row, price) in enumerate(zip(ladder.done, prices, strict=True)):
        other = ladder.against(n)
        reference = prices[other] if other is not None else math.nan if ladder.kind in ("finer", "none") else fixed
        around = ladder.done[n - 2].get("rate_median", math.nan) if n >= 2 else math.nan
        order, limit = richardson(prices[: n + 1], ladder.steps, expected, around, noise)
        # Removing one part of the error can leave a larger one that it had been cancelling.
        gain = abs(price - truth.price) - abs(limit - truth.price)
        trusted = (gain > truth.error or (complete and not gain < -truth.error)) and len(ladder.versions()) == 1
        yield {
            "level": row["level"],
            "price": price,
            "reference": reference,
            "error": math.nan if abs(price - reference) < RESOLVES_ERROR * doubt else price - reference,
            "order": order,
            "extrapolated": limit if trusted else math.nan,
            "reference_error": doubt,
        }


def _answer(ladder: Finished, finest: Row, truth: Estimate, unseen: str) -> Row:
    """The better of the truth and the ladder's own estimate. The latter owes its error bar to the levels alone."""
    spot, v0 = finest["spot"], finest["v0"]
    bar = Bar(math.nan, "the point is outside the mesh")
    if math.isfinite(finest["price"]):
        # Early exercise and Feller's condition both leave terms of first order, which coarse levels hide.
        order = min([*ladder.expected_orders(), 1 if ladder.job.option.exercise == "american" else 2])
        try:
            bar = refined_error(ladder.solutions, ladder.steps, order, (spot, v0), ladder.mesh)
        except HestonError as failure:
            bar = Bar(math.nan, str(failure))
    error = math.nan if unseen else bar.error + allowance(ladder.jobs[-1], ladder.solutions[-1], spot)
    own = Estimate(finest["price"], error, "finest level")
    if math.isfinite(finest["extrapolated"]):
        own = Estimate(finest["extrapolated"], error, "extrapolated")
    sharper = own.error < truth.error and abs(own.price - truth.price) <= own.error + truth.error
    best = truth if math.isfinite(truth.error) and not sharper else own
    return best._asdict() | {
        "grid_price": own.price,
        "grid_error": own.error,
        "refined_error": bar.error,
        "remark": f"no error bar from the grids: {unseen or bar.reason}" if math.isnan(own.error) else "",
    }


def _price(solution: Solution, spot: float, v0: float) -> float:
    try:
        return solution.at(spot, v0).price
    except HestonError:
        return math.nan
