"""Prices and Greeks on a rectangle of points, read a band of rows at a time so that memory stays small."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hpc_heston.inputs.quote import GREEK_ERRORS, QUANTITY_NAMES, Quote
from hpc_heston.post.region import Range
from hpc_heston.results.probe import WINDOW
from hpc_heston.results.rights import is_today
from hpc_heston.results.solution import Solution
from hpc_heston.results.surfaces import exercise_boundary
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition

BAND = 2**16  # points held at a time


def within(nodes: np.ndarray, ends: Range) -> np.ndarray:
    """The indices of the nodes between the ends."""
    return np.flatnonzero((nodes >= ends[0] * (1 - 1e-12)) & (nodes <= ends[1] * (1 + 1e-12)))


def bands(rows: np.ndarray, width: int, gap: float = np.inf) -> Iterator[slice]:
    """Runs of the increasing `rows` that are worth one read: few enough, and no two more than `gap` apart."""
    start = 0
    for stop in range(1, rows.size + 1):
        if stop == rows.size or rows[stop] - rows[stop - 1] > gap or (stop - start) * width >= BAND:
            yield slice(start, stop)
            start = stop


def interpolated(solution: Solution, names: Sequence[str], spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """[name, variance, spot], as `Solution.at` gives them."""
    out = np.empty((len(names), variances.size, spots.size))
    order = np.argsort(variances)
    for band in bands(np.searchsorted(solution.variance, variances[order]), spots.size, 2 * WINDOW):
        quote = solution.at(spots, variances[order[band], None])
        out[:, order[band]] = [getattr(quote, name) for name in names]
    return out


def quoted(solution: Solution, spots: np.ndarray, variances: np.ndarray) -> Quote:
    """Arrays [variance, spot], with their errors if the solution has any."""
    names = (*QUANTITY_NAMES, *(() if solution._errors is None else ("error", *GREEK_ERRORS)))
    return Quote(**dict(zip(names, interpolated(solution, names, spots, variances), strict=True)))


def on_nodes(solution: Solution, names: Sequence[str], columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """[name, row, column] at increasing indices of nodes: as stored if the result has them, or else from its prices.

    At maturity there are no Greeks, and they are NaN.
    """
    option, out = solution.option, np.full((len(names), rows.size, columns.size), np.nan)
    # The stored fields lack the rights and barriers of a date that falls on today.
    dates = *option.exercise_times, *option.barrier_times, *(time for time, _ in option.cash_dividends)
    current = option.maturity == 0 or not is_today(option, dates)
    missing = []
    for place, name in enumerate(names):
        stored = "value" if name == "price" else name
        if not current or stored not in solution.names:
            missing.append(place)
            continue
        across = slice(columns[0], columns[-1] + 1)
        for band in bands(rows, across.stop - across.start, 2):
            block = solution.read(stored, variance=slice(rows[band][0], rows[band][-1] + 1), spot=across)
            out[place, band] = block[np.ix_(rows[band] - rows[band][0], columns - columns[0])]
    if missing and option.maturity:
        wanted = [names[place] for place in missing]
        out[missing] = interpolated(solution, wanted, solution.spot[columns], solution.variance[rows])
    return out


def boundary(solution: Solution, rows: np.ndarray, layer: int | None = None) -> np.ndarray:
    """[begins or ends, row]: the exercise boundary today or at a snapshot, as stored or else from the prices."""
    if solution.option.exercise != "american" or solution.option.payoff != "vanilla":
        raise InputError("result", "has no exercise boundary; give the result of an American put or call")
    name = "exercise_boundary" if layer is None else "snapshot_boundary"
    if name in solution.names and f"{name}_far" in solution.names:
        both = np.array([solution.read(name), solution.read(f"{name}_far")])
        return (both if layer is None else both[:, layer])[:, rows]
    out, field = np.empty((2, rows.size)), "value" if layer is None else "snapshots"
    for band in bands(rows, solution.spot.size, 1):
        value = solution.read(field, variance=slice(rows[band][0], rows[band][-1] + 1), snapshot=layer)
        out[:, band] = exercise_boundary(
            solution.model, solution.option, solution.spot, Partition((len(value), solution.spot.size), 2), value
        )
    return out
