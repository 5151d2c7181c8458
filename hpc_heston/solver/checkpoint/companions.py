"""Checkpoints for the companions of a long solve. Each has its own, beside that of the solve and under its lock."""

from __future__ import annotations

import copy
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.results import checkpoint_file
from hpc_heston.results.checkpoint_file import Record
from hpc_heston.results.solution import Solution
from hpc_heston.results.whole_files import clear_partials, hidden
from hpc_heston.runtime.errors import InputError, Stopped
from hpc_heston.runtime.team import Team
from hpc_heston.solver.checkpoint import identity
from hpc_heston.solver.checkpoint.lock import Lock
from hpc_heston.solver.checkpoint.saver import Saver
from hpc_heston.solver.companions import NAMES, Companion, add_errors
from hpc_heston.solver.job import Job

# The companions of a quicker solve end within the time that a stop is allowed, so they are left to finish.
WORTH_SAVING_SECONDS = 2.0


def add_errors_resumably(solution: Solution, job: Job, plan: Plan, progress: bool, lock: Lock, deadline: float) -> None:
    """As `add_errors`, but stop on a signal or before `deadline`. `lock.path` holds the finished solve. Collective."""

    def attendant(name: str, companion: Companion, team: Team) -> Saver:
        own = copy.copy(lock)
        own.path = _path(lock, name)
        record = Record(*identity.record(job, companion.plan))
        earlier = team.on_root(lambda: _earlier(own.path, record))
        return Saver(own, record, earlier, job.output.checkpoint_seconds, deadline, keep_after=0.0)

    try:
        add_errors(solution, job, plan, progress, attendant)
    except Stopped as stop:
        reason = str(stop).partition(",")[0]
        raise Stopped(
            f"{reason}, while estimating the error; {lock.path} holds the finished solve, so run the same command "
            "again to go on"
        ) from None


def discard_companions(lock: Lock) -> None:
    """For rank 0."""
    for name in () if lock.rival() else NAMES:
        with suppress(OSError):
            _path(lock, name).unlink()


def _path(lock: Lock, name: str) -> Path:
    return hidden(lock.path.resolve(), name)


def _earlier(path: Path, record: Record) -> Record | None:
    """What `path` holds, if it is a state of the very solve of `record`. Anything else is cheap to replace."""
    clear_partials(path)
    try:
        earlier = checkpoint_file.read(path)
    except InputError:
        return None
    same = all(earlier.header.get(key) == record.header[key] for key in ("job", "legs"))
    same &= all(np.array_equal(earlier.arrays.get(name, ()), array) for name, array in record.arrays.items())
    return earlier if same else None
