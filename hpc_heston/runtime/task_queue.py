"""Independent tasks, shared among ranks as each becomes free."""

from __future__ import annotations

import queue
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from hpc_heston.runtime.team import ALONE, Team

Task = TypeVar("Task")
Result = TypeVar("Result")
_POLL_SECONDS = 0.002


def distribute(
    team: Team, tasks: Sequence[Task], work: Callable[[Task, Team], Result], collect: Callable[[int, Result], None]
) -> None:
    """Collective. Run `work(task, group)` for each of rank 0's tasks, and `collect(index, result)` there as each ends.

    The group is one rank, unless there are fewer tasks than ranks: then all ranks are divided among the tasks.
    `work` must return its expected failures, not raise them.
    """
    count = team.broadcast(len(tasks))
    if team.size == 1 or count <= 1:
        for index, task in enumerate(team.broadcast(tasks)):
            result = work(task, team)
            if team.rank == 0:
                collect(index, result)
    elif count < team.size:
        _divide(team, team.broadcast(tasks), work, collect)
    elif team.rank == 0:
        _deal(team, tasks, work, collect)
    else:
        while (message := team.comm.recv(source=0)) is not None:
            team.comm.send((team.rank, message[0], work(message[1], ALONE)), dest=0)


def _divide(team: Team, tasks: Sequence[Any], work: Callable[..., Any], collect: Callable[..., None]) -> None:
    index = team.rank * len(tasks) // team.size  # neighbours, which are likely to share a node
    comm = team.comm.Split(index)
    result = work(tasks[index], Team(comm) if comm.size > 1 else ALONE)
    for first in filter(None, team.comm.gather((index, result) if comm.rank == 0 else None) or ()):
        collect(*first)
    comm.Free()


def _deal(team: Team, tasks: Sequence[Any], work: Callable[..., Any], collect: Callable[..., None]) -> None:
    """Rank 0 works in a second thread, so that no rank waits for it to finish a task. Only this thread calls MPI.

    A counter in a one-sided window would need no thread, but many MPI libraries serve it only while its owner is
    inside an MPI call.
    """
    waiting = deque(enumerate(tasks))
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work_here() -> None:
        try:
            while (message := inbox.get()) is not None:
                outbox.put((0, message[0], work(message[1], ALONE)))
        except BaseException as error:
            outbox.put(error)

    def feed(rank: int) -> None:
        message = waiting.popleft() if waiting else None
        if rank:
            team.comm.send(message, dest=rank)
        else:
            inbox.put(message)

    def finished() -> Any:
        while not (outbox.empty() and team.comm.iprobe()):
            try:
                return outbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
        return team.comm.recv()

    for rank in range(team.size):
        feed(rank)
    threading.Thread(target=work_here, daemon=True).start()
    for _ in tasks:
        if isinstance(outcome := finished(), BaseException):
            raise outcome
        rank, index, result = outcome
        feed(rank)
        collect(index, result)
