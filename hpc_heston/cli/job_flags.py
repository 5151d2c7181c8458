"""The flags that several commands share, and the job that a file and those flags make."""

from __future__ import annotations

import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_heston.runtime.errors import InputError, naming
from hpc_heston.runtime.tables import FORMATS

if TYPE_CHECKING:
    from hpc_heston.runtime.team import Team

STUDY_FORMATS = (*FORMATS, "markdown", "latex")
STUDY_TABLES = ("errors", "rates", "prices", "answers")
set_option = click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key of the job.")
format_option = click.option(
    "--format", "style", type=click.Choice(FORMATS, case_sensitive=False), default="table", help="Of what is printed."
)


def job_tables(
    team: Team,
    path: Path,
    settings: tuple[str, ...],
    petsc_options: tuple[str, ...] = (),
    model_file: Path | None = None,
) -> dict[str, Any]:
    """The tables of a job file with the command line laid over them. Rank 0 reads it. Collective."""
    from hpc_heston.inputs.jobfile import read_tables

    def read() -> dict[str, Any]:
        tables = read_tables(path, settings)
        if model_file is not None:
            _lay_model_over(tables, model_file, settings)
        return tables

    tables = team.on_root(read)
    if petsc_options and not petsc_options[0].startswith("-"):
        raise InputError("arguments", f"'{petsc_options[0]}' is extra; give one job file, and PETSc options after --")
    if petsc_options and isinstance(method := tables.setdefault("method", {}), dict):
        method["petsc_options"] = f"{method.get('petsc_options', '')} {shlex.join(petsc_options)}".strip()
    return tables


def _lay_model_over(tables: dict[str, Any], model_file: Path, settings: tuple[str, ...]) -> None:
    """Put a fitted model and its v0 into a job's tables, but for the keys that `settings` have set."""
    from hpc_heston.inputs.jobfile import set_key
    from hpc_heston.inputs.model_file import read_model

    fit = read_model(model_file)
    fitted = {f"model.{key}": value for key, value in fit.table.items()}
    fitted |= {} if fit.v0 is None else {"output.variances": [fit.v0]}
    given = {".".join(part.strip().lower() for part in one.partition("=")[0].split(".")[:2]) for one in settings}
    for key, value in fitted.items():
        if key not in given:
            set_key(tables, key, value)


def limit_seconds(time_limit: str | None) -> float:
    from hpc_heston.inputs.duration import to_seconds

    with naming("--time-limit"):
        return math.inf if time_limit is None else to_seconds(time_limit)
