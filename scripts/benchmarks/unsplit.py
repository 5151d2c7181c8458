"""The methods that solve each step whole, under ADI's factors (the default) and under assembled multigrid."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from measuring import MODEL, PUT, child, fastest, peak_resident, table

import hpc_heston as hh

AMERICAN = PUT.replace(exercise="american")
SKEWED, LONG = hh.Heston(0.5, 0.04, 1, -0.9, 0.02), hh.Option("put", 10, 3)
PENALTY = {"early_exercise": "penalty"}
DEFAULT, MULTIGRID = "", "-pc_type mg"


class Run(NamedTuple):
    model: hh.Heston
    option: hh.Option
    grid: tuple[int, int, int]
    method: str
    options: dict[str, Any]
    solvers: tuple[str, ...] = (DEFAULT, MULTIGRID)


RUNS = {
    "`implicit`": Run(MODEL, PUT, (257, 129, 128), "implicit", {}),
    "`implicit`, ρ = −0.9, 3 years": Run(SKEWED, LONG, (257, 129, 128), "implicit", {}),
    "`implicit`, American, `penalty`": Run(MODEL, AMERICAN, (257, 129, 32), "implicit", PENALTY),
    "`ts`, fixed steps": Run(MODEL, PUT, (257, 129, 32), "ts", {"adaptive": False}),
    # Multigrid would take minutes.
    "`compact`, American, `penalty`": Run(
        MODEL, AMERICAN, (633, 317, 64), "compact", PENALTY | {"lattice": "free"}, (DEFAULT,)
    ),
}


def unsplit() -> None:
    rows = []
    for name, run in RUNS.items():
        adi = _adi_seconds(run)
        for solver in run.solvers:
            seconds, iterations, peak = child("unsplit", "measured", name, solver)
            cells = f"{seconds:.2f}", f"{seconds / adi:.0f}", f"{iterations:.1f}", f"{peak:.0f}"
            rows.append((name, " × ".join(map(str, run.grid)), "multigrid" if solver else "default", *cells))
    table(("Method", "Grid", "Solver", "Seconds", "Over `adi`", "KSP iterations a step", "Peak bytes a point"), rows)


def _adi_seconds(run: Run) -> float:
    return fastest(lambda: hh.solve(run.model, run.option, hh.Grid(*run.grid), progress=False, error=False), 0.2)[0]


def measured(name: str, solver: str) -> tuple[float, float, float]:
    """In a child: the seconds of a solve, its iterations a step, and the growth of the resident set for each point."""
    run = RUNS[name]

    def solve(*grid: int) -> hh.Solution:
        options = run.options | {"petsc_options": solver, "progress": False, "error": False}
        return hh.solve(run.model, run.option, hh.Grid(*grid), run.method, **options)

    solve(33, 17, 4)
    libraries = peak_resident()
    seconds, solution = fastest(lambda: solve(*run.grid), 0.0, 1)
    peak = (peak_resident() - libraries) / math.prod(run.grid[:2])
    return seconds, float(solution.read("steps/ksp_iterations").mean()), peak
