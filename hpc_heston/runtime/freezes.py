"""Starting this rank's `watchdog`, and linking it to those of its neighbours."""

from __future__ import annotations

import atexit
import math
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.launcher import launch, srun_step

PATIENCE = "HPC_HESTON_FREEZE_SECONDS"
# What to run in place of killing the job. `run_or_requeue` sets it to Slurm's command for a requeue.
COMMAND = "HPC_HESTON_ON_FREEZE"
_CONNECT_SECONDS = 5.0

# The descriptor that leads to the watchdog, or None if that did not start. It is left for the system to close, so that
# the watch outlasts Python and covers MPI_Finalize. Empty where the ranks are not watched.
_control: list[int | None] = []


def _patience() -> float:
    text = os.environ.get(PATIENCE, "").strip() or "60"
    with suppress(ValueError):
        if float(text) == 0 or 1 <= float(text) < math.inf:
            return float(text)
    raise InputError(PATIENCE, f"must be a number of seconds from 1 up, or 0 to allow any freeze, not {text!r}")


def watch() -> None:
    """Start the watchdog if there are several ranks or a job to requeue. Call it before MPI starts, on every rank."""
    started, command, patience = launch(), os.environ.get(COMMAND, "").split(), _patience()
    several = started is not None and (started.size > 1 or not started.exact)
    if _control or not (several or command):
        return
    _control.append(None)
    if not patience:
        return
    from hpc_heston.runtime import watchdog  # only now, since every command imports this module at its start

    settings = os.getpid(), os.getppid(), patience, srun_step() if several else ""
    arguments = [sys.executable, "-I", "-S", watchdog.__file__, *map(str, settings), *command]
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours, theirs, suppress(OSError):  # a limit on processes must not stop the solve
        actions = [(os.POSIX_SPAWN_DUP2, theirs.fileno(), 0), (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
        os.posix_spawn(sys.executable, arguments, os.environ, file_actions=actions)
        _control[0] = ours.detach()
    atexit.register(_take_leave)
    if not several:
        _hand_over({}, "")


def _take_leave() -> None:
    """Tell the watchdog that this end is no death, unless an exception has brought it."""
    from hpc_heston.runtime import watchdog

    if not hasattr(sys, "last_value"):
        _tell(watchdog.LEAVING)


def link(comm: Any) -> None:
    """Join the watchdogs of all ranks in a ring. A link that a firewall forbids is done without. Collective."""
    if not _control:
        return
    hosts, token = comm.allgather(socket.gethostname()), comm.bcast(os.urandom(16))
    before, after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
    links: dict[str, socket.socket] = {}
    with ExitStack() as stack:
        # The port is open only for this moment, and beyond loopback only if the neighbour is on another node.
        listener = None
        with suppress(OSError):
            address = "127.0.0.1" if hosts[before] == hosts[comm.rank] else ""
            listener = stack.enter_context(socket.create_server((address, 0)))
        port = comm.allgather(listener and listener.getsockname()[1])[after]
        if port and comm.size > 1:
            with suppress(OSError):
                host = "127.0.0.1" if hosts[after] == hosts[comm.rank] else hosts[after]
                links["after"] = stack.enter_context(socket.create_connection((host, port), _CONNECT_SECONDS))
                links["after"].sendall(token)
        if comm.allgather("after" in links)[before] and listener:
            with suppress(OSError):
                listener.settimeout(_CONNECT_SECONDS)
                caller = stack.enter_context(listener.accept()[0])
                caller.settimeout(_CONNECT_SECONDS)
                if caller.recv(len(token)) == token:
                    links["before"] = caller
        _hand_over(links, f"rank {before} on {hosts[before]}")


@contextmanager
def timed_open() -> Iterator[None]:
    """Have the watchdog, if there is one, end the job should the block never end."""
    from hpc_heston.runtime import watchdog

    _tell(watchdog.OPENING)
    try:
        yield
    finally:
        _tell(watchdog.OPENED)


def _hand_over(links: dict[str, socket.socket], name_before: str) -> None:
    _tell(f"{' '.join(links)}:{name_before}".encode(errors="replace"), *links.values())


def _tell(message: bytes, *sockets: socket.socket) -> None:
    if _control and _control[0] is not None:
        with suppress(OSError), socket.socket(fileno=os.dup(_control[0])) as control:
            socket.send_fds(control, [message], [one.fileno() for one in sockets])
