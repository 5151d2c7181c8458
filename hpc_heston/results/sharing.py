"""Finding the nodes that do not see a folder of rank 0's."""

from __future__ import annotations

import os
import socket
from contextlib import suppress
from pathlib import Path

from hpc_heston.results.whole_files import temporary_name, writing
from hpc_heston.runtime.team import Team

_MOST_NAMED = 4


def unshared(path: Path, team: Team) -> str | None:
    """A clause that says which nodes do not see the folder of `path` as rank 0 does, if there are any. Collective.

    A folder of the same name proves nothing, so they look for a file that rank 0 has just made.
    """
    if team.size == 1:
        return None

    def leave_mark() -> Path:
        with writing(path):
            mark = temporary_name(path.resolve())
            mark.touch()
        return mark

    mark = team.on_root(leave_mark)
    sightings = team.allgather((socket.gethostname(), os.path.exists(mark)))
    if team.rank == 0:
        with suppress(OSError):
            mark.unlink()
    blind = list(dict.fromkeys(node for node, seen in sightings if not seen))
    if not blind:
        return None
    nodes = ", ".join(blind[:_MOST_NAMED]) + ", ..." * (len(blind) > _MOST_NAMED)
    return f"the folder {mark.parent} on {sightings[0][0]} is not seen from {nodes}"
