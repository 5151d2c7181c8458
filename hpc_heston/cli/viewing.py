"""What `show`, `plot`, `diff` and `export` share: their flags, and working on one rank only."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from hpc_heston.cli.job_flags import STUDY_TABLES
from hpc_heston.runtime.errors import InputError

Command = Callable[..., None]


def _items(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return [item for value in values for item in value.replace(",", " ").split() or [value]] or None


def list_option(name: str, metavar: str, text: str) -> Callable[[Command], Command]:
    return click.option(name, multiple=True, callback=_items, metavar=f"{metavar},...", help=text)


def point_options(function: Command) -> Command:
    function = list_option("--v0", "V", "Variances. [default: the job's]")(function)
    return list_option("--spot", "S", "Spots. [default: the job's]")(function)


def range_options(default: str) -> Callable[[Command], Command]:
    def add(function: Command) -> Command:
        for axis in ("variance", "spot"):
            option = click.option(f"--{axis}-range", nargs=2, metavar="LOW HIGH", help=f"[default: {default}]")
            function = option(function)
        return function

    return add


time_option = click.option(
    "--time", metavar="TIME", help="Use the snapshot at these years, or at a tenor as 1M. [default: today]"
)
quantity_option = click.option("--quantity", metavar="NAME", help="price (the default), delta, gamma, vega or decay.")
force_option = click.option("--force", is_flag=True, help="Replace an existing file.")
table_option = click.option(
    "--table",
    type=click.Choice(STUDY_TABLES, case_sensitive=False),
    help="Of a study: which table. [default: errors; as text, all]",
)


def refuse(settings: dict[str, Any], kind: str) -> None:
    """Refuse those of `settings` that were given."""
    for name, value in settings.items():
        if value is not None:
            raise InputError(name, f"does not apply to a {kind}; leave it out")


def on_one_rank(function: Command) -> Command:
    """Under a launcher, rank 0 does the work and all share its fate. Errors name flags, not Python's arguments."""

    @wraps(function)
    def command(**given: Any) -> None:
        from hpc_heston.runtime.launcher import launch
        from hpc_heston.runtime.team import has_petsc, world

        def work() -> None:
            try:
                function(**given)
            except InputError as error:
                flags = {one.name: one.opts[-1] for one in parameters if isinstance(one, click.Option)}
                raise InputError(flags.get(error.field, error.field), error.problem) from None

        parameters = click.get_current_context().command.params
        if (started := launch()) and not has_petsc():  # the ranks cannot talk, and need not
            if started.rank == 0:
                work()
            return
        team = world()
        with team.guard():
            team.on_root(work)

    return command
