"""Running a job so that it can be stopped or killed at any moment and taken up again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from hpc_heston.discrete.plan import Plan
from hpc_heston.results import checkpoint_file
from hpc_heston.results.field_writer import rehearse
from hpc_heston.results.rescue import save_or_rescue
from hpc_heston.results.sharing import unshared
from hpc_heston.results.solution import Solution
from hpc_heston.results.whole_files import check_writable, clear_partials
from hpc_heston.runtime import signals
from hpc_heston.runtime.team import Team
from hpc_heston.solver.checkpoint import identity
from hpc_heston.solver.checkpoint.companions import WORTH_SAVING_SECONDS, add_errors_resumably, discard_companions
from hpc_heston.solver.checkpoint.lock import Lock, locked
from hpc_heston.solver.checkpoint.saver import Saver
from hpc_heston.solver.companions import add_errors
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import prepare, run_job


def checkpoint_of(result: Path) -> Path:
    return result.with_name(f"{result.name}.checkpoint")


def run_to_file(
    job: Job,
    path: Path,
    team: Team,
    *,
    force: bool = False,
    progress: bool = True,
    deadline: float = math.inf,
    info: Mapping[str, Any] | None = None,
    report: Callable[[Solution], None] | None = None,
) -> Solution:
    """Solve `job` and write the result to `path`, going on from the checkpoint beside it if there is one. Collective.

    Raises `Stopped` after a signal, or before `deadline` (on the clock of `time.time`) or that of the environment.
    `info` is added to the result's attributes. `report` sees the solution even if it cannot be written.
    """
    team.on_root(lambda: check_writable(path, force))
    checkpoint = checkpoint_of(path)
    with _claimed(checkpoint, team) as lock:
        team.on_root(lambda: clear_partials(path))
        job, plan, earlier = _take_up(job, checkpoint, team)
        size = 8 * plan.x.size * plan.v.size * (1 + 4 * job.output.greeks + len(job.output.snapshots))
        team.on_root(lambda: check_writable(path, force, size))
        _check_route(path, team, "output")
        solution = _run(job, plan, team, progress, lock, earlier, deadline, to_the_end=False)
        solution.info.update(info or {})
        try:
            save_or_rescue(solution, path, team, force)
            team.on_root(lambda: _discard(lock))
        finally:
            if report is not None:
                report(solution)
    return solution


def run_keeping(job: Job, checkpoint: Path, team: Team, progress: bool) -> Solution:
    """Solve `job` for a caller who may never save the result: the finished state stays in `checkpoint`. Collective."""
    with _claimed(checkpoint, team) as lock:
        _check_route(checkpoint, team, "checkpoint")
        job, plan, earlier = _take_up(job, checkpoint, team)
        return _run(job, plan, team, progress, lock, earlier, math.inf, to_the_end=True)


def check_resumable(job: Job, result: Path) -> None:
    """Refuse now if the checkpoint of `result` is unreadable or another job's. For one rank."""
    if (checkpoint := checkpoint_of(result)).exists():
        with _refusing_others(checkpoint):
            identity.recorded_job(job, checkpoint_file.read(checkpoint).header)


@contextmanager
def _claimed(checkpoint: Path, team: Team) -> Iterator[Lock]:
    with signals.listening():
        team.on_root(lambda: check_writable(checkpoint, True, field="checkpoint"))
        with locked(checkpoint, team) as lock:
            team.on_root(lambda: clear_partials(checkpoint))
            yield lock


def _check_route(path: Path, team: Team, field: str) -> None:
    rehearse(path, team, field)
    # It is no refusal, since a batch script may write to a node's own disk on purpose and copy the result from there.
    if problem := unshared(path, team):
        team.warn(f"{field}: {problem}; the files will be on that node alone, and a run elsewhere cannot resume")


def _take_up(job: Job, checkpoint: Path, team: Team) -> tuple[Job, Plan, checkpoint_file.Record | None]:
    earlier = team.on_root(lambda: checkpoint_file.read(checkpoint) if checkpoint.exists() else None)
    if earlier is None:
        return job, prepare(job, team), None

    def revise(job: Job, plan: Plan) -> Plan:
        with _refusing_others(checkpoint):
            return identity.recorded_plan(job, plan, *earlier)

    with team.agree(), _refusing_others(checkpoint):
        job = identity.recorded_job(job, earlier.header)
    return job, prepare(job, team, partial(revise, job)), earlier


@contextmanager
def _refusing_others(checkpoint: Path) -> Iterator[None]:
    try:
        yield
    except identity.Mismatch as error:
        raise checkpoint_file.refusal(checkpoint, f"is from a different job ({error})") from None


def _run(
    job: Job,
    plan: Plan,
    team: Team,
    progress: bool,
    lock: Lock,
    earlier: checkpoint_file.Record | None,
    deadline: float,
    to_the_end: bool,
) -> Solution:
    with team.agree():
        deadline = min(deadline, signals.deadline())
        record = checkpoint_file.Record(*identity.record(job, plan))
    if earlier is not None:  # the defaults that were adopted are still not the user's choice
        record.header["defaulted"] = sorted({*record.header["defaulted"], *earlier.header["defaulted"]})
    keep_after = 0.0 if to_the_end else WORTH_SAVING_SECONDS if job.output.error else math.inf
    saver = Saver(lock, record, earlier, job.output.checkpoint_seconds, deadline, keep_after)
    solution = run_job(job, plan, team, progress, saver)
    if earlier is not None:
        solution.info["timings"]["stepping"] += saver.earlier_seconds
        solution.info["resumed_at_step"] = earlier.header["step"]
    if job.output.error and saver.seconds >= WORTH_SAVING_SECONDS and saver.holds(plan.schedule.sizes.size):
        add_errors_resumably(solution, job, plan, progress, lock, deadline)
    elif job.output.error:
        add_errors(solution, job, plan, progress)
    team.on_root(lambda: discard_companions(lock))
    return solution


def _discard(lock: Lock) -> None:
    with suppress(OSError):
        if not lock.rival():
            lock.path.resolve().unlink()
