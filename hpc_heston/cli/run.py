"""`run`: one solve, from a job file to a table and a result file."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_heston.cli.job_flags import format_option, job_tables, limit_seconds, set_option
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import tell

if TYPE_CHECKING:
    from hpc_heston.results.solution import Solution


def print_prices(solution: Solution, spots: Any, variances: Any, style: str, speak: bool = True) -> None:
    """Prices at every pair of `spots` and `variances`; by default at the strike and the long-run variance."""
    import numpy as np

    from hpc_heston.inputs.model import coefficients, parameter_at
    from hpc_heston.results.price_table import print_quotes

    now, nodes = coefficients(solution.model, 0.0), solution.spot
    if not len(spots):
        spots = [np.clip(solution.option.strike or nodes[nodes.size // 2], nodes[0], nodes[-1])]
    if not len(variances):
        theta = parameter_at(solution.model, "theta", 0.0)
        variances = [np.clip(theta if now.inflow else 0.04, *solution.variance[[0, -1]])]
    spots, variances = (axis.ravel() for axis in np.meshgrid(spots, variances))
    quote = solution.at(spots, variances)
    if speak:
        print_quotes(spots, variances, quote, style)
        if reason := solution.info.get("no_error"):
            tell(f"the error is not estimated: {reason}")


@click.command("run")
@click.argument("job_file", metavar="JOB.toml", type=user_path)
@click.argument("petsc_options", metavar="[-- PETSC OPTIONS]", nargs=-1, type=click.UNPROCESSED)
@click.option("-o", "--output", metavar="FILE.h5", type=user_path, help="The result file. [default: JOB.h5, here]")
@set_option
@click.option("--model-file", metavar="FILE", type=user_path, help="The model and v0, from `calibrate` or from a job.")
@format_option
@click.option("--force", is_flag=True, help="Solve again, and replace an existing result file.")
@click.option("--time-limit", metavar="TIME", help="Stop with a checkpoint within this time, as 30m or 1:30:00.")
def command(
    job_file: Path,
    petsc_options: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    model_file: Path | None,
    style: str,
    force: bool,
    time_limit: str | None,
) -> None:
    """Solve one job: print its prices with their errors, and write its fields to HDF5.

    The state is saved to FILE.h5.checkpoint now and then. On SIGUSR1 or SIGTERM, and before a time limit, the run saves
    and exits with code 75. The same command goes on from there, on any number of ranks. Once the result exists,
    it prints that.
    """
    from hpc_heston.runtime.signals import listening

    started = time.time()
    with listening():  # from the first moment, since SIGUSR1 would otherwise kill a run that is still starting
        from hpc_heston.runtime.team import world

        team = world()
        tables = job_tables(team, job_file, settings, petsc_options, model_file)

        from hpc_heston.inputs.output import default_output
        from hpc_heston.solver.checkpoint.finished import finished_result, stamp
        from hpc_heston.solver.checkpoint.resumable import run_to_file
        from hpc_heston.solver.job import Job

        job = Job.from_tables(tables)
        path = output or default_output(job.output, job_file)
        deadline = started + limit_seconds(time_limit)

        def report(solution: Solution) -> None:
            print_prices(solution, job.output.spots, job.output.variances, style, team.rank == 0)

        def report_finished() -> bool:
            if (solution := finished_result(job, path)) is not None:
                tell(f"{path} already holds the result of this job; --force solves it again")
                report(solution)
            return solution is not None

        with team.guard():
            if not force and team.on_root(report_finished):
                return
        run_to_file(job, path, team, force=force, deadline=deadline, info=stamp(job), report=report)
    if team.rank == 0:
        tell(f"wrote {path}")
