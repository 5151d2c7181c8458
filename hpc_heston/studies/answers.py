"""A series at the points of [output]: each level's price, and the best price with its error bar."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.european import CLOSED_FORM_ERROR, closed_form
from hpc_heston.inputs.option import unit
from hpc_heston.results.solution import Solution
from hpc_heston.results.study_file import Findings, Row
from hpc_heston.runtime.errors import HestonError
from hpc_heston.studies.error_bar import Bar, allowance, not_refined, probes, refined_error
from hpc_heston.studies.fields import NOISE
from hpc_heston.studies.finished import Finished
from hpc_heston.studies.orders import richardson
from hpc_heston.studies.truth import RESOLVES_ERROR


class Estimate(NamedTuple):
    price: float = math.nan
    error: float = math.nan
    source: str = ""


def add_prices(ladder: Finished, findings: Findings) -> None:
    unseen, option = not_refined(ladder.jobs, ladder.solutions), ladder.job.option
    spots, variances = (axis.ravel() for axis in np.meshgrid(ladder.spots, ladder.variances))
    prices = np.array([_read(solution, spots, variances) for solution in ladder.solutions])
    truths = _truths(ladder, spots, variances)
    stored = [truth.price for truth in truths] if ladder.stored is None else _read(ladder.stored, spots, variances)
    where = probes(ladder.job, spots, variances, ladder.mesh)
    around = np.array([_read(solution, *where) for solution in ladder.solutions[-3:]] if len(prices) > 1 else [])
    # Early exercise leaves terms of about first order, and Feller's condition ones below the fourth. Coarse levels
    # hide both.
    order = min([*ladder.expected_orders(), 1 if option.exercise == "american" else 2])
    for n, (spot, v0, truth) in enumerate(zip(spots.tolist(), variances.tolist(), truths, strict=True)):
        point = ladder.heading | {"spot": spot, "v0": v0}
        rows = [point | row for row in _levels(ladder, prices[:, n].tolist(), stored[n], truth, complete=not unseen)]
        bar = Bar(math.nan, "the point has no price")
        if around.size and math.isfinite(rows[-1]["price"]):
            bar = refined_error(around[:, n], ladder.steps, order, unit(option))
        findings.prices.extend(rows)
        findings.answers.append(point | _answer(ladder, rows[-1], truth, bar, unseen))


def _truths(ladder: Finished, spots: np.ndarray, variances: np.ndarray) -> list[Estimate]:
    if ladder.truth:
        known = zip(ladder.truth.points.prices.flat, ladder.truth.points.errors.flat, strict=True)
        return [Estimate(price, error, "integral-equation") for price, error in known]
    job, found = ladder.job, [Estimate()] * spots.size
    for n in range(spots.size) if ladder.kind == "closed-form" else ():
        with suppress(HestonError):
            price = closed_form(job.model, job.option, spots[n], variances[n])
            found[n] = Estimate(price, CLOSED_FORM_ERROR * unit(job.option), "closed-form")
    return found


def _levels(ladder: Finished, prices: list[float], fixed: float, truth: Estimate, complete: bool) -> Iterator[Row]:
    """Each level's price, error and limit at one point. `fixed` is the reference there, unless that is a level.

    The ladder is `complete` if it refines every source of error.
    """
    doubt = truth.error if ladder.kind == "integral-equation" else math.nan
    noise, expected = NOISE * unit(ladder.job.option), ladder.expected_orders()
    if ladder.job.option.exercise == "american":  # the boundary spoils the method's orders, so one must be seen twice
        expected = []
    for n, (row, price) in enumerate(zip(ladder.done, prices, strict=True)):
        if (other := ladder.against(n)) is not None:
            reference = prices[other]
        else:
            reference = math.nan if ladder.kind in ("finer", "none") else fixed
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


def _answer(ladder: Finished, finest: Row, truth: Estimate, bar: Bar, unseen: str) -> Row:
    """The better of the truth and the ladder's own estimate. The latter owes its error bar to the levels alone."""
    error = math.nan if unseen else bar.error + allowance(ladder.jobs[-1], ladder.solutions[-1], finest["spot"])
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


def _read(solution: Solution, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Prices at points, NaN where the solution has none. One variance at a time needs only a few rows of the file."""
    prices = np.full(spots.shape, np.nan)
    for variance in np.unique(variances):
        row = variances == variance
        try:
            prices[row] = solution.at(spots[row], variance).price
        except HestonError:
            for spot in np.unique(spots[row]):
                with suppress(HestonError):
                    prices[row & (spots == spot)] = solution.at(spot, variance).price
    return prices
