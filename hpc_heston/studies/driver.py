"""A study from end to end."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.output import default_output
from hpc_heston.results.study_file import Row, write_study
from hpc_heston.results.whole_files import check_writable
from hpc_heston.runtime.errors import HestonError, InputError
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.signals import listening
from hpc_heston.runtime.team import Team, team_of
from hpc_heston.runtime.versions import versions
from hpc_heston.studies.case_folder import State, make_folder, state
from hpc_heston.studies.cases import Design, as_begun, design
from hpc_heston.studies.collect import collect
from hpc_heston.studies.keys import to_json
from hpc_heston.studies.references import check_region, reference_kind
from hpc_heston.studies.report import cautions
from hpc_heston.studies.runner import run_cases
from hpc_heston.studies.study import Study


def study(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    progress: bool = True,
    comm: Any = None,
) -> Study:
    """Carry out the study of a job file, or of its tables as a dictionary. Collective over `comm`.

    Cases are kept beside the study file `output`, and those that are there already are not solved again. A case that
    fails gives a warning and a row whose status is "failed". `force` lets the file of a different study be replaced.
    SIGUSR1 and SIGTERM raise `Stopped` after a checkpoint, from which the same call goes on.

    By default `output` is the job's `output.file`, or else its name with .h5, or study.h5 for a dictionary.
    """
    team = team_of(comm)
    with listening(), team.guard():
        with team.agree():
            if not isinstance(job, str | os.PathLike | Mapping):
                raise InputError("job", "must be the name of a job file, or a dictionary of its tables")
            if not isinstance(output, str | os.PathLike | None):
                raise InputError("output", "must be the name of the study file")
        file = user_path("study.toml" if isinstance(job, Mapping) else job, "job")
        tables = job if isinstance(job, Mapping) else team.on_root(lambda: read_tables(file))
        with team.agree():
            planned = design(tables, file.parent)
        path = user_path(output, "output") if output else default_output(planned.cases[0].job.output, file)
        return run_study(planned, path, team, force, progress)


def check_study(planned: Design, output: Path, force: bool) -> None:
    """Refuse now what could not be compared or written in the end. The same study may replace its own file."""
    with suppress(InputError):
        force = force or (output.is_file() and _is_same(planned, Study(output).info["digest"]))
    check_writable(output, force)
    for series in planned.series:
        if isinstance(series.reference, Path) and series.reference.resolve() == output.resolve():
            raise InputError("output", f"{output} is the study's reference; choose another name")
        reference_kind(series)
        check_region(series)


def _is_same(planned: Design, digest: str) -> bool:
    if digest == planned.digest():
        return True
    earlier = planned.as_first_released()
    return earlier is not None and digest == earlier.digest()


def _taken_up(planned: Design, output: Path, team: Team) -> Design:
    """`as_begun`, decided by rank 0. A design may hold functions, which cannot be sent to the others."""
    if team.on_root(lambda: as_begun(planned, output) is planned):
        return planned
    return planned.as_first_released() or planned


def run_study(
    planned: Design,
    output: Path,
    team: Team,
    force: bool = False,
    progress: bool = True,
    solve: bool = True,
    deadline: float = math.inf,
) -> Study:
    """Solve what is not finished, unless told not to, then compare what is and write the study file. Collective."""
    team.on_root(lambda: check_study(planned, output, force))
    planned = _taken_up(planned, output, team)
    states = team.on_root(lambda: {case.index: state(case, output) for case in planned.cases})
    waiting = [case for case in planned.cases if states[case.index].status != "ok"]
    if progress and team.rank == 0 and len(waiting) < len(states):
        print(f"{len(states) - len(waiting)} of {len(states)} cases were finished already", file=sys.stderr, flush=True)
    if solve and waiting:
        team.on_root(lambda: make_folder(output))
        failures = run_cases(waiting, output, team, progress, deadline)
        if len(failures) == len(states):
            raise failures[0]
        for case in waiting:
            states[case.index] = State("failed", str(failures[case.index])) if case.index in failures else State("ok")
    if all(found.status == "missing" for found in states.values()):
        raise HestonError(f"no case of {output} is finished, so there is nothing to collect; run the study first")
    findings = collect(planned, output, states, team)
    about = {"job": planned.tables, "versions": versions(), "digest": planned.digest()}

    def write() -> Study:
        assert findings is not None
        check_study(planned, output, force)
        if not force and output.exists() and _finished(Study(output).rows) > _finished(findings.levels):
            raise InputError("output", f"{output} has levels whose cases are gone; solve them again, or use --force")
        write_study(output, findings, {name: to_json(value) for name, value in about.items()})
        return Study(output)

    finished = team.on_root(write)
    for warning in cautions(finished):
        team.warn(warning)
    return finished


def _finished(rows: list[Row]) -> int:
    return sum(row["status"] == "ok" for row in rows)


def run_case(planned: Design, output: Path, index: int, team: Team, deadline: float = math.inf) -> None:
    """Solve one case unless it is finished, as a task of a job array does. Collective."""
    planned = _taken_up(planned, output, team)
    if not 0 <= index < len(planned.cases):
        raise InputError("--case", f"must be from 0 to {len(planned.cases) - 1}, not {index}; --list shows the cases")
    case = planned.cases[index]
    if team.on_root(lambda: state(case, output)).status == "ok":
        if team.rank == 0:
            print(f"case {index} was finished already", file=sys.stderr, flush=True)
        return
    team.on_root(lambda: make_folder(output))
    if failures := run_cases([case], output, team, True, deadline):
        raise failures[index]
