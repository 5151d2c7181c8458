"""The text of a batch script."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hpc_heston.cluster import SLURM_FILES
from hpc_heston.cluster.profile import Profile
from hpc_heston.cluster.quoting import shell_word, slug, toml
from hpc_heston.cluster.sizing import Request
from hpc_heston.inputs.duration import clock

# The variable that names an empty file which `submit` has left beside the output. A node that does not see that file
# would put its results on a disk of its own.
MARK = "HPC_HESTON_MARK"
_CHECK_MARK = f"""\
if [[ -n ${{{MARK}:-}} && ! -e ${MARK} ]]; then
    echo "error: output: $HOSTNAME does not see ${{{MARK}%/*}} as submit did; use a folder that all nodes share" >&2
    exit 2
fi"""
_REMOVE_MARK = f'rm -f "${{{MARK}:-}}"'


class Work(NamedTuple):
    """What all the scripts of one submission share."""

    tables: Mapping[str, Any]
    output: Path
    force: bool
    profile: Profile

    def name(self) -> str:
        return slug(self.output.stem)

    def folder(self) -> Path:
        """For the scripts and the logs of array tasks. Relative and plain, so that it can stand in an #SBATCH line."""
        return Path(f"{self.name()}.slurm")

    def log(self, number: str = "%j") -> str:
        return f"{self.name()}-{number}.out"


def run_script(work: Work, request: Request) -> str:
    return _script(work, request, work.log(), [], [], _only_job(_command(work, request, "run")))


def book_script(work: Work, request: Request, words: Sequence[str]) -> str:
    command = _command(work, request, "price", " ".join(map(shell_word, words)))
    return _script(work, request, work.log(), [], [], _only_job(command))


def _only_job(command: str) -> str:
    """After success, and after bad input, no later run will look for the mark."""
    return f"run_or_requeue {command}\nstatus=$?\n[[ $status != [02] ]] || {_REMOVE_MARK}\nexit $status"


def array_script(work: Work, request: Request, cases: Sequence[int]) -> str:
    # Tasks count from 0 whatever the cases' numbers, since sites limit the largest index.
    array = f"--array=0-{len(cases) - 1}" + (f"%{work.profile.simultaneous}" if work.profile.simultaneous else "")
    command = f'run_or_requeue {_command(work, request, "study")} --case "${{cases[SLURM_ARRAY_TASK_ID]}}"'
    listing = f"cases=({' '.join(map(str, cases))})"
    return _script(work, request, f"{work.folder()}/%A_%a.out", [array], [listing], command)


def collector_script(work: Work, request: Request) -> str:
    # With no launcher, which would pass on the tables and the warnings by separate routes and mix their lines.
    command = f"{_command(work, None, 'study')} --collect"
    return _script(work, request, work.log(), [], [_REMOVE_MARK], command, stoppable=False)


def _command(work: Work, request: Request | None, verb: str, source: str = '"$job"') -> str:
    profile = work.profile
    if request is None:
        words = []
    elif profile.launcher == "srun":
        # Without --kill-on-bad-exit, ranks whose partner has died would wait until the time limit.
        words = ["srun", f"--ntasks={request.ranks}", "--kill-on-bad-exit"]
        if profile.mpi:
            words.append(f"--mpi={profile.mpi}")
    else:
        words = ["mpiexec", "-n", str(request.ranks)]
    start = " ".join(map(shell_word, [*words, sys.executable, "-m", "hpc_heston", verb]))
    return f"{start} {source} -o {shell_word(str(work.output.absolute()))}" + " --force" * work.force


def _script(
    work: Work,
    request: Request,
    log: str,
    options: list[str],
    variables: list[str],
    command: str,
    stoppable: bool = True,
) -> str:
    profile, opening = work.profile, []
    # Slurm would read % and \ in the name of the working folder as part of the log's pattern, and fail to open it.
    if set("%\\") & set(str(Path.cwd())):
        log = log.replace("%j", "$SLURM_JOB_ID").replace("%A_%a", "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID")
        log, opening = "/dev/null", [f'exec >>"{log}" 2>&1']
    options = [
        f"--job-name={work.name()}",
        *(f"--{key}={value}" for key in ("partition", "account") if (value := getattr(profile, key))),
        f"--nodes={request.nodes}",
        f"--ntasks={request.ranks}",
        *[f"--mem-per-cpu={request.megabytes}M"] * bool(profile.memory_per_node),
        f"--time={clock(60 * request.minutes)}",
        *[f"--signal=B:USR1@{request.warning}"] * stoppable,
        "--requeue" if profile.requeues else "--no-requeue",
        f"--output={log}",
        "--open-mode=append",
        *options,
        *profile.options,
    ]
    parts = [
        ["#!/bin/bash", "# Written by hpc-heston submit.", *(f"#SBATCH {option}" for option in options)],
        [*opening, *(f"module load {module} || exit" for module in profile.modules), *profile.setup],
        [_CHECK_MARK] * stoppable,
        [
            "# The job as it was submitted, so that editing its file changes nothing in the queue.",
            "job=.hpc-heston-$SLURM_JOB_ID.toml",
            "trap 'rm -f \"$job\"' EXIT",
            "cat >\"$job\" <<'END' || exit",
            toml(work.tables),
            "END",
        ]
        * bool(work.tables),
        [(SLURM_FILES / "functions.sh").read_text().rstrip()] * stoppable,
        [
            *[f"requeues={profile.requeues}"] * stoppable,
            *variables,
            command,
        ],
    ]
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"
