"""Keeping clear of MPICH's faults. Nothing here changes another MPI."""

from __future__ import annotations

import ctypes
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_heston.runtime.errors import InputError

_NETWORK = "MPIR_CVAR_CH4_NETMOD"
_TRIES, _PAUSE = 300, 0.01  # a sound MPI needs one try; they are counted so that a suspended job loses none


def lacks_pmix(mpi: Any) -> bool:
    """Whether this is an MPICH that was neither configured with PMIx nor linked to it."""
    configured = re.search(r"^MPICH configure:.*", mpi.Get_library_version(), re.MULTILINE)
    if configured is None or "pmix" in configured[0]:
        return False
    return not hasattr(ctypes.CDLL(mpi.__file__), "PMIx_Init")


def unlink_shared_memory() -> None:
    """Take the name from the segment that this node's ranks have all mapped by the end of `MPI_Init`.

    MPICH 5 leaves it behind when it is killed. A requeued job step gets the same name, and with it the old messages.
    """
    with suppress(OSError):
        for segment in re.findall(rb" (/dev/shm/mpich_shm_\w+)$", Path("/proc/self/maps").read_bytes(), re.MULTILINE):
            os.unlink(segment)


def prefer_ofi(mpi: Any) -> None:
    """Before it starts, make an MPICH that has both use OFI and not UCX, unless the user has chosen.

    On UCX it would fail `check_wildcard_receives`.
    """
    if re.search(r"^MPICH Device:\s*ch4:ucx\b.*\bofi\b", mpi.Get_library_version(), re.MULTILINE):
        os.environ.setdefault(_NETWORK, "ofi")


def check_wildcard_receives(comm: Any) -> None:
    """Refuse an MPI that can lose a receive from any source, with which PETSc sets up every exchange. Collective.

    MPICH 4.3.2 to 5.0.2 on UCX never completes one whose message came from another node before it was posted.
    """
    ring = comm.Dup()
    sound = ring.allgather(_receives_early_message(ring))
    ring.Free()
    if not all(sound):
        raise InputError(
            "MPI",
            f"rank {sound.index(False)} cannot receive from MPI_ANY_SOURCE, so PETSc would hang. MPICH on UCX has this "
            f"fault between nodes; set {_NETWORK}=ofi, or use an MPICH built with OFI, or Open MPI",
        )


def _receives_early_message(ring: Any) -> bool:
    """Each rank writes to the next, so some message crosses between nodes if there are several."""
    from mpi4py import MPI

    sending = ring.Isend(b".", (ring.rank + 1) % ring.size)
    ring.Probe((ring.rank - 1) % ring.size)
    receiving = ring.Irecv(bytearray(1), MPI.ANY_SOURCE)
    sending.Wait()
    for _ in range(_TRIES):
        if receiving.Test():
            return True
        time.sleep(_PAUSE)
    receiving.Cancel()
    receiving.Wait()
    return False
