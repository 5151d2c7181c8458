"""The trial solve of `doctor`, and the writing and reading of its result. Both are collective."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from hpc_heston.analytic import closed_form
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.results.reader import load
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import SolveError
from hpc_heston.runtime.partition import SMALLEST_BLOCK
from hpc_heston.runtime.team import Team
from hpc_heston.solver.solve import solve

_SPOTS, _VARIANCES = np.array([8.0, 10.0, 12.0]), np.array([0.0625, 0.25])
STEPS = {"adi": 192, "implicit": 64}
_ALLOWED = 2e-6  # of the strike: a few times the error of a sound installation


def solve_put(team: Team, method: str, solved: dict[str, Solution]) -> str:
    model = Heston(kappa=5, theta=0.16, sigma=0.9, rho=-0.5, rate=0.1, dividend_yield=0.02)
    option = Option(type="put", strike=10, maturity=0.25)
    rows = max(41, SMALLEST_BLOCK * team.size)  # enough to share even among a prime number of ranks
    grid = Grid(spot_points=97, variance_points=rows, time_steps=STEPS[method])
    solution = solve(
        model, option, grid, method, spots=_SPOTS, variances=_VARIANCES, error=False, progress=False, comm=team
    )
    solved[method], points = solution, (_SPOTS, _VARIANCES[:, None])
    misses = np.abs(solution.at(*points).price - closed_form(model, option, *points))
    error = np.max(team.allgather(misses.max() / option.strike))
    verdict = f"a European put is {error:.1e} of the strike from the closed form; {_ALLOWED:.0e} is allowed"
    if not error <= _ALLOWED:
        raise SolveError(verdict)
    return verdict


def _scratch() -> Path:
    """A new folder where results would go, since file systems differ in what they allow."""
    parent = os.curdir if os.access(os.curdir, os.W_OK) else None
    try:
        return Path(tempfile.mkdtemp(prefix=".doctor-", dir=parent)).resolve()
    except OSError as error:
        raise SolveError(f"no folder can be made here ({error.strerror}); run it where results are to go") from None


def round_trip(team: Team, solution: Solution) -> str:
    folder = team.on_root(_scratch)
    path = folder / "check.h5"
    try:
        solution.save(path)
        value = solution.read("value")
        seen = team.rank == 0 or path.exists()  # a node may have a disk of its own
        with team.agree():
            if seen and not np.array_equal(load(path).read("value"), value):
                raise SolveError(f"rank {team.rank} read other numbers than were written in {folder.parent}")
        readers = sum(team.allgather(seen))
    finally:
        if team.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    unseen = f"; {team.size - readers} of the ranks do not see that folder" * (readers < team.size)
    return f"a result in {folder.parent} reads back exactly{unseen}"
