"""`plot`: a picture of result files or of a study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from hpc_heston.cli.viewing import (
    force_option,
    on_one_rank,
    point_options,
    quantity_option,
    range_options,
    refuse,
    time_option,
)
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import tell


@click.command("plot")
@click.argument("files", metavar="FILE.h5...", type=user_path, nargs=-1, required=True)
@click.option("--kind", metavar="KIND", help="One of those above.")
@click.option(
    "-o", "--output", metavar="FILE", type=user_path, help="A .png, .svg or .pdf. [default: FILE-KIND.png, here]"
)
@quantity_option
@time_option
@point_options
@range_options("the region of interest")
@click.option("--title", help="Shown as typed; '' for none.")
@force_option
@on_one_rank
def command(files: tuple[Path, ...], kind: str | None, output: Path | None, **settings: Any) -> None:
    """Draw results or a study as PNG, SVG or PDF.

    \b
    Kinds for results:
      surface   the price or a Greek, as a surface and as contours (the default for one file)
      slices    against the spot at each --v0, and against the variance at each --spot
      greeks    contours of delta, gamma, vega and decay
      boundary  the early-exercise boundary, today and at the snapshots
      error     the result less the closed form, or less a second file (the default for two)
      scaling   time and efficiency against the number of ranks (the default for more)

    \b
    Kinds for a study: convergence (the default), work (error against seconds), error, rate.
    """
    from hpc_heston.post.plots import default_kind, plot
    from hpc_heston.post.source import is_kind

    study = len(files) == 1 and is_kind(files[0], "study")
    kind = (kind or ("convergence" if study else default_kind(files))).strip().lower()
    output = output or Path(f"{files[0].stem}-{kind}.png")
    if study:
        _plot_study(files[0], kind, output, **settings)
    else:
        plot(*files, kind=kind, output=output, **settings)
    tell(f"wrote {output}")


def _plot_study(file: Path, kind: str, output: Path, title: str | None, force: bool, **others: Any) -> None:
    from hpc_heston.post.figures import check_figure_path, save_figure
    from hpc_heston.studies.plots import plot_study

    refuse(others, "study")
    check_figure_path(output, force)
    save_figure(plot_study(file, kind, title), output, force)
