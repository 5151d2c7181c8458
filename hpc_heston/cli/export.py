"""`export`: a result for other programs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from hpc_heston.cli.viewing import (
    force_option,
    list_option,
    on_one_rank,
    range_options,
    refuse,
    table_option,
    time_option,
)
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import tell


@click.command("export")
@click.argument("file", metavar="FILE.h5", type=user_path)
@click.option("-o", "--output", metavar="FILE", type=user_path, help="A .csv or .xdmf. [default: FILE.FORMAT, here]")
@click.option("--format", "style", type=click.Choice(("csv", "xdmf"), case_sensitive=False), help="[default: csv]")
@list_option("--quantity", "NAME", "Of price, delta, gamma, vega, decay; or boundary. [default: the stored fields]")
@time_option
@range_options("the whole mesh")
@click.option("--stride", metavar="N", help="Keep every Nth node along each axis.")
@table_option
@force_option
@on_one_rank
def command(
    file: Path, output: Path | None, style: str | None, table: str | None, force: bool, **settings: Any
) -> None:
    """Write a result as CSV, or as XDMF for ParaView; or a table of a study as CSV.

    CSV has a row for each node. XDMF holds today and the snapshots, with its numbers beside it in FILE.xdmf.h5.
    """
    from hpc_heston.post.exports import FORMATS, export, export_table
    from hpc_heston.post.source import is_kind

    output = output or Path(f"{file.stem}.{style or 'csv'}")
    if style and FORMATS.get(output.suffix.lower()) != style:
        raise InputError("output", f"{output} does not match --format; end it with .{style}")
    if is_kind(file, "study"):
        from hpc_heston.studies.report import study_table

        refuse(settings, "study")
        export_table(*study_table(file, table or "errors"), output, force)
    else:
        refuse({"table": table}, "result")
        export(file, output, force=force, **{name: value for name, value in settings.items() if value is not None})
    tell(f"wrote {output}")
