"""The ranks that work on one thing together: an MPI communicator, or a single process that never loads MPI."""

from __future__ import annotations

import importlib.util
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import TracebackType
from typing import Any, NoReturn, TypeVar

import numpy as np

from hpc_heston.runtime import freezes
from hpc_heston.runtime.errors import HestonError, HestonWarning, InputError
from hpc_heston.runtime.launcher import Launch, launch
from hpc_heston.runtime.mpi_start import check_joined, start_mpi

T = TypeVar("T")
INSTALL_HINT = "install the mpi extra (pip install '.[mpi]' in the checkout) or run scripts/setup"
OUT_OF_MEMORY = "error: out of memory; ask for more, or use more nodes or fewer points. Any checkpoint is intact"


class Team:
    """Collective operations that cost nothing on one process. `comm` is an mpi4py communicator or None."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and none on the others."""
        return [value] if self.size == 1 else self.comm.gather(value) or []

    def broadcast(self, value: T) -> T:
        return value if self.size == 1 else self.comm.bcast(value)

    def reduce(self, values: Any, operation: str = "SUM") -> np.ndarray:
        """The elementwise SUM, MAX or MIN of floats over the ranks, on every rank."""
        if self.size == 1:
            return np.asarray(values, dtype=float)
        from mpi4py import MPI

        total = np.array(values, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total, getattr(MPI, operation))
        return total

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else bool(self.reduce([flag], "MAX")[0])

    @contextmanager
    def agree(self) -> Iterator[None]:
        """Raise on every rank a `HestonError` that the block raises on any. The block must not communicate."""
        failure = None
        try:
            yield
        except HestonError as error:
            failure = error
        for error_there in self.allgather(failure):
            if error_there is not None:
                raise failure or error_there

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0 alone, and give every rank its result or its `HestonError`."""
        with self.agree():
            result: Any = action() if self.rank == 0 else None
        return self.broadcast(result)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job on an unexpected exception, since the other ranks would wait for this one for ever."""
        try:
            yield
        except HestonError:
            raise
        except Exception as error:
            if self.size > 1:
                self.abort(OUT_OF_MEMORY if isinstance(error, MemoryError) else traceback.format_exc())
            raise

    def abort(self, report: str) -> NoReturn:
        abort_job(self.comm, f"rank {self.rank} failed:\n{report}", 1)

    def warn(self, message: str) -> None:
        if self.rank == 0:
            warnings.warn(message, HestonWarning, stacklevel=3)


ALONE = Team()


def abort_job(comm: Any, message: str, exit_code: int) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    comm.Abort(exit_code)
    os._exit(exit_code)  # MPICH only asks its launcher to end the job, and returns


def all_arrive(comm: Any, seconds: float) -> bool:
    """Whether all ranks of `comm` reach this `Ibarrier` within `seconds`. If they do not, the caller must abort."""
    barrier, end = comm.Ibarrier(), time.monotonic() + seconds
    while not barrier.Test():
        if time.monotonic() > end:
            return False
        time.sleep(0.01)
    return True


def has_petsc() -> bool:
    try:
        return all(importlib.util.find_spec(name) for name in ("mpi4py", "petsc4py"))
    except (ImportError, ValueError):
        return False


@cache
def _launched() -> Launch | None:
    started = launch()
    if started and started.size > 1 and not has_petsc():
        raise InputError("launcher", f"started {started.size} ranks, but mpi4py or petsc4py is missing; {INSTALL_HINT}")
    return started if has_petsc() else None


def world() -> Team:
    """All the ranks that were launched. MPI is loaded only under a launcher, or if the caller has loaded it."""
    return _mpi_world() if _launched() or "mpi4py.MPI" in sys.modules else ALONE


@cache
def _mpi_world() -> Team:
    started = _launched()
    if started:
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian's h5py is otherwise serial under srun
    mpi = start_mpi()
    if started:
        check_joined(started, mpi)
        freezes.link(mpi.COMM_WORLD)
    return _watched(Team(mpi.COMM_WORLD))


def _watched(team: Team) -> Team:
    """Make an uncaught exception in the caller's own code end the job too."""

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        from mpi4py import MPI

        Team(MPI.COMM_WORLD).abort("".join(traceback.format_exception(kind, error, trace)))

    if team.size > 1 and getattr(sys.excepthook, "__module__", "") in ("sys", "apport_python_hook"):
        sys.excepthook = abort
    return team


def team_of(comm: Any) -> Team:
    """The team for a `comm=` argument: None for all ranks, or an mpi4py or PETSc communicator."""
    if comm is None:
        return world()
    if isinstance(comm, Team):
        return comm
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not hasattr(comm, "Allreduce"):
        raise InputError("comm", "must be an mpi4py or PETSc communicator; leave it out to use all ranks")
    return _watched(Team(comm))
