"""One run at a time for each checkpoint."""

from __future__ import annotations

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hpc_heston.results.hdf5 import hidden
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import Team


@contextmanager
def locked(path: Path, team: Team) -> Iterator[None]:
    """Refuse if another run holds `path`. The lock dies with its process; a file system without locks has none."""
    with ExitStack() as stack:
        team.on_root(lambda: _take(path, stack))
        yield


def _take(path: Path, stack: ExitStack) -> None:
    name = hidden(path.resolve(), "lock")
    try:
        while True:
            descriptor = os.open(name, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed this file between our opening and our locking it.
            if name.exists() and os.path.samestat(os.fstat(descriptor), name.stat()):
                break
    except OSError as error:
        if error.errno == errno.EWOULDBLOCK:
            raise InputError(
                "checkpoint", f"{path} is in use by a run that is still going; wait for it, or write to another file"
            ) from None
    stack.callback(_remove, name)


def _remove(name: Path) -> None:
    with suppress(OSError):
        name.unlink()
