"""From the tables of a job file to batch scripts, and from those to the queue."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hpc_heston.cluster.commands import call, sbatch
from hpc_heston.cluster.profile import load_profile
from hpc_heston.cluster.script import MARK, Work, array_script, collector_script, run_script
from hpc_heston.cluster.sizing import Estimate, Request, chore, estimate
from hpc_heston.inputs.jobfile import with_whole_paths
from hpc_heston.inputs.output import default_output
from hpc_heston.results.whole_files import check_writable, hidden, whole_file
from hpc_heston.runtime.errors import HestonError, InputError
from hpc_heston.solver.checkpoint.resumable import check_resumable
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import checked_plan
from hpc_heston.studies.case_folder import state
from hpc_heston.studies.cases import Design, as_begun, design
from hpc_heston.studies.driver import check_study
from hpc_heston.studies.references import reference_kind
from hpc_heston.studies.settings import Settings
from hpc_heston.studies.truth import truth_seconds

_LONGEST_ARRAY = 1000  # what Slurm allows by default
# Comparing one point of a case with its reference, which may be the closed form.
_COLLECT_SECONDS_PER_POINT = 5e-6
_COLLECT_MB = 640


class Batch(NamedTuple):
    """One call of sbatch. The estimate is that of its longest task. A `collector` waits for all before it."""

    name: str
    script: str
    estimate: Estimate
    tasks: int = 1
    collector: bool = False


def plan_batches(
    tables: Mapping[str, Any], job_file: Path, output: Path | None, force: bool, profile_name: str | None
) -> tuple[Work, list[Batch]]:
    """Check all that can be checked on the login node, and make the scripts. Nothing is written."""
    folder = job_file.parent
    job_tables = {name: table for name, table in tables.items() if name != "slurm"}
    planned = design(job_tables, folder) if "study" in tables else None
    job = planned.cases[0].job if planned else Job.from_tables(job_tables)
    output = output or default_output(job.output, job_file)
    profile = load_profile(tables.get("slurm", {}), profile_name, folder)
    if planned is None:
        check_writable(output, force)
        check_resumable(job, output)
        work, sized = Work(job_tables, output, force, profile), estimate(job, checked_plan(job), profile)
        return work, [Batch("run", run_script(work, sized.request), sized)]

    check_study(planned, output, force)
    study = with_whole_paths(tables["study"], folder, _is_reference_file)  # the script's copy of the job lies elsewhere
    work = Work(job_tables | {"study": study}, output, force, profile)
    return work, _study_batches(as_begun(planned, output), work)


def _study_batches(planned: Design, work: Work) -> list[Batch]:
    """An array for each size of the cases that are not finished, and then the collector."""
    output, profile = work.output, work.profile
    groups: dict[Request, dict[int, Estimate]] = {}
    points, refusals = 0, []
    for case in planned.cases:
        try:
            plan = checked_plan(case.job)
        except InputError as error:  # its task will fail at once, and leave the reason for the study's table
            refusals.append(error)
            sized = chore(profile, 1, 1)
        else:
            points += plan.x.size * plan.v.size
            try:
                sized = estimate(case.job, plan, profile)
            except InputError as error:
                raise InputError(error.field, f"{error.problem} (in {case.name})") from None
        if state(case, output).status != "ok":
            groups.setdefault(sized.request, {})[case.index] = sized
    if len(refusals) == len(planned.cases):
        raise refusals[0]
    batches: list[Batch] = []
    for request, members in sorted(groups.items()):
        for start in range(0, len(members), _LONGEST_ARRAY):
            cases = list(members)[start : start + _LONGEST_ARRAY]
            longest = max(members[index] for index in cases)
            batches.append(Batch(f"cases-{len(batches) + 1}", array_script(work, request, cases), longest, len(cases)))
    american = [series for series in planned.series if reference_kind(series) == "integral-equation"]
    seconds = points * _COLLECT_SECONDS_PER_POINT + truth_seconds(american)
    sized = chore(profile, seconds * profile.slowness, _COLLECT_MB)
    return [*batches, Batch("collect", collector_script(work, sized.request), sized, collector=True)]


def _is_reference_file(key: str, text: str) -> bool:
    return key.endswith(".reference") and "/" in Settings(reference=text).reference


def submit(work: Work, batches: list[Batch]) -> list[str]:
    """Write the scripts and queue them, all or none. Returns the job numbers."""
    folder = work.folder()
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        problem = f"{folder} cannot be made here ({error.strerror}); submit from a folder that you can write to"
        raise InputError("folder", problem) from None
    numbers: list[str] = []
    mark = hidden(work.output.absolute(), f"{secrets.token_hex(4)}.queued")
    try:
        with whole_file(mark, True):
            pass
        for batch in batches:
            path = folder / f"{batch.name}.sbatch"
            with whole_file(path, True) as file:
                file.write(batch.script.encode())
            numbers.append(sbatch(path, numbers if batch.collector else [], {MARK: str(mark)}))
    except (HestonError, KeyboardInterrupt):
        mark.unlink(missing_ok=True)
        if numbers:
            with suppress(HestonError):
                call("scancel", *numbers)
        raise
    return numbers
