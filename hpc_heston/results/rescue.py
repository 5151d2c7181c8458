"""Keeping a finished solve whose file cannot be written where it was asked for."""

from __future__ import annotations

import os
import secrets
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

from hpc_heston.results.solution import Solution
from hpc_heston.results.whole_files import KeptElsewhere
from hpc_heston.runtime.errors import HestonError, InputError, SolveError
from hpc_heston.runtime.messages import without_advice
from hpc_heston.runtime.team import Team


def save_or_rescue(solution: Solution, path: Path, team: Team, force: bool) -> None:
    """Save to `path`. Failing that, save somewhere else and raise `KeptElsewhere`, which says where. Collective."""
    try:
        solution.save(path, force)
        return
    except KeptElsewhere:
        raise
    except HestonError as error:
        cause = without_advice(error.problem if isinstance(error, InputError) else str(error))
    node, spares = team.on_root(lambda: (socket.gethostname(), spare_paths(path)))
    for spare in spares:
        try:
            solution.save(spare)
        except HestonError:
            continue
        raise KeptElsewhere(f"{cause}; the result is in {spare} instead, written on {node}")
    tried = ", ".join(str(spare.parent) for spare in spares)
    raise SolveError(
        f"{cause}, nor could it be kept in {tried}; any earlier file is intact, so make room and run again"
    )


def spare_paths(path: Path) -> list[Path]:
    """The nearest places first, and last the one that a cluster may wipe when the job ends."""
    folders = []
    for find in (lambda: path.parent, Path.cwd, lambda: os.environ["SCRATCH"], Path.home, tempfile.gettempdir):
        with suppress(OSError, KeyError, RuntimeError):
            folders.append(Path(find()).resolve(strict=True))
    name = f"{path.stem[:40]}.rescued-{secrets.token_hex(4)}{path.suffix or '.h5'}"
    return [folder / name for folder in dict.fromkeys(folders)]
