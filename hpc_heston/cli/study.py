"""`study`: refinement ladders and sweeps, from a job file to tables and a study file."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hpc_heston.cli.job_flags import STUDY_FORMATS, STUDY_TABLES, job_tables, limit_seconds, set_option
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import print_text, tell

if TYPE_CHECKING:
    from hpc_heston.studies.study import Study


@click.command("study")
@click.argument("job_file", metavar="JOB.toml", type=user_path)
@click.argument("petsc_options", metavar="[-- PETSC OPTIONS]", nargs=-1, type=click.UNPROCESSED)
@click.option("-o", "--output", metavar="FILE.h5", type=user_path, help="The study file. [default: JOB.h5, here]")
@set_option
@click.option(
    "--format",
    "style",
    type=click.Choice(STUDY_FORMATS, case_sensitive=False),
    default="table",
    help="Of what is printed.",
)
@click.option(
    "--table",
    "which",
    type=click.Choice(STUDY_TABLES, case_sensitive=False),
    help="Print only this one. [default: all as text, otherwise errors]",
)
@click.option("--list", "listing", is_flag=True, help="Only list the cases, and whether each is finished.")
@click.option("--case", type=int, metavar="N", help="Only solve case N, counted from 0.")
@click.option("--collect", is_flag=True, help="Only compare the cases that are finished.")
@click.option("--force", is_flag=True, help="Replace a file that is not this study's.")
@click.option("--time-limit", metavar="TIME", help="Stop with checkpoints within this time, as 30m or 1:30:00.")
def command(
    job_file: Path,
    petsc_options: tuple[str, ...],
    output: Path | None,
    *,
    settings: tuple[str, ...],
    style: str,
    which: str | None,
    listing: bool,
    case: int | None,
    collect: bool,
    force: bool,
    time_limit: str | None,
) -> None:
    """Run a convergence study or a sweep: errors, orders, and best prices with error bars.

    Cases are kept in the folder FILE.cases, so the same command goes on where it stopped. `plot FILE.h5` draws them.
    """
    from hpc_heston.runtime.errors import InputError
    from hpc_heston.runtime.signals import listening

    if listing + collect + (case is not None) > 1:
        raise InputError("--list, --case, --collect", "exclude each other; give one")
    started = time.time()
    with listening():  # from the first moment, since SIGUSR1 would otherwise kill a study that is still starting
        from hpc_heston.runtime.team import world

        team = world()
        tables = job_tables(team, job_file, settings, petsc_options)

        from hpc_heston.inputs.output import default_output
        from hpc_heston.studies.cases import design
        from hpc_heston.studies.driver import run_case, run_study
        from hpc_heston.studies.listing import render_cases

        with team.agree():
            planned = design(tables, job_file.parent)
        path = output or default_output(planned.cases[0].job.output, job_file)
        deadline = started + limit_seconds(time_limit)
        if listing:
            team.on_root(lambda: print_text([render_cases(planned, path, style)]))
        elif case is not None:
            run_case(planned, path, case, team, deadline)
        else:
            study = run_study(planned, path, team, force, solve=not collect, deadline=deadline)
            team.on_root(lambda: _report(study, path, style, which))


def _report(study: Study, path: Path, style: str, which: str | None) -> None:
    from hpc_heston.runtime.errors import SolveError
    from hpc_heston.studies.report import show_study

    show_study(study, style, which)
    tell(f"wrote {path}")
    if lacking := sum(bool(row["note"]) for row in study.rows):
        raise SolveError(
            f"{lacking} of {len(study.rows)} levels lack a result or figures, as the warnings say; "
            "finished cases are kept for the next run"
        )
