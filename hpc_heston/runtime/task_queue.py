"""Independent tasks, shared among ranks as each becomes free."""

from __future__ import annotations

import ctypes
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from hpc_heston.runtime.team import ALONE, Team
from hpc_heston.runtime.threads import Background

Task = TypeVar("Task")
Result = TypeVar("Result")
_POLL_SECONDS = 0.002
_STOP_POLL_SECONDS = 0.05


def distribute(
    team: Team,
    tasks: Sequence[Task],
    work: Callable[[Task, Team], Result],
    collect: Callable[[int, Result], None],
    stop: Callable[[], str] | None = None,
) -> str:
    """Collective. Run `work(task, group)` for each of rank 0's tasks, and `collect(index, result)` there as each ends.

    The group is one rank, unless there are fewer tasks than ranks: then all ranks are divided among the tasks.
    `work` must return its expected failures, not raise them.

    Once `stop()` gives a reason on any rank, the tasks in hand are dropped and rank 0 returns that reason. With `stop`
    the group is always one rank, since ranks in the middle of a collective call cannot drop it.
    """
    count = team.broadcast(len(tasks))
    if stop is None and (team.size == 1 or count <= 1):
        for index, task in enumerate(team.broadcast(tasks)):
            result = work(task, team)
            if team.rank == 0:
                collect(index, result)
    elif stop is None and count < team.size:
        _divide(team, team.broadcast(tasks), work, collect)
    elif team.rank == 0:
        return _deal(team, tasks, work, collect, stop or (lambda: ""))
    else:
        _serve(team, work, stop)
    return ""


class _Reply(NamedTuple):
    """The result of a task, or with a `reason` the news that it was dropped."""

    rank: int
    number: int
    result: Any
    reason: str = ""


class _Dropped(BaseException):
    """Raised inside a task to end it. Like KeyboardInterrupt, it passes the handlers of ordinary failures."""


class _Worker(Background):
    """One task in a thread of its own, which leaves the main thread free for MPI and for signals."""

    def __init__(self, work: Callable[..., Any], number: int, task: Any) -> None:
        super().__init__()
        self.number, self._work, self._task = number, work, task
        self._result: Any = None
        self._failure: BaseException | None = None
        self._busy = False
        self.start()

    def run(self) -> None:
        with suppress(_Dropped):
            try:
                self._busy = True
                self._result = self._work(self._task, ALONE)
            except BaseException as error:
                self._failure = error
            finally:
                self._busy = False

    def ends_within(self, seconds: float) -> bool:
        self.join(seconds)
        return not self.is_alive()

    def result(self) -> Any:
        if self._failure is not None:
            raise self._failure
        return self._result

    def drop(self) -> None:
        """End the task when it next runs Python code, and wait for that: a thread left running could outlive MPI."""
        # Within a callback from C, or a destructor, Python would print the exception and go on. The next one ends it.
        report, thread = sys.unraisablehook, ctypes.c_ulong(self.ident or 0)
        sys.unraisablehook = lambda lost: None if lost.exc_type is _Dropped else report(lost)
        try:
            while self.is_alive():
                if self._busy:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_Dropped))
                self.join(_STOP_POLL_SECONDS)
        finally:
            sys.unraisablehook = report


def _divide(team: Team, tasks: Sequence[Any], work: Callable[..., Any], collect: Callable[..., None]) -> None:
    index = team.rank * len(tasks) // team.size  # neighbours, which are likely to share a node
    comm = team.comm.Split(index)
    result = work(tasks[index], Team(comm) if comm.size > 1 else ALONE)
    for first in filter(None, team.comm.gather((index, result) if comm.rank == 0 else None) or ()):
        collect(*first)
    comm.Free()


def _serve(team: Team, work: Callable[..., Any], stop: Callable[[], str] | None) -> None:
    """Answer each of rank 0's tasks until it sends None, which it does in the middle of one only to stop it."""
    while (message := team.comm.recv(source=0)) is not None:
        number, task = message
        if stop is None:
            team.comm.send(_Reply(team.rank, number, work(task, ALONE)), dest=0)
            continue
        worker, reason = _Worker(work, number, task), ""
        while not reason and not worker.ends_within(_STOP_POLL_SECONDS):
            reason = stop() or ("on the word of rank 0" if team.comm.iprobe(source=0) else "")
        worker.drop()
        team.comm.send(_Reply(team.rank, number, None if reason else worker.result(), reason), dest=0)


def _deal(
    team: Team, tasks: Sequence[Any], work: Callable[..., Any], collect: Callable[..., None], stop: Callable[[], str]
) -> str:
    """Rank 0 works in a second thread, so that no rank waits for it to finish a task. Only this thread calls MPI.

    A counter in a one-sided window would need no thread, but many MPI libraries serve it only while its owner is
    inside an MPI call.
    """
    waiting = deque(enumerate(tasks))
    busy: set[int] = set()  # the other ranks that owe a reply
    own: _Worker | None = None
    reason = stop()

    def feed(rank: int) -> None:
        message = waiting.popleft() if waiting and not reason else None
        team.comm.send(message, dest=rank)
        (busy.discard if message is None else busy.add)(rank)

    try:
        if waiting and not reason:
            own = _Worker(work, *waiting.popleft())
        for rank in range(1, team.size):
            feed(rank)
        while (own or busy) and not (reason := reason or stop()):
            if busy and (own is None or own.is_alive()) and team.comm.iprobe():
                reply = team.comm.recv()
                reason = reply.reason
                feed(reply.rank)
                if not reason:
                    collect(reply.number, reply.result)
            elif own is None:
                time.sleep(_POLL_SECONDS)
            elif own.ends_within(_POLL_SECONDS if busy else _STOP_POLL_SECONDS):
                collect(own.number, own.result())
                own = _Worker(work, *waiting.popleft()) if waiting else None
        for rank in busy:
            team.comm.send(None, dest=rank)
        for rank in busy:
            if not (reply := team.comm.recv(source=rank)).reason:
                collect(reply.number, reply.result)
    finally:
        if own is not None:
            own.drop()
    return reason
