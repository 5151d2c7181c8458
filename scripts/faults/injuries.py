"""The faults. Each is done once to a running job."""

from __future__ import annotations

import os
import resource
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from process_support import family, send

PATIENCE = 1.5  # seconds, for which the job is told to bear with a frozen rank
BALLAST = "ballast"


class Target(NamedTuple):
    launcher: int  # the rank itself, if there is no launcher
    rank: int  # one, chosen at random
    folder: Path  # of the output, on a small disk of its own


class Fault(NamedTuple):
    name: str
    inflict: Callable[[Target], None]
    explained: bool = False  # the job must account for a failure in one message, with no traceback
    harmless: bool = False  # the job must finish
    needs_partner: bool = False


def _starve_of_time(target: Target) -> None:
    """A tenth of the processor, for longer than the job's patience."""
    for _ in range(round(1.5 * PATIENCE / 0.5)):
        send([target.rank], signal.SIGSTOP)
        time.sleep(0.45)
        send([target.rank], signal.SIGCONT)
        time.sleep(0.05)


def _starve_of_memory(target: Target) -> None:
    with suppress(OSError):
        held = int(Path(f"/proc/{target.rank}/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.prlimit(target.rank, resource.RLIMIT_AS, (held, held))


def _fill_disk(target: Target) -> None:
    with suppress(OSError), open(target.folder.parent / BALLAST, "wb", buffering=0) as file:
        while True:
            file.write(bytes(2**16))


FAULTS = (
    Fault("kill rank", lambda target: send([target.rank], signal.SIGKILL)),
    Fault("kill job", lambda target: send(family(target.launcher), signal.SIGKILL)),
    Fault("freeze rank", lambda target: send([target.rank], signal.SIGSTOP), explained=True, needs_partner=True),
    Fault("SIGUSR1", lambda target: send([target.rank], signal.SIGUSR1), explained=True),
    Fault("SIGTERM", lambda target: send([target.rank], signal.SIGTERM), explained=True),
    Fault("starve time", _starve_of_time, harmless=True),
    Fault("starve memory", _starve_of_memory),
    Fault("fill disk", _fill_disk, explained=True),
    Fault("remove folder", lambda target: shutil.rmtree(target.folder, ignore_errors=True), explained=True),
)
