"""Persistent MPI requests that kernels can start and wait for, so that a message costs no Python.

A kernel knows a request by its address, and `MPI_Start` and `MPI_Wait` take nothing but addresses. The same compiled
code therefore serves any MPI library. The address 0 stands for a message with no rank at its other end.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types

from hpc_heston.runtime.kernel import inlined

_start = types.ExternalFunction("hpc_heston_MPI_Start", types.intc(types.intp))
_wait = types.ExternalFunction("hpc_heston_MPI_Wait", types.intc(types.intp, types.intp))
_STATUS = np.zeros(16)  # room for any library's MPI_Status, which nothing reads


class Requests:
    """Makes requests on `comm`, and keeps them and their buffers until `close`."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        library = ctypes.CDLL(MPI.__file__)  # its symbols include those of the MPI that it is linked to
        for name in ("MPI_Start", "MPI_Wait"):
            binding.add_symbol(f"hpc_heston_{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
        self._mpi, self._comm = MPI, comm
        self._made: list[Any] = []
        self.status = _STATUS.ctypes.data

    def send(self, buffer: np.ndarray, rank: int | None, tag: int) -> int:
        return self._make(self._comm.Send_init, buffer, rank, tag)

    def receive(self, buffer: np.ndarray, rank: int | None, tag: int) -> int:
        return self._make(self._comm.Recv_init, buffer, rank, tag)

    def close(self) -> None:
        while self._made:
            self._made.pop().Free()

    def _make(self, maker: Any, buffer: np.ndarray, rank: int | None, tag: int) -> int:
        if rank is None:
            return 0
        self._made.append(maker([buffer, self._mpi.DOUBLE], rank, tag))
        return self._mpi._addressof(self._made[-1])


@inlined
def start(request: int) -> None:
    if request and _start(request):
        raise RuntimeError("MPI_Start failed")


@inlined
def wait(request: int, status: int) -> None:
    """Until the request is complete. `status` is that of its `Requests`."""
    if request and _wait(request, status):
        raise RuntimeError("MPI_Wait failed")
