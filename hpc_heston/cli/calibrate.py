"""`calibrate`: a model from market quotes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from hpc_heston.books.reading import Reading
from hpc_heston.cli.reading import named_values, reading_flags
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.runtime.tables import FORMATS, print_text, tell

if TYPE_CHECKING:
    from hpc_heston.calibration.fit import Fit
    from hpc_heston.calibration.tables import Quotes

_MOST_LISTED = 50


@click.command("calibrate")
@click.argument("quotes", metavar="QUOTES.csv")
@click.option(
    "--model", type=click.Choice(("heston", "bates"), case_sensitive=False), default="heston", show_default=True
)
@click.option("--fix", metavar="NAME=VALUE", multiple=True, help="Hold a parameter, as kappa=2. May be repeated.")
@click.option(
    "--tol", default="1e-5", metavar="NUMBER", help="Of the PDE, for American quotes; 1e-5 of the strike by default."
)
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    default="table",
    help="A summary (table, the default), each quote's residual (csv), or the whole fit (json).",
)
@click.option(
    "-o", "--output", metavar="FILE", help="Write the model, as FILE.toml or FILE.json, for `price` and `run`."
)
@click.option("--plot", metavar="FILE", help="Draw the smiles against the quotes, as .png, .svg or .pdf.")
@click.option("--force", is_flag=True, help="Replace existing files.")
@reading_flags()
def command(
    *,
    quotes: str,
    model: str,
    fix: tuple[str, ...],
    tol: str,
    format: str,
    output: str | None,
    plot: str | None,
    force: bool,
    reading: Reading,
) -> None:
    """Fit Heston's or Bates's model to option quotes.

    The CSV or .xlsx file ('-' for standard input) is read as `price` reads a book. It also has a column market_price,
    or bid and ask, or implied_volatility, and may have a weight. No starting guess is needed. Quotes that admit an
    arbitrage or have no time value are listed and left out.

    \b
      hpc-heston calibrate chain.csv --spot 84.2 --rate 0.04 --valuation-date 2026-03-02 \\
          --column maturity=expiration -o fit.toml --plot smiles.png
      hpc-heston price book.csv --model-file fit.toml
    """
    from hpc_heston.calibration.fitting import checked_choices, fit_quotes
    from hpc_heston.calibration.tables import read_quotes
    from hpc_heston.inputs.spec import to_positive
    from hpc_heston.runtime.paths import user_path
    from hpc_heston.runtime.team import world

    team, tolerance = world(), to_positive("--tol", tol)
    _, fixed = checked_choices(model, named_values("--fix", fix, "NAME=VALUE, as kappa=2"))
    file, picture = (None if name is None else user_path(name) for name in (output, plot))

    def read() -> Quotes:
        _check_paths(user_path(quotes), file, picture, force)
        found = read_quotes("/dev/stdin" if quotes == "-" else quotes, reading)
        for note in found.notes:
            tell(f"note: {note}")
        return found

    with team.guard():
        found = team.on_root(read)
        fit = fit_quotes(found.quotes, model, fixed, unread=found.unread, tol=tolerance, team=team)
        team.on_root(lambda: _conclude(fit, found, format, file, picture, force))


def _check_paths(quotes: Path, file: Path | None, picture: Path | None, force: bool) -> None:
    from hpc_heston.calibration.fit import check_model_path
    from hpc_heston.post.figures import check_figure_path

    if file is not None:
        if file.resolve() == quotes.resolve():
            raise InputError("--output", f"{file} is the file of quotes; choose another name")
        check_model_path(file, force, "--output")
    if picture is not None:
        check_figure_path(picture, force, "--plot")


def _conclude(fit: Fit, read: Quotes, format: str, file: Path | None, picture: Path | None, force: bool) -> None:
    from hpc_heston.calibration.report import render
    from hpc_heston.runtime.team import ALONE

    for row, reason in list(fit.left_out.items())[:_MOST_LISTED]:
        tell(f"left out: {read.where[row]}: {reason}")
    if len(fit.left_out) > _MOST_LISTED:
        tell(f"left out: and {len(fit.left_out) - _MOST_LISTED:,} more; --format csv gives all")
    print_text([render(fit, read, format)])
    for doubt in fit.doubts():
        tell(f"warning: {doubt}")
    if file is not None and fit.converged:
        fit.save(file, force=force, comm=ALONE)
        tell(f"wrote {file}")
    if picture is not None:
        fit.plot(picture, force=force, comm=ALONE)
        tell(f"wrote {picture}")
    if not fit.converged:
        raise SolveError("the fit did not converge" + (f", so {file} was not written" if file else ""))
