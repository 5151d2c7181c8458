"""A small process beside each rank, which ends the job when a rank or a node freezes. `freezes` starts it.

It runs as a script, on the standard library alone. Being a process of its own, it keeps time however long its rank
computes, compiles or waits for a disk, so a slow job never looks frozen.

The watchdogs form a ring. Each sends a beat to the next while its own rank is not stopped, and raises the alarm when
the beats of the one before cease. Time is counted in ticks that this process has lived through, so a job that is
suspended as a whole raises none.

They also end a job whose launcher overlooks a rank's death. A plain srun always does, and MPICH's mpiexec does before
MPI has started. And they end one that is stuck inside MPI-IO's open.
"""

from __future__ import annotations

import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

_TICKS = 60  # that make up the patience
LEAVING = b"!"  # from a rank that ends by its own choice to its watchdog, and from there to the next
OPENING, OPENED = b"(", b")"  # from a rank, around a collective open
_OPEN_PATIENCES = 10  # generous, since a slow file server looks the same as an open that is stuck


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

    def __init__(self, control: socket.socket, rank: int, launcher: int, pausable: bool, under_srun: bool) -> None:
        self.control, self.rank, self.launcher, self.pausable = control, rank, launcher, pausable
        self.under_srun = under_srun
        self.starting, self.leaving = True, False
        self.before_must_stay = False  # from its first beat, since it may have no watchdog, until it takes its leave
        self.before: socket.socket | None = None
        self.after: socket.socket | None = None
        self.name_before = ""
        self.silent_ticks = self.stopped_ticks = 0
        self.opening_ticks: int | None = None

    def wait(self, seconds: float) -> bool:
        """Let a tick pass. Returns whether the rank still lives."""
        end = time.monotonic() + seconds
        while select.select([self.control], [], [], max(end - time.monotonic(), 0))[0]:
            message, descriptors, _, _ = socket.recv_fds(self.control, 1024, 2)
            if not message:
                return False
            if message in (OPENING, OPENED):  # these may come often, and must not make the ticks come faster
                self.opening_ticks = 0 if message == OPENING else None
                continue
            if message == LEAVING:
                self.leaving = True
            else:
                self._take_links(message, descriptors)
            break  # so that the neighbour hears at once
        return True

    def _take_links(self, message: bytes, descriptors: list[int]) -> None:
        sides, _, self.name_before = message.decode(errors="replace").partition(":")
        links = dict(zip(sides.split(), (socket.socket(fileno=one) for one in descriptors), strict=True))
        for link in links.values():
            link.setblocking(False)
        self.starting, self.before, self.after = False, links.get("before"), links.get("after")

    def is_stuck_in_open(self) -> bool:
        """Count this tick, if the rank spent it there."""
        if self.opening_ticks is None or _is_stopped(self.rank):
            return False
        self.opening_ticks += 1
        return self.opening_ticks > _OPEN_PATIENCES * _TICKS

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
                self.after.send(LEAVING if self.leaving else b".")
        except BlockingIOError:
            pass
        except OSError:
            self.after = None

    def _listen(self) -> None:
        """A link that closes is no freeze: that rank has finished or has died. Under srun, death counts as silence."""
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
                self.before_must_stay = self.under_srun and LEAVING not in beats
            elif side == "after" or not self.before_must_stay:
                setattr(self, side, None)


def _say(message: str) -> None:
    with suppress(OSError):
        os.write(2, f"error: {message}\n".encode())


def _succeeds(command: list[str]) -> bool:
    with suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(command, stdin=subprocess.DEVNULL, timeout=120).returncode == 0
    return False


def _cancel(step: str) -> bool:
    return _succeeds(["scancel", "--signal=KILL", step])


def _end_job(rank: int, fault: str, step: str, command: list[str]) -> None:
    then = f"running `{' '.join(command)}`" if command else "ending the job; run the same command again to go on"
    _say(f"{fault}; {then}")
    if (command and _succeeds(command)) or (step and _cancel(step)):
        return  # Slurm now ends every process, on every node
    if os.getppid() == rank:
        os.kill(rank, signal.SIGKILL)  # whereupon the launcher ends the others


def _end_job_that_never_started(step: str) -> None:
    """This rank has died, and the others wait for it in MPI_Init."""
    line = os.environ.get("PMI_FD", "")  # the rank's own to MPICH's mpiexec
    if step or line.isdecimal():
        _say(f"a rank on {socket.gethostname()} died before MPI had started; ending the job")
    if step:
        _cancel(step)
    elif line.isdecimal():
        with suppress(OSError):
            os.write(int(line), b"cmd=abort exitcode=1\n")


def main(rank: int, launcher: int, patience: float, step: str, command: list[str]) -> None:
    """`step` is srun's, or empty under another launcher. `command` is to be run in place of killing a frozen job."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):  # meant for the rank, which may yet freeze
        signal.signal(number, signal.SIG_IGN)
    watch = _Watch(socket.socket(fileno=0), rank, launcher, pausable=not command, under_srun=bool(step))
    while watch.wait(patience / _TICKS):
        if culprit := watch.frozen():
            _end_job(rank, f"{culprit} has been frozen or out of reach for {patience:g} s", step, command)
            return
        if watch.is_stuck_in_open():
            _end_job(rank, f"MPI-IO has not opened a file within {_OPEN_PATIENCES * patience:g} s", step, command)
            return
    if watch.starting and not watch.leaving:
        _end_job_that_never_started(step)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), sys.argv[4], sys.argv[5:])
