"""`submit`: a solve, a study or a book through Slurm."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from hpc_heston.cli.job_flags import job_tables, set_option
from hpc_heston.cli.queued_book import checked_book, is_book, price_words, with_price_flags
from hpc_heston.cli.viewing import on_one_rank
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import print_text, render_table, tell

_COLUMNS = ("script", "tasks", "ranks", "nodes", "GB/rank", "estimate", "limit")


def _print_functions(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from hpc_heston.cluster import SLURM_FILES

        print_text([(SLURM_FILES / "functions.sh").read_text()])
        context.exit()


@with_price_flags
@click.command("submit")
@click.argument("job_file", metavar="JOB.toml|BOOK.csv", type=user_path)
@click.argument("petsc_options", metavar="[-- PETSC OPTIONS]", nargs=-1, type=click.UNPROCESSED)
@click.option("-o", "--output", metavar="FILE", type=user_path, help="[default: JOB.h5 or BOOK-priced.csv, here]")
@click.option("--profile", metavar="SITE", help="A .toml file, or baylor, local or template. [default: ask sinfo]")
@set_option
@click.option("--dry-run", is_flag=True, help="Only print the scripts and the estimate.")
@click.option("--force", is_flag=True, help="Replace an existing result file.")
@click.option(
    "--functions",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_functions,
    help="Only print run_or_requeue, a shell function for batch scripts of your own.",
)
@on_one_rank
def command(
    job_file: Path,
    petsc_options: tuple[str, ...],
    output: Path | None,
    profile: str | None,
    settings: tuple[str, ...],
    dry_run: bool,
    force: bool,
    **price_flags: Any,
) -> None:
    """Queue a job with Slurm: a study if it has a [study] table, otherwise one solve. Or queue a book, with the
    flags of `price`.

    Ranks, memory and time are estimated for each solve; --set slurm.ranks=16 and --set slurm.time=2h overrule that.
    At the time limit a job saves its state and returns to the queue.
    """
    from hpc_heston.cluster.book_job import plan_book
    from hpc_heston.cluster.submission import plan_batches, submit
    from hpc_heston.inputs.duration import clock
    from hpc_heston.inputs.jobfile import read_tables
    from hpc_heston.runtime.errors import HestonWarning, InputError
    from hpc_heston.runtime.team import ALONE

    words = price_words(price_flags)
    if is_book(job_file):
        if petsc_options:
            raise InputError("arguments", f"'{petsc_options[0]}' is extra; give one book, and its flags with no --")
        book = checked_book(job_file, price_flags)
        for note in book.notes:
            tell(f"note: {note}")
        if bad := sum(isinstance(trade, InputError) for trade in book.trades):
            warnings.warn(
                f"{bad:,} of {len(book.trades):,} rows cannot be priced; the log will say why", HestonWarning, 1
            )
        words = [str(job_file.absolute()), *words]
        work, batches = plan_book(book, words, read_tables(Path(os.devnull), settings), output, force, profile)
    elif words:
        raise InputError(words[0].partition("=")[0], "is for a book; change a job with --set")
    else:
        tables = job_tables(ALONE, job_file, settings, petsc_options)
        work, batches = plan_batches(tables, job_file, output, force, profile)
    rows = []
    for batch in batches:
        (ranks, nodes, megabytes, minutes, _), seconds = batch.estimate
        rows.append(
            [
                batch.name,
                batch.tasks,
                ranks,
                nodes,
                round(megabytes / 1024, 2),
                clock(max(seconds, 1)),
                clock(60 * minutes),
            ]
        )
        if seconds > 60 * minutes * (work.profile.requeues + 1):
            advice = "raise slurm.requeues, or submit it again when it stops"
            warnings.warn(f"{batch.name} may outlast its {work.profile.requeues} requeues; {advice}", HestonWarning, 1)
    if dry_run:
        print_text(["\n".join(batch.script for batch in batches)])
        print(render_table(_COLUMNS, rows, "table"), end="", file=sys.stderr)
        return
    numbers = submit(work, batches)
    print_text([render_table(("job", *_COLUMNS), ([n, *row] for n, row in zip(numbers, rows, strict=True)), "table")])
    tell(f"the result will be {work.output}, and the log {work.log(numbers[-1])}")
