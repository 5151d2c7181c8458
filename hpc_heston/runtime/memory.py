"""Refusing a grid that would not fit, before anything is allocated."""

from __future__ import annotations

import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import Team

# Less than this is not worth reading the limits for.
_SMALL = 2**26


def _group_headroom() -> list[int]:
    """What the control groups (a container, a Slurm job) that hold this process still allow."""
    found = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        group = Path(name)
        for folder in (Path("/sys/fs/cgroup", controllers, *level.parts[1:]) for level in (group, *group.parents)):
            with suppress(OSError, ValueError, KeyError):
                counts = dict(entry.split() for entry in (folder / "memory.stat").read_text().splitlines())
                found.append(int((folder / limit).read_text()) - int(counts[used]))
    return found


def available() -> float:
    """The bytes that the processes on this node can still take together."""
    limits: list[float] = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
        limits += _group_headroom()
    return min(limits)


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    with suppress(OSError):
        if limit != resource.RLIM_INFINITY:
            return limit - int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def require(team: Team, per_rank: float, what: str) -> None:
    """Raise on every rank unless each can have `per_rank` bytes. Collective."""
    if per_rank < _SMALL:
        return
    node = socket.gethostname()
    neighbours = team.allgather(node).count(node)
    with team.agree():
        free = min(available(), neighbours * _address_space())
        if neighbours * per_rank > free:
            raise InputError(
                "grid",
                f"{what} needs {neighbours * per_rank / 1e9:,.1f} GB on a node that has {max(free, 0) / 1e9:,.1f} GB "
                "available; use fewer spot_points or variance_points, or more nodes",
            )
