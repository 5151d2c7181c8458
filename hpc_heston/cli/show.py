"""`show`: what a file holds."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from hpc_heston.cli.job_flags import STUDY_FORMATS
from hpc_heston.cli.viewing import on_one_rank, point_options, refuse, table_option, time_option
from hpc_heston.runtime.paths import user_path


@click.command("show")
@click.argument("file", metavar="FILE.h5", type=user_path)
@point_options
@time_option
@click.option(
    "--format",
    type=click.Choice(STUDY_FORMATS, case_sensitive=False),
    default="table",
    help="Of what is printed. The last two are for studies.",
)
@table_option
@on_one_rank
def command(file: Path, format: str, table: str | None, **settings: Any) -> None:
    """Print what was run, and its prices at any points; or the tables of a study.

    The table has a row for each spot at each variance. Numbers have the digits that their errors support. As CSV or
    JSON, only the table is printed, with every digit.

    \b
      hpc-heston show put.h5 --spot 9.5,10.5 --v0 0.04
    """
    from hpc_heston.post.source import is_kind
    from hpc_heston.post.summary import show

    if is_kind(file, "study"):
        from hpc_heston.studies.report import show_study

        refuse(settings, "study")
        show_study(file, format, table)
    else:
        refuse({"table": table}, "result")
        show(file, format=format, **settings)
