"""The nodes: the papers' rhomboid, whose variance step is |rho| sigma times its log-spot step, or a free lattice.

The rhomboid's cost grows like 1 / |rho|^3 and 1 / sigma as these vanish, a large sigma drags the spot step down with
the variance step, and no rhomboid suits a rho sigma that changes with time. The free lattice serves those models.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.domain import Domain
from hpc_heston.discrete.mesh import Axis, Peak
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.grid import Grid
from hpc_heston.methods.papers.shared import instants
from hpc_heston.runtime.errors import InputError

# Node updates of a solve on a default grid: a fraction of a second's worth, and a few seconds'.
_CHEAP, _BUDGET = 5e8, 2.5e9
# The default steps aim at an error of a few 1e-5 of the strike. To save work they may be this much longer.
_LEEWAY = 2.5
# A kink that never spreads costs an eighth of the spot step, so one this short keeps within 1e-3 of the strike.
_HARMLESS = 8e-3
_FEWEST, _MOST = 8, 10**7
# A range that overshoots a whole number of steps by less than this many stretches them, and needs no further node.
_OVERSHOOT = 1e-3

Sweeps = Callable[[np.ndarray, np.ndarray], float]


class Lattice(NamedTuple):
    x: np.ndarray
    v: np.ndarray
    tied: bool
    notes: tuple[str, ...] = ()


def choose_lattice(problem: Problem, domain: Domain, grid: Grid, kind: str, sweeps: Sweeps) -> Lattice:
    """`sweeps` tells how often a solve passes over given nodes. The choice of "auto" ignores the grid's counts."""
    slope, obstacle = _slope(problem, grid)
    if kind == "rhomboid" and obstacle:
        raise InputError("method.lattice", f"there is no rhomboid when {obstacle}; use 'free' or leave the key out")
    dx = min(0.06 * math.sqrt(domain.width), domain.width / 5, 0.05)
    if kind != "free" and not obstacle:
        fine = min(dx, _variance_step(problem, domain) / slope)
        cost = _cost(domain, fine, slope, sweeps)  # it goes with the fourth power of 1 / dx
        if kind == "rhomboid" or cost <= _BUDGET * _LEEWAY**4:
            return _rhomboid(problem, domain, grid, fine * min(max(cost / _CHEAP, 1) ** 0.25, _LEEWAY), slope)
        obstacle = f"its steps, tied by |rho| sigma = {slope:.3g}, would be too costly (lattice = 'rhomboid' insists)"
    lattice = _free(domain, grid, dx, sweeps)
    if kind == "auto" and slope != 0:  # with no cross term any lattice gives the five-point scheme
        note = f"the mesh is not the paper's rhomboid, since {obstacle}; the shear is interpolated, with seven points"
        return lattice._replace(notes=(note, *lattice.notes))
    return lattice


def _slope(problem: Problem, grid: Grid) -> tuple[float, str]:
    """The largest |rho| sigma, and what rules a rhomboid out, if anything does."""
    slopes = [abs(now.rho) * now.sigma for now in instants(problem)]
    if max(slopes) == 0:
        return 0.0, "rho or sigma is 0"
    if min(slopes) < max(slopes) * (1 - 1e-12):
        return max(slopes), "rho times sigma changes with time"
    return slopes[0], "grid.spacing is 'stretched'" if grid.spacing == "stretched" else ""


def _variance_step(problem: Problem, domain: Domain) -> float:
    """Strong vol-of-vol crowds the paths towards v = 0, where the price is steepest."""
    deviation = math.sqrt(domain.variance * problem.option.maturity)
    return 0.25 * domain.variance * domain.width / deviation * min(math.sqrt(0.2 / deviation), 1.5)


def _cells(axis: Axis, step: float) -> int:
    return max(math.ceil(min((axis.high - axis.low) / step, 1e18) - _OVERSHOOT), _FEWEST - 1)


def _even(axis: Axis, step: float) -> np.ndarray:
    return axis.low + step * np.arange(_cells(axis, step) + 1)


