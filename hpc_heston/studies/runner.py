"""Solving the cases that are not finished."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpc_heston.results.sharing import unshared
from hpc_heston.runtime.errors import HestonError, InputError, SolveError, Stopped
from hpc_heston.runtime.tables import printable
from hpc_heston.runtime.team import ALONE, Team
from hpc_heston.solver.checkpoint.resumable import run_to_file
from hpc_heston.solver.cost import stepping_seconds
from hpc_heston.studies.case_folder import note_failure
from hpc_heston.studies.cases import Case
from hpc_heston.studies.rank_groups import Load, rounds


def run_cases(
    cases: Sequence[Case], output: Path, team: Team, progress: bool, deadline: float
) -> dict[int, HestonError]:
    """Solve and keep each of `cases`, and return the failures by index. Collective.

    If one is stopped, `Stopped` is raised once every group has saved its own.
    """
    if cases and (problem := unshared(cases[0].file(output), team)):
        raise InputError("output", f"{problem}, and each keeps its own cases; use a folder that all nodes share")
    by_index = {case.index: case for case in cases}
    timetable = team.on_root(lambda: rounds({case.index: _load(case) for case in cases}, team.size))
    failures: dict[int, HestonError] = {}
    for width, queues in timetable:
        number = team.rank // width
        with _group(team, width) as group, team.agree():
            for index in queues[number] if number < len(queues) else ():
                if failure := _attempt(by_index[index], output, group, progress, len(queues) == 1, deadline):
                    failures[index] = failure
    return {index: failure for share in team.allgather(failures) for index, failure in share.items()}


@contextmanager
def _group(team: Team, width: int) -> Iterator[Team]:
    if width in (1, team.size):
        yield ALONE if width == 1 else team
        return
    comm = team.comm.Split(team.rank // width)
    try:
        yield Team(comm)
    finally:
        comm.Free()


def _load(case: Case) -> Load:
    job = case.job
    try:
        plan = job.method.plan(job)
    except Exception:  # one rank will meet this again, and report it
        return Load((8, 8), 0.0)
    return Load((plan.v.size, plan.x.size), stepping_seconds(job, plan), job.grid.spot_ranks)


def _attempt(case: Case, output: Path, group: Team, progress: bool, bar: bool, deadline: float) -> HestonError | None:
    start, failure, name = time.monotonic(), None, printable(f"case {case.index} ({case.name})")
    if group.rank == 0:
        note_failure(case, output, None)
    try:
        with _warnings_named(name), group.guard():
            settings: dict[str, Any] = {"progress": progress and bar, "deadline": deadline, "info": {"case": case.key}}
            run_to_file(case.job, case.file(output), group, force=True, **settings)
    except Stopped as stop:
        raise Stopped(f"in {name}, {stop}") from None
    except HestonError as error:
        failure = error
    except Exception as error:  # on one rank: a larger group cannot go on after one of its ranks has left the solve
        failure = SolveError(f"{type(error).__name__}: {error}")
    if group.rank == 0:
        # After a success too: a second run that was refused meanwhile may have left a note.
        note_failure(case, output, str(failure) if failure else None)
        if progress:
            ranks = f" on {group.size} ranks" * (group.size > 1)
            outcome = "failed" if failure else f"done in {time.monotonic() - start:.1f} s{ranks}"
            sys.stderr.write(f"{name} {outcome}\n")  # in one piece, since other groups write too
            sys.stderr.flush()
    return failure


@contextmanager
def _warnings_named(name: str) -> Iterator[None]:
    show = warnings.showwarning

    def named(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        show(category(f"{name}: {message}"), category, *rest, **more)

    with warnings.catch_warnings():
        warnings.showwarning = named
        yield
