"""One run at a time for each checkpoint.

`flock` settles it where it holds, and dies with its process. But on some cluster file systems it holds within one node
only, and on others not at all. So the holder also writes its name into the lock file and renews it every few seconds,
and a run on another node watches whether it does. A holder that was only too busy to do so finds the name changed
before it next saves, and gives way.
"""

from __future__ import annotations

import errno
import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hpc_heston.results.whole_files import hidden
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import Team
from hpc_heston.runtime.threads import Background

_RENEW_SECONDS = 4.0
_MISSED_RENEWALS = 3  # after which a holder is taken for dead
_CLOCKS_DIFFER = 300.0  # seconds, at most, between two nodes
_NOTE_BYTES = 512  # every note has this length, so that one write replaces the last


class _Note(NamedTuple):
    token: str
    node: str
    job: str  # Slurm's number
    restarts: str  # of that job
    time: float


class Lock:
    """The right to write `path`. Only rank 0 calls its methods."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, hidden(path.resolve(), "lock")
        job, restarts = (os.environ.get(name, "") for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT"))
        self._note = _Note(secrets.token_hex(8), socket.gethostname(), job, restarts, 0.0)
        self._noted = False

    def take(self, stack: ExitStack) -> None:
        """Hold the lock until `stack` is closed, or refuse."""
        try:
            descriptor, exclusive = self._open(stack)
        except OSError:  # what keeps the lock file from being made will be reported for the checkpoint itself
            return
        if (other := self._read()) and not (exclusive and other.node == self._note.node) and self._is_alive(other):
            raise self._refusal(f" on {other.node}")
        self._write(descriptor)
        released = threading.Event()
        renewer = Background(target=self._renew, args=(descriptor, released))
        renewer.start()
        for action in (self._remove, renewer.join, released.set):
            stack.callback(action)

    def rival(self) -> str | None:
        """The node of a run that has taken the lock from this one."""
        other = self._read()
        return other.node if self._noted and other and other.token != self._note.token else None

    def check(self) -> None:
        """Give way if another run has taken the lock."""
        if node := self.rival():
            raise InputError("checkpoint", f"{self.path} was taken over by a run on {node}; let that one finish")

    def _open(self, stack: ExitStack) -> tuple[int, bool]:
        """The lock file's descriptor, and whether the file system has given it a `flock`."""
        while True:
            descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno == errno.EWOULDBLOCK:
                    raise self._refusal("") from None
                return descriptor, False
            # The last holder may have removed this file between our opening and our locking it.
            if self._file.exists() and os.path.samestat(os.fstat(descriptor), self._file.stat()):
                return descriptor, True

    def _is_alive(self, other: _Note) -> bool:
        requeued = other.job == self._note.job != "" and other.restarts != self._note.restarts
        if requeued or time.time() - other.time > _CLOCKS_DIFFER:
            return False
        for _ in range(4 * _MISSED_RENEWALS):
            time.sleep(_RENEW_SECONDS / 4)
            if self._read() != other:
                return True
        return False

    def _refusal(self, where: str) -> InputError:
        problem = f"is in use by a run that is still going{where}; wait for it, or write to another file"
        return InputError("checkpoint", f"{self.path} {problem}")

    def _read(self) -> _Note | None:
        """Opened anew each time, which makes NFS ask its server."""
        with suppress(OSError, ValueError, TypeError):
            note = _Note(*json.loads(self._file.read_bytes()))
            return note._replace(time=float(note.time))
        return None

    def _write(self, descriptor: int) -> None:
        with suppress(OSError):  # on a full disk there is only the flock
            os.pwrite(descriptor, json.dumps(self._note._replace(time=time.time())).encode().ljust(_NOTE_BYTES), 0)
            self._noted = True
            os.fsync(descriptor)

    def _renew(self, descriptor: int, released: threading.Event) -> None:
        while not released.wait(_RENEW_SECONDS) and not self.rival():
            self._write(descriptor)

    def _remove(self) -> None:
        with suppress(OSError):
            if not self.rival():
                self._file.unlink()


@contextmanager
def locked(path: Path, team: Team) -> Iterator[Lock]:
    """Refuse if another run holds `path`. Collective."""
    with ExitStack() as stack:
        lock = team.on_root(lambda: Lock(path))
        team.on_root(lambda: lock.take(stack))
        yield lock
