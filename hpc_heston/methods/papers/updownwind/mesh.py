"""The mesh: even with its steps tied, stretched, or from monitor functions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.domain import Domain, choose_domain, obey_grid
from hpc_heston.discrete.mesh import Axis
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.task import Task
from hpc_heston.methods.papers.shared import modest_domain, served_variances
from hpc_heston.methods.papers.updownwind.bounds import ROUNDING, keeps_ratio, ratio_limits
from hpc_heston.methods.papers.updownwind.monitors import equidistribute, paper_spot, paper_variance
from hpc_heston.methods.papers.updownwind.resolution import Need, need
from hpc_heston.runtime.errors import InputError

_TRUNCATION = 1e-5
_POINTS = 90_000  # of a mesh that the method chooses alone: seconds of work
_FEWEST = 32  # cells of an axis that it chooses
_TIE_GROWTH = 8  # the most times as many cells as an axis would have that it takes for the sake of the ratio


class Mesh(NamedTuple):
    x: np.ndarray
    v: np.ndarray
    variance: float  # a typical one
    notes: tuple[str, ...] = ()


def choose_mesh(problem: Problem, task: Task, spot_monitor: Any, variance_monitor: Any) -> Mesh:
    """Even, unless the job says otherwise, or leaves all to the method and an even mesh would be too large."""
    grid, needs = task.grid, [need(problem, v0) for v0 in served_variances(task)]
    even = _with_strike(modest_domain(problem, task, _TRUNCATION), grid)
    if spot_monitor is not None or variance_monitor is not None:
        if grid.spacing == "uniform" and spot_monitor is not None and variance_monitor is not None:
            raise InputError("grid.spacing", "has no effect when both axes have a monitor; leave it out")
        mesh = _stretched(problem, task, needs) if grid.spacing == "stretched" else _counted(even, grid)
        return _monitored(problem, mesh, spot_monitor, variance_monitor, needs[0].deviation)
    if grid.spacing == "stretched":
        return _stretched(problem, task, needs)
    if grid.spot_points or grid.variance_points:
        return _requested(problem, even, grid)

    (least, most), (width, height) = ratio_limits(problem), _lengths(even)
    h, k = min(width / _FEWEST, *(one.h for one in needs)), min(height / _FEWEST, *(one.k for one in needs))
    if least <= most:
        h, k = min(h, k / least if least else h), min(k, h * most)
    excess = width / h * height / k / _POINTS
    if (excess > 1 or least > most) and grid.spacing is None:
        return _stretched(problem, task, needs)
    cells = np.array([width / h, height / k]) / math.sqrt(max(excess, 1))
    across, down = np.ceil(cells.clip(_FEWEST, _POINTS / _FEWEST)).astype(int).tolist()
    mesh = _tie_variance(problem, even, grid, even.x.nodes(across + 1), down)
    return mesh._replace(notes=mesh.notes + _shortfall(excess))


def _lengths(domain: Domain) -> tuple[float, float]:
    return domain.x.high - domain.x.low, domain.v.high - domain.v.low


def _with_strike(domain: Domain, grid: Grid) -> Domain:
    """The strike falls on a node, unless the job fixes an end."""
    return domain if grid.spot_min or grid.spot_max else domain._replace(x=domain.x._replace(pins=(0.0,)))


def _shortfall(excess: float) -> tuple[str, ...]:
    """The needs are generous, so a mesh with a third of the points along each axis still meets them."""
    advice = "an error of 1e-3 of the strike may need more than the default points; set [grid], or use 'adi'"
    return (advice,) if excess > 9 else ()


def _counted(domain: Domain, grid: Grid) -> Mesh:
    return Mesh(domain.x.nodes(grid.spot_points or 769), domain.v.nodes(grid.variance_points or 129), domain.variance)


def _requested(problem: Problem, domain: Domain, grid: Grid) -> Mesh:
    """An even mesh. A missing count follows from the mesh-ratio condition, and so does the variance's if |rho| = 1."""
    least, most = ratio_limits(problem)
    if not grid.spot_points:
        assert grid.variance_points
        v = domain.v.nodes(grid.variance_points)
        k, cells = v[1] - v[0], 2 * (v.size - 1)
        x = _fit(domain.x, cells, k / most, k / least if least else math.inf)
        return Mesh(x, v, domain.variance, _moved("spot_max", grid.spot_max, problem.spots(x, problem.option.maturity)))
    x = domain.x.nodes(grid.spot_points)
    if not grid.variance_points:
        return _tie_variance(problem, domain, grid, x, max(x.size // 2, 7))
    mesh = Mesh(x, domain.v.nodes(grid.variance_points), domain.variance)
    if keeps_ratio(problem, x, mesh.v) or not math.isclose(least, most, rel_tol=ROUNDING):
        return mesh
    tied = _tie_variance(problem, domain, grid, x, mesh.v.size - 1)
    if not keeps_ratio(problem, x, tied.v):
        return mesh
    note = (
        f"|rho| = 1 ties the variance step to sigma times the log-spot step, so the mesh has {tied.v.size} variance "
        f"points up to {tied.v[-1]:.6g}, not {mesh.v.size} up to {mesh.v[-1]:.6g}"
    )
    return tied._replace(notes=(note,))


def _tie_variance(problem: Problem, domain: Domain, grid: Grid, x: np.ndarray, cells: int) -> Mesh:
    (least, most), h = ratio_limits(problem), (x[-1] - x[0]) / (x.size - 1)
    v = _fit(domain.v, cells, least * h, most * h)
    return Mesh(x, v, domain.variance, _moved("variance_max", grid.variance_max, v))


def _fit(axis: Axis, cells: int, shortest: float, longest: float) -> np.ndarray:
    """Even nodes, as near to `cells` cells as a step between the bounds allows. The top gives way only if it must.

    If no step will do, or only one that takes far more cells, the bounds are dropped.
    """
    length = axis.high - axis.low
    if shortest > longest or length > _TIE_GROWTH * cells * longest:
        return axis.nodes(cells + 1)
    cells = min(cells, math.floor(length / shortest * (1 + ROUNDING / 2))) if shortest else cells
    cells = max(cells, math.ceil(length / longest * (1 - ROUNDING / 2)), 7)
    if length / cells < shortest * (1 - ROUNDING / 2):
        axis = axis._replace(high=axis.low + cells * shortest)
    return axis.nodes(cells + 1)


def _moved(key: str, asked: float | None, nodes: np.ndarray) -> tuple[str, ...]:
    if asked is None or math.isclose(asked, nodes[-1], rel_tol=1e-9):
        return ()
    return (f"the mesh-ratio condition ties the steps together, so grid.{key} is {nodes[-1]:.6g}, not {asked:.6g}",)


def _stretched(problem: Problem, task: Task, needs: list[Need]) -> Mesh:
    grid = task.grid
    domain = choose_domain(problem, task.output.spots, task.output.variances, _TRUNCATION)
    domain = _with_strike(obey_grid(domain, problem, grid), grid)
    wanted = [
        max(_cells(domain.x, side * one.deviation, one.h) for one in needs for side in (-0.7, 0.7)),
        max(_cells(domain.v, one.level, one.k) for one in needs),
    ]
    cells = np.maximum(wanted, [8 * _FEWEST, 2 * _FEWEST])
    excess = cells.prod() / _POINTS
    cells = (cells / math.sqrt(max(excess, 1))).clip(_FEWEST, _POINTS / _FEWEST)
    across, down = np.ceil(cells).astype(int).tolist()
    x, v = domain.x.nodes(grid.spot_points or across + 1), domain.v.nodes(grid.variance_points or down + 1)
    return Mesh(x, v, domain.variance, () if grid.spot_points or grid.variance_points else _shortfall(excess))


def _cells(axis: Axis, point: float, step: float) -> float:
    """How many cells give the axis this step about the point."""
    return axis.length() / (axis.coordinate(point + step / 2) - axis.coordinate(point - step / 2))


def _monitored(problem: Problem, mesh: Mesh, spot_monitor: Any, variance_monitor: Any, deviation: float) -> Mesh:
    """The same ends and counts, with the nodes of each axis that has a monitor placed by it."""
    x, v, notes = mesh.x, mesh.v, mesh.notes
    if variance_monitor is not None:
        v = equidistribute("method.variance_monitor", variance_monitor, paper_variance, v[0], v[-1], v.size)
    if spot_monitor is not None:
        low, high = problem.spots(x[[0, -1]], problem.option.maturity)
        spots = equidistribute(
            "method.spot_monitor", spot_monitor, lambda spot: paper_spot(spot / problem.anchor), low, high, x.size
        )
        x = x[0] + np.log(spots / low)
        gap = np.diff(x)[np.clip(np.searchsorted(x, 0.0) - 1, 0, x.size - 2)]
        if gap > deviation / 2:
            notes += (
                f"the spot monitor leaves a log-spot step of {gap:.3g} at the strike, too long for a price that bends "
                f"within {deviation:.3g}; lower grid.spot_max, add points, or make the monitor steeper there",
            )
    return Mesh(x, v, mesh.variance, notes)
