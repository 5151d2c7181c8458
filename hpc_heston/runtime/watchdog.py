"""A small process beside each rank, which ends the job when a rank or a node freezes. `freezes` starts it.

It runs as a script, on the standard library alone. Being a process of its own, it keeps time however long its rank
computes, compiles or waits for a disk, so a slow job never looks frozen.

The watchdogs form a ring. Each sends a beat to the next while its own rank is not stopped, and raises the alarm when
the beats of the one before cease. Time is counted in ticks that this process has lived through, so a job that is
suspended as a whole raises none.

A watchdog also ends the job if its rank dies before MPI has started, which MPICH's mpiexec and srun may overlook.
"""

from __future__ import annotations

import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress

_TICKS = 60  # that make up the patience
_ANSWER_SECONDS = 5.0


def _is_stopped(pid: int) -> bool:
    """By a signal, that is. A process under a debugger has the state "t"."""
    with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()[0] == b"T"
    return False


def _siblings(launcher: int) -> list[int]:
    with suppress(OSError), open(f"/proc/{launcher}/task/{launcher}/children") as file:
        return list(map(int, file.read().split()))
    return []


class _Watch:
    """`control` leads to the rank, which sends the ring's sockets through it once and closes it by ending."""

    def __init__(self, control: socket.socket, rank: int, launcher: int, pausable: bool) -> None:
        self.control, self.rank, self.launcher, self.pausable = control, rank, launcher, pausable
        self.starting = True
        self.before: socket.socket | None = None
        self.after: socket.socket | None = None
        self.name_before = ""
        self.silent_ticks = self.stopped_ticks = 0

    def wait(self, seconds: float) -> bool:
        """Let a tick pass. Returns whether the rank still lives."""
        if not select.select([self.control], [], [], seconds)[0]:
            return True
        message, descriptors, _, _ = socket.recv_fds(self.control, 1024, 2)
        if not message:
            return False
        sides, _, self.name_before = message.decode(errors="replace").partition(":")
        links = dict(zip(sides.split(), (socket.socket(fileno=one) for one in descriptors), strict=True))
        for link in links.values():
            link.setblocking(False)
        self.starting, self.before, self.after = False, links.get("before"), links.get("after")
        return True

    def frozen(self) -> str | None:
        """Exchange this tick's beats. Returns who has been frozen for too long, if anyone."""
        stopped = _is_stopped(self.rank)
        if not stopped:
            self._beat()
        self._listen()
        # While this rank is stopped it waits for nobody: all ranks together may be paused by hand.
        self.silent_ticks = 0 if stopped or self.before is None else self.silent_ticks + 1
        if self.starting:  # a rank may be stopped before it has a watchdog, and the others then wait in MPI_Init
            suspect = stopped or any(map(_is_stopped, _siblings(self.launcher)))
        else:
            suspect = stopped and (self.after is None or not self.pausable)
        self.stopped_ticks = self.stopped_ticks + 1 if suspect else 0
        if self.silent_ticks > _TICKS:
            return self.name_before
        # Later than a neighbour would, which can name the rank.
        if self.stopped_ticks > 1.5 * _TICKS or (self.stopped_ticks > 1.2 * _TICKS and self._speaks_first()):
            return f"a rank on {socket.gethostname()}"
        return None

    def _speaks_first(self) -> bool:
        """During the start all watchdogs of a node see the same stopped rank, and one message is enough."""
        running = [pid for pid in _siblings(self.launcher) if not _is_stopped(pid)]
        return not self.starting or self.rank == min(running, default=self.rank)

    def _beat(self) -> None:
        try:
            if self.after is not None:
                self.after.send(b".")
        except BlockingIOError:
            pass
        except OSError:
            self.after = None

    def _listen(self) -> None:
        """A link that closes is no freeze: that rank has finished, or has died, which the launcher sees."""
        for side in ("before", "after"):
            if (link := getattr(self, side)) is None:
                continue
            try:
                beats = link.recv(4096)
            except BlockingIOError:
                continue
            except OSError:
                beats = b""
            if beats:
                self.silent_ticks = 0
            else:
                setattr(self, side, None)


def _end_job(rank: int, culprit: str, patience: float, command: list[str]) -> None:
    then = f"running `{' '.join(command)}`" if command else "ending the job; run the same command again to go on"
    with suppress(OSError):
        os.write(2, f"error: {culprit} has been frozen or out of reach for {patience:g} s; {then}\n".encode())
    with suppress(OSError, subprocess.TimeoutExpired):
        if command and subprocess.run(command, stdin=subprocess.DEVNULL, timeout=120).returncode == 0:
            return  # Slurm now ends every process of the job, on every node
    if os.getppid() == rank:
        os.kill(rank, signal.SIGKILL)  # whereupon the launcher ends the others


def _report_early_death() -> None:
    """In the words of PMI-1, on the rank's own line to its launcher. The other ranks wait for it in MPI_Init."""
    with suppress(KeyError, ValueError, OSError), socket.socket(fileno=int(os.environ["PMI_FD"])) as line:
        os.write(2, f"error: a rank on {socket.gethostname()} died before MPI had started; ending the job\n".encode())
        line.settimeout(_ANSWER_SECONDS)
        line.sendall(b"cmd=init pmi_version=1 pmi_subversion=1\n")
        line.recv(1024)
        line.sendall(b"cmd=abort exitcode=1\n")


def main(rank: int, launcher: int, patience: float, command: list[str]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):  # meant for the rank, which may yet freeze
        signal.signal(number, signal.SIG_IGN)
    watch = _Watch(socket.socket(fileno=0), rank, launcher, pausable=not command)
    while watch.wait(patience / _TICKS):
        if culprit := watch.frozen():
            _end_job(rank, culprit, patience, command)
            return
    if watch.starting:
        _report_early_death()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), sys.argv[4:])
