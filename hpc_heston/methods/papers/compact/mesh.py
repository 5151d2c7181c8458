"""Even meshes, with the steps h in log-spot and k in variance tied by k = sigma h wherever that is affordable."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.domain import Axis, Domain
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.registry import typical
from hpc_heston.equation.tails import mean_variance
from hpc_heston.inputs.task import Task
from hpc_heston.methods.papers.shared import instants, modest_domain, served_variances
from hpc_heston.runtime.errors import InputError

_FEWEST_CELLS = 7
_USUAL_CELLS = 96, 24  # the least in x and in v that a default mesh has
_MOST_CELLS = 10**7
_BUDGET = 80_000  # cells of a default mesh
_AMERICAN_BUDGET = 24_000  # PSOR's sweeps multiply as the mesh is refined
_TOLERABLE = 2.5  # times the wanted steps, which aim far below 1e-3
_CHEAP = 20_000  # cells that are always worth spending on the tie
_DEAREST_TIE = 4  # or this many times those of the free mesh


class Mesh(NamedTuple):
    x: np.ndarray
    v: np.ndarray
    variance: float  # a typical one
    notes: tuple[str, ...]


def choose_mesh(problem: Problem, task: Task, lattice: str) -> Mesh:
    """Whether the steps are tied does not depend on the counts, so it is the same on every level of a study."""
    grid = task.grid
    if grid.spacing == "stretched":
        raise InputError("grid.spacing", "'compact' needs even steps; leave this key out, or use 'implicit'")
    domain = modest_domain(problem, task)
    width, height = _length(domain.x), _length(domain.v)
    h, k = _wanted_steps(problem, task, domain)
    h, k = min(h, width / _USUAL_CELLS[0]), min(k, height / _USUAL_CELLS[1])
    budget = _AMERICAN_BUDGET if problem.constrained else _BUDGET
    affordable = min(max(_DEAREST_TIE * width * height / (h * k), _CHEAP), budget)
    sigma, notes = _tie(problem, lattice, h, k, width * height / affordable)
    if sigma:
        h = min(h, k / sigma)
        k = sigma * h
    coarsening = max(math.sqrt(width * height / (h * k) / budget), 1.0)
    if coarsening > _TOLERABLE and not (grid.spot_points or grid.variance_points):
        notes += (
            f"the default mesh is held to about {budget} points, with steps {coarsening:.2g} times as long as this "
            "contract needs; name output.spots and output.variances, give more spot_points, or use 'adi'",
        )
    across, down = (count - 1 if count else 0 for count in (grid.spot_points, grid.variance_points))
    scale = width / across / h if across else height / down / k if down else coarsening
    across, down = across or _cells(width, scale * h), down or _cells(height, scale * k)
    x, v = domain.x, domain.v
    if sigma and grid.variance_points and not grid.spot_points:
        x = x._replace(high=x.low + across * height / down / sigma)
    elif sigma:
        down = _cells(height, sigma * width / across)
        v = v._replace(high=v.low + down * sigma * width / across)
    mesh = Mesh(x.nodes(across + 1), v.nodes(down + 1), domain.variance, notes)
    return mesh._replace(notes=notes + _adjustments(problem, task, mesh))


def _length(axis: Axis) -> float:
    return axis.high - axis.low


def _cells(length: float, step: float) -> int:
    if not length <= _MOST_CELLS * step:
        raise InputError(
            "grid", f"would need {length / step:.3g} points one way; use fewer, or method.lattice = 'free'"
        )
    return max(math.ceil(length / step * (1 - 1e-9)), _FEWEST_CELLS)


def _wanted_steps(problem: Problem, task: Task, domain: Domain) -> tuple[float, float]:
    """Steps for an error well under 1e-3 of the strike at the lowest variance served."""
    maturity, v0 = problem.option.maturity, served_variances(task)[0]
    now = typical(problem.model, maturity)
    deviation = math.sqrt(domain.variance * maturity)
    # The price goes like the root of the variance to come, which would vanish this far below v0.
    memory = mean_variance(now, v0 + 1, maturity) - mean_variance(now, v0, maturity)
    reach = domain.variance / memory
    # Errors go with the price, so with the deviation; a jump in the payoff makes them as large as the cash.
    size = deviation if problem.option.payoff == "vanilla" else 4.0
    fineness = min((0.1 / size) ** 0.25, 2.0) * (0.75 if problem.constrained else 1.0)
    # Strong vol-of-vol narrows the density's core to `width`, and the price then bends within sigma times that in v.
    h = fineness * min(deviation / 4, domain.width / 2)
    return h, fineness * min(reach / 3, max(now.sigma * domain.width / 2, reach / 8))


def _tie(problem: Problem, lattice: str, h: float, k: float, smallest: float) -> tuple[float, tuple[str, ...]]:
    """The ratio k / h to keep, or 0, and a note if the stencil widens. `smallest` is the least affordable h k."""
    models = instants(problem)
    sigma = models[0].sigma if all(now.sigma == models[0].sigma for now in models) else 0.0
    if lattice == "tied" and not sigma:
        raise InputError("method.lattice", "'tied' needs a constant sigma above 0; leave this key out")
    if lattice != "auto":
        return (sigma if lattice == "tied" else 0.0), ()
    if not any(now.rho * now.sigma for now in models):
        return 0.0, ()
    if sigma and sigma * min(h, k / sigma) ** 2 >= smallest:
        return sigma, ()
    reason = "would take too many points" if sigma else "cannot follow a sigma that changes"
    return 0.0, (
        f"the paper's variance step, sigma times the log-spot step, {reason}; the steps are free, and a wider "
        "stencil keeps the fourth order; method.lattice = 'free' asks for this",
    )


def _adjustments(problem: Problem, task: Task, mesh: Mesh) -> tuple[str, ...]:
    top = float(problem.spots(mesh.x[-1:], problem.option.maturity)[0])
    used = {"variance_points": mesh.v.size, "variance_max": mesh.v[-1], "spot_max": top}
    changes = [
        f"grid.{key} is {value:.7g}, not {asked:.7g}"
        for key, value in used.items()
        if (asked := getattr(task.grid, key)) and not math.isclose(asked, value, rel_tol=1e-7)
    ]
    if not changes:
        return ()
    return (
        f"the variance step is sigma times the log-spot step, so {' and '.join(changes)}; "
        "method.lattice = 'free' keeps the grid as given",
    )
