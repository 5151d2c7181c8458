"""The part of a mesh worth looking at. A mesh reaches far beyond it, to keep its edges from disturbing the prices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.equation.contract import barriers
from hpc_heston.equation.registry import typical
from hpc_heston.equation.tails import mean_variance
from hpc_heston.inputs.option import has_barrier
from hpc_heston.inputs.output import check_table_size
from hpc_heston.inputs.spec import named_number, to_list
from hpc_heston.results.rights import dividend_today, is_today
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

Range = tuple[float, float]


class Region(NamedTuple):
    spot: Range
    variance: Range


def extent(solution: Solution) -> Region:
    """Where the solution has prices: its mesh, less the spots that knock the option in today."""
    option, (low, high) = solution.option, solution.spot[[0, -1]].tolist()
    (floor, ceiling), paid = barriers(option), dividend_today(option)
    if option.knock == "in" and option.maturity and is_today(option, option.barrier_times):
        low, high = max(low, (floor + paid) * (1 + 1e-9)), min(high, (ceiling + paid) * (1 - 1e-9))
    elif option.knock == "in" and paid:
        high = min(high, ceiling * (1 - 1e-9))
    return Region((low, high), tuple(solution.variance[[0, -1]].tolist()))


def _asked(solution: Solution, key: str) -> list[float]:
    return list(solution.info["job"]["output"].get(key, ()))


def _usual_variance(solution: Solution) -> float:
    theta = solution.model.theta
    return (theta(0.0) if callable(theta) else theta) or 0.04


def _centre(solution: Solution) -> float:
    return solution.option.strike or float(solution.spot[solution.spot.size // 2])


def interest(solution: Solution) -> Region:
    """The job's spots and variances with a margin, and the strike with the spots to which it may well diffuse."""
    option, spots, variances = solution.option, _asked(solution, "spots"), _asked(solution, "variances")
    top = 1.5 * max(variances, default=0.0) or 2.5 * _usual_variance(solution)
    variance = mean_variance(typical(solution.model, option.maturity), top / 2, option.maturity)
    deviation = math.sqrt(max(variance * option.maturity, 1e-12))
    reach = min(deviation * (1 if len(set(spots)) > 1 else 2.5), 0.9)
    marks = [_centre(solution) * math.exp(side * reach) for side in (-1, 1)]
    if spots:
        margin = min(max((max(spots) / min(spots)) ** 0.2, math.exp(reach / 4)), 1.25)
        marks += [min(spots) / margin, max(spots) * margin]
    if has_barrier(option):  # one close by shapes the price
        marks += [
            wall for wall in barriers(option) if min(marks) / math.exp(reach) < wall < max(marks) * math.exp(reach)
        ]
    return Region((min(marks), max(marks)), (0.0, top))


def frame(solutions: Sequence[Solution], spot_range: Any, variance_range: Any, whole: bool = False) -> Region:
    """The ranges given, or else the region of interest of the first solution, or the `whole` mesh.

    Each is cut to what all the solutions cover.
    """
    extents, ranges = [extent(solution) for solution in solutions], []
    usual = extents[0] if whole else interest(solutions[0])
    for name, given in (("spot", spot_range), ("variance", variance_range)):
        lows, highs = zip(*(getattr(one, name) for one in extents), strict=True)
        first, last = max(lows), min(highs)
        if first >= last:
            raise InputError("results", f"their meshes have no {name}s in common; solve both for the same {name}s")
        low, high = getattr(usual, name) if given is None else _range(f"{name}_range", given)
        if max(low, first) < min(high, last):
            ranges.append((max(low, first), min(high, last)))
        elif given is None:
            ranges.append((first, last))
        else:
            raise InputError(
                f"{name}_range", f"{low:g} to {high:g} is outside the mesh; choose within {first:.6g} to {last:.6g}"
            )
    return Region(*ranges)


def _range(field: str, given: Any) -> Range:
    ends = [math.inf if end in (math.inf, "inf") else named_number(field, end) for end in to_list(given)]
    if len(ends) != 2 or not ends[0] + 1e-9 * abs(ends[0]) < ends[1]:
        raise InputError(field, f"must be two numbers, the lower first, not {shorten(given)}")
    return ends[0], ends[1]


def covering(nodes: np.ndarray, ends: Range) -> np.ndarray:
    """The two ends and the nodes between them."""
    return np.concatenate([ends[:1], nodes[(nodes > ends[0]) & (nodes < ends[1])], ends[1:]])


def chosen(solutions: Sequence[Solution], axis: str, given: Any) -> np.ndarray:
    """The values of "spot" or "v0" to report: those `given`, or the job's, or the strike and the long-run variance."""
    if given is not None and (values := to_list(given)):
        return np.array([named_number(axis, value) for value in values])
    first, name = solutions[0], "variance" if axis == "v0" else "spot"
    values = _asked(first, f"{name}s")
    if len(solutions) == 1 and values and "time" not in first.info:
        return np.array(values)
    low, high = getattr(frame(solutions, None, None, whole=True), name)
    usual = _usual_variance(first) if axis == "v0" else _centre(first)
    return np.array([value for value in values if low <= value <= high] or [min(max(usual, low), high)])


def table_points(solutions: Sequence[Solution], spot: Any, v0: Any) -> tuple[np.ndarray, np.ndarray]:
    """The spots and the variances of a table with a row for each pair."""
    spots, variances = chosen(solutions, "spot", spot), chosen(solutions, "v0", v0)
    check_table_size("spot", spots.size, variances.size)
    return spots, variances