def _cost(domain: Domain, dx: float, slope: float, sweeps: Sweeps) -> float:
    """The node updates of a solve on a rhomboid."""
    if max(_cells(domain.x, dx), _cells(domain.v, slope * dx)) > 10**5:
        return math.inf
    x, v = _even(domain.x, dx), _even(domain.v, slope * dx)
    return x.size * v.size * sweeps(x, v)


def _rhomboid(problem: Problem, domain: Domain, grid: Grid, dx: float, slope: float) -> Lattice:
    """Neither step is longer than was asked for. The low ends stay, and the high ends give way to a whole step."""
    if grid.spot_points:
        dx = (domain.x.high - domain.x.low) / (grid.spot_points - 1)
    if grid.variance_points and (not grid.spot_points or _cells(domain.v, slope * dx) + 1 < grid.variance_points):
        dx = (domain.v.high - domain.v.low) / (grid.variance_points - 1) / slope
    steps = (domain.x, dx), (domain.v, slope * dx)
    if max(_cells(axis, step) for axis, step in steps) >= _MOST:
        raise InputError(
            "method.lattice",
            f"with |rho| sigma = {slope:.3g} a rhomboid has over {_MOST:,} points a side; use 'free'",
        )
    dx *= max(1, *((axis.high - axis.low) / (_cells(axis, step) * step) for axis, step in steps))
    x, v = _even(domain.x, dx), _even(domain.v, slope * dx)
    used = {
        "spot_points": x.size,
        "variance_points": v.size,
        "spot_max": problem.spots(x[-1:], problem.option.maturity)[0],
        "variance_max": v[-1],
    }
    changes = [
        f"{key} is {value:.7g}, not {asked:.7g}"
        for key, value in used.items()
        if (asked := getattr(grid, key)) and not math.isclose(value, asked, rel_tol=1e-6)
    ]
    note = f"the rhomboid's variance step is |rho| sigma = {slope:.3g} times its log-spot step, so {', '.join(changes)}"
    return Lattice(x, v, True, (note,) if changes else ())


def _free(domain: Domain, grid: Grid, dx: float, sweeps: Sweeps) -> Lattice:
    """Even in log-spot, and by default stretched in the variance. A count left out keeps pace with the other."""
    axis = domain.v._replace(
        peaks=() if grid.spacing == "uniform" else (Peak(0.0, max(domain.variance / 2, 1e-4), 1.0),)
    )
    rows = min(max(axis.length() / (0.11 if axis.peaks else domain.variance / 5), 24), 1024)
    columns = min((domain.x.high - domain.x.low) / dx, 10**4)

    def nodes(columns: float, rows: float) -> tuple[np.ndarray, np.ndarray]:
        across, up = (max(round(cells) + 1, _FEWEST) for cells in (columns, rows))
        return np.linspace(domain.x.low, domain.x.high, across), axis.nodes(up)

    x, v = nodes(columns, rows)
    # The step in x sets the time step, so the cost goes with the cube of the columns.
    affordable = columns * (_BUDGET / (x.size * v.size * sweeps(x, v))) ** (1 / 3)
    overdrawn = min(columns / _LEEWAY, 1.5 * affordable)  # a hard model may take three budgets
    columns, rows = round(min(columns, max(affordable, overdrawn, 64))), round(rows)
    coarsening = (domain.x.high - domain.x.low) / columns / dx
    if grid.spot_points or grid.variance_points:
        scale = (grid.spot_points - 1) / columns if grid.spot_points else ((grid.variance_points or 0) - 1) / rows
        columns, rows = columns * scale, grid.variance_points - 1 if grid.variance_points else rows * scale
    elif coarsening > _LEEWAY and coarsening * dx > _HARMLESS:
        note = (
            f"this model is hard for an evenly spaced mesh: to finish in seconds its spot step is {coarsening:.1f} "
            "times the usual one, and the error may pass 1e-3 of the strike; set grid.spot_points higher, or use 'adi'"
        )
        return Lattice(*nodes(columns, rows), False, (note,))
    return Lattice(*nodes(columns, rows), False)
