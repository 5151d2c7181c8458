"""Calling Slurm's commands."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from hpc_heston.cluster.environment import for_sbatch
from hpc_heston.runtime.errors import HestonError
from hpc_heston.runtime.messages import shorten

_PATIENCE = 120  # seconds
# A plus sign after the cores or the memory says that some nodes have more.
_NODES = re.compile(r"(\S{1,200}) +(\d{1,9}) +(\d{1,9})\+? +(\d{1,12})\+? +(\S+) +(\S{1,30})", re.ASCII)


def call(*command: str, environment: Mapping[str, str] | None = None) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE,
            env=environment,
        )
    except OSError as error:
        raise HestonError(f"{command[0]} cannot be run ({error.strerror}); use a login node of the cluster") from None
    except subprocess.TimeoutExpired:
        raise HestonError(
            f"{command[0]} gave no answer in {_PATIENCE} s; look at squeue before you try again"
        ) from None
    if done.returncode:
        lines = (re.sub(rf"^{command[0]}: (error: )?", "", line) for line in done.stderr.strip().splitlines())
        raise HestonError(f"{command[0]} failed: {'; '.join(lines) or f'exit code {done.returncode}'}")
    return done.stdout


def sbatch(script: Path, after: list[str], variables: Mapping[str, str]) -> str:
    """Submit a script that is to wait until the jobs `after` have ended, well or badly. Returns its job number."""
    waiting = [f"--dependency=afterany:{':'.join(after)}"] if after else []
    # SBATCH_* variables overrule a script's #SBATCH lines, and the command line overrules both.
    heading = takewhile(lambda line: line.startswith("#"), script.read_text("utf-8").splitlines())
    options = [line.removeprefix("#SBATCH ") for line in heading if line.startswith("#SBATCH ")]
    answer = call(
        "sbatch", "--parsable", *options, *waiting, str(script), environment={**for_sbatch(options), **variables}
    )
    # Sites add greetings; a federation adds ";cluster".
    if not (numbers := re.findall(r"^(\d+)(?:;\S+)?$", answer, re.MULTILINE)):
        raise HestonError(f"sbatch answered {shorten(answer)}, which holds no job number; look at squeue")
    return numbers[-1]


class _Nodes(NamedTuple):
    """A line of sinfo: nodes of one kind in one partition."""

    partition: str
    nodes: str
    cores: str
    megabytes: str
    time_limit: str  # infinite, [D-]H:MM:SS or MM:SS
    job_size: str  # the partition's MinNodes and MaxNodes, as 1-4, 1-infinite or 1


def hardware(partition: str | None) -> dict[str, Any]:
    """The size of a partition, by default of the default one, as keys of a profile. Its smallest nodes count."""
    listing = call("sinfo", "--noheader", "--exact", "--format=%P %D %c %m %l %s")
    rows = [_Nodes(*found.groups()) for line in listing.splitlines() if (found := _NODES.fullmatch(line.strip()))]
    if partition:
        chosen = [row for row in rows if row.partition.rstrip("*") in partition.split(",")]
    else:
        chosen = [row for row in rows if row.partition.endswith("*")]
    if not chosen:
        known = ", ".join(sorted({row.partition.rstrip("*") for row in rows}))
        raise HestonError(f"sinfo shows no {f'partition {partition}' if partition else 'default partition'} ({known})")
    cores = [int(row.cores) for row in chosen]
    megabytes = [int(row.megabytes) for row in chosen]
    largest_jobs = [int(most) for row in chosen if (most := row.job_size.rpartition("-")[2]).isdecimal()]
    return {
        "nodes": min([sum(int(row.nodes) for row in chosen), *largest_jobs]),
        "cores_per_node": min(cores),
        "memory_per_node": min(megabytes) / 1024 if min(megabytes) > 1 else 0,  # 1 is Slurm's "not configured"
        "longest_time": _duration(chosen[0].time_limit),
    }


def _duration(limit: str) -> str:
    """A time limit of sinfo as a profile would give it: with its hours, and a year for no limit."""
    if ":" not in limit:
        return "365d"
    return f"0:{limit:0>5}" if limit.count(":") == 1 else limit
