"""The command line. Commands import the numerical modules when they run, so that `--help` answers at once."""

from __future__ import annotations

import gc
import importlib
import os
import signal
import sys
import time
import warnings
from typing import Any, NoReturn

import click

from hpc_heston._version import __version__
from hpc_heston.runtime import freezes
from hpc_heston.runtime.errors import HestonError, Stopped
from hpc_heston.runtime.tables import printable

# Each lives in the module of its name, as `command`.
COMMANDS = ("run", "price", "calibrate", "study", "submit", "show", "plot", "diff", "export", "example", "doctor")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"hpc_heston.cli.{cmd_name}").command if cmd_name in COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="hpc-heston")
def _group() -> None:
    """Option prices under the Heston model. Every command works with or without mpiexec."""


def _say(line: str) -> None:
    """In one write, since a launcher interleaves whatever pieces reach it from the ranks."""
    if sys.stderr is not None:
        sys.stderr.write(f"{line}\n")
        sys.stderr.flush()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _fail(message: str, code: int) -> NoReturn:
    """Leave with one message, although every rank has the same error."""
    from hpc_heston.runtime.launcher import launch
    from hpc_heston.runtime.team import world

    started = launch()
    try:
        team = world()
    except HestonError:
        team = None
    # Where the ranks did not find each other and only know their numbers, rank 0 may have noticed nothing.
    speaker = started is None or started.rank == 0 or (team is None and not started.exact and started.rank == 1)
    if speaker:
        _say(message)
    # A launcher kills all ranks when the first one fails, so none may leave before the message is out.
    # Nor may that kill change the exit code, by which a batch script tells a stop from a failure.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if team is not None:
        team.allgather(None)
    elif not speaker:
        time.sleep(3)
    sys.exit(code)


def main() -> NoReturn:
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(threads, "1")
    gc.set_threshold(100_000)  # importing makes many objects and no garbage
    warnings.showwarning = _show_warning
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # it asks a solve to stop, and must not kill one that has just ended
    try:
        freezes.watch()
        sys.exit(_group.main(prog_name="hpc-heston", standalone_mode=False) or 0)
    except HestonError as error:
        _fail(f"{'stopped' if isinstance(error, Stopped) else 'error'}: {printable(str(error))}", error.exit_code)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "hpc-heston"
        text = error.format_message()
        _fail(text if text.startswith("Usage:") else f"error: {text} See '{path} --help'.", 2)
    except MemoryError:
        from hpc_heston.runtime.team import OUT_OF_MEMORY, world

        if world().size > 1:
            world().abort(OUT_OF_MEMORY)
        _fail(OUT_OF_MEMORY, 1)
    except click.Abort:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
