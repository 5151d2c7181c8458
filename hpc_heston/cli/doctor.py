"""`doctor`: what is installed, and whether it works."""

from __future__ import annotations

import click

from hpc_heston.cli.job_flags import format_option
from hpc_heston.runtime.errors import SolveError
from hpc_heston.runtime.tables import print_table


@click.command("doctor")
@format_option
def command(style: str) -> None:
    """Check the installation.

    Prints the versions, the ranks and how HDF5 is written, then solves a small problem against the closed form, writes
    it to this folder, reads it back and removes it. Start it as you would start a job. Exits with 1 if a check fails.
    """
    from hpc_heston.runtime.team import world

    team = world()

    from hpc_heston.cluster.selfcheck import FAILED, examine

    with team.guard():
        findings = examine(team)
    team.on_root(lambda: print_table(("item", "status", "detail"), findings, style))
    if failed := [finding.item for finding in findings if finding.status == FAILED]:
        raise SolveError(f"the self-check failed ({', '.join(failed)}); do not trust this installation until it passes")
