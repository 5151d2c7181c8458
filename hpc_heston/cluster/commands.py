"""Calling Slurm's commands."""

from __future__ import annotations

import re
import subprocess
from pathlib import Path
from typing import Any

from hpc_heston.runtime.errors import HestonError
from hpc_heston.runtime.messages import shorten

_PATIENCE = 120  # seconds


def call(*command: str) -> str:
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=_PATIENCE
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


def sbatch(script: Path, after: list[str]) -> str:
    """Submit a script that is to wait until the jobs `after` have ended, well or badly. Returns its job number."""
    waiting = [f"--dependency=afterany:{':'.join(after)}"] if after else []
    answer = call("sbatch", "--parsable", *waiting, str(script))
    # Sites add greetings; a federation adds ";cluster".
    if not (numbers := re.findall(r"^(\d+)(?:;\S+)?$", answer, re.MULTILINE)):
        raise HestonError(f"sbatch answered {shorten(answer)}, which holds no job number; look at squeue")
    return numbers[-1]


def hardware(partition: str | None) -> dict[str, Any]:
    """The size of a partition, by default of the default one, as keys of a profile. Its smallest nodes count."""
    listing = call("sinfo", "--noheader", "--exact", "--format=%P %D %c %m %l")
    rows = [row for row in map(str.split, listing.splitlines()) if len(row) == 5]
    if partition:
        chosen = [row for row in rows if row[0].rstrip("*") in partition.split(",")]
    else:
        chosen = [row for row in rows if row[0].endswith("*")]
    if not chosen:
        known = ", ".join(sorted({row[0].rstrip("*") for row in rows}))
        raise HestonError(f"sinfo shows no {f'partition {partition}' if partition else 'default partition'} ({known})")
    nodes, cores, megabytes = ([int(row[place].rstrip("+")) for row in chosen] for place in (1, 2, 3))
    limit = chosen[0][4]  # infinite, [D-]H:MM:SS or MM:SS
    return {
        "nodes": sum(nodes),
        "cores_per_node": min(cores),
        "memory_per_node": min(megabytes) / 1024 if min(megabytes) > 1 else 0,  # 1 is Slurm's "not configured"
        "longest_time": "365d" if ":" not in limit else f"0:{limit:0>5}" if limit.count(":") == 1 else limit,
    }
