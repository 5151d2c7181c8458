"""`solve`: one solve on a given grid, from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from hpc_heston.inputs.dated import years_from_today
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.output import Output
from hpc_heston.inputs.spec import require_instance
from hpc_heston.inputs.years import Time, split_times
from hpc_heston.methods import make_method
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.team import team_of
from hpc_heston.solver.checkpoint.resumable import run_keeping
from hpc_heston.solver.companions import add_errors
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import prepare, run_job


def solve(
    model: Heston,
    option: Option,
    grid: Grid | None = None,
    method: str = "adi",
    *,
    spots: ArrayLike = (),
    variances: ArrayLike = (),
    snapshots: ArrayLike | Iterable[Time] = (),
    greeks: bool = False,
    exercise_boundary: bool = False,
    error: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 600.0,
    progress: bool = True,
    comm: Any = None,
    **options: Any,
) -> Solution:
    """Solve the PDE on one grid. Collective over `comm`, which by default holds all ranks.

    The arguments from `spots` to `error` are the keys of a job file's [output], and `options` those of its [method].
    Naming the `spots` and `variances` that matter lets the mesh spend its points on them. With `error`, coarser solves
    that add a fifth to the work give every price and Greek an estimate of its error.

    With a `checkpoint` file the state is saved there every `checkpoint_seconds`, at the end, and on SIGUSR1 or SIGTERM,
    which raise `Stopped`. The same call goes on from that file. A long solve shows its `progress` on stderr.
    """
    team = team_of(comm)
    with team.guard():
        with team.agree():
            grid = Grid() if grid is None else grid
            require_instance(model=(model, Heston), option=(option, Option), grid=(grid, Grid))
            wanted: dict[str, Any] = {"spots": spots, "variances": variances, "error": error}
            wanted["snapshots"] = [years_from_today(option, "snapshots", time) for time in split_times(snapshots)]
            output = Output(
                **wanted, greeks=greeks, exercise_boundary=exercise_boundary, checkpoint_seconds=checkpoint_seconds
            )
            path = None if checkpoint is None else user_path(checkpoint, "checkpoint")
            job = Job(model, option, grid, output, make_method({**options, "name": method}))
        if path is not None:
            return run_keeping(job, path, team, progress)
        plan = prepare(job, team)
        solution = run_job(job, plan, team, progress)
        if job.output.error:
            add_errors(solution, job, plan, progress)
        return solution
