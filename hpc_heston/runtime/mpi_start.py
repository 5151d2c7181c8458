"""Starting MPI to match what the launcher has started."""

from __future__ import annotations

import os
import re
import sys
from typing import Any

from hpc_heston.runtime import mpich
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.launcher import Launch, launch, spans_nodes, under_srun_without_pmix


def start_mpi() -> Any:
    """The module `mpi4py.MPI`, started. Collective over all that were launched."""
    started = launch()
    if "mpi4py.MPI" not in sys.modules:
        if started:
            import mpi4py

            mpi4py.rc.initialize, mpi4py.rc.finalize = False, True  # the library must be looked at before it starts
        elif "SLURM_STEP_ID" in os.environ:
            return _start_alone()
    from mpi4py import MPI

    if started and not MPI.Is_initialized():
        _check_suits_launcher(MPI)
        if spans_nodes(started):
            mpich.prefer_ofi(MPI)
        MPI.Init_thread(_thread_level(MPI))
    if started:
        mpich.unlink_shared_memory()
    return MPI


def _thread_level(mpi: Any) -> int:
    """The one that mpi4py would have asked for."""
    import mpi4py

    name = os.environ.get("MPI4PY_RC_THREAD_LEVEL", mpi4py.rc.thread_level)
    return getattr(mpi, f"THREAD_{name.upper()}", mpi.THREAD_MULTIPLE)


def _start_alone() -> Any:
    """Hide the step's variables meanwhile, or MPI would look for the other tasks, or abort for want of a way to."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(("SLURM_", "PMI_", "PMIX_"))}
    try:
        from mpi4py import MPI
    finally:
        os.environ.update(hidden)
    return MPI


def _check_suits_launcher(mpi: Any) -> None:
    """Refuse a library that cannot talk to this launcher, since it would abort with a page of its own."""
    name = library(mpi)
    if under_srun_without_pmix() and (version := re.match(r"Open MPI v([\w.]+)", name)) and _lacks_pmi(version[1]):
        kind = "cray_shasta" if "PALS_RANKID" in os.environ else "pmi2" if "PMI_RANK" in os.environ else "none"
        raise InputError(
            "launcher",
            f"srun started these tasks with --mpi={kind}, under which {version[0]} cannot start; use srun --mpi=pmix, "
            "or mpiexec",
        )
    if "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ and mpich.lacks_pmix(mpi):
        raise InputError(
            "launcher",
            f"it started these tasks with PMIx, for which mpi4py's library ({name}) was not built; use that library's "
            "mpiexec, or srun --mpi=pmi2",
        )


def _lacks_pmi(version: str) -> bool:
    """Whether this Open MPI is known to have none of the components for Slurm's or Cray's older interfaces."""
    import subprocess  # seldom needed, and every command imports this module at its start

    try:
        listing = subprocess.run(["ompi_info", "--parsable"], capture_output=True, text=True, errors="replace").stdout
    except OSError:
        return False
    return f"ompi:version:full:{version}\n" in listing and not re.search(r"^mca:pmix:(s1|s2|cray):", listing, re.M)


def library(mpi: Any) -> str:
    """The name and version of the MPI library."""
    return " ".join(mpi.Get_library_version().replace("\0", "").splitlines()[0].split(",")[0].split())


def check_joined(started: Launch, mpi: Any) -> None:
    """Refuse processes that each believe that they are alone, as they do under the launcher of another MPI."""
    size = mpi.COMM_WORLD.size
    joined = size == started.size if started.exact else size >= started.size
    if not joined:
        name = library(mpi)
        raise InputError(
            "launcher",
            f"started {started.size}{'' if started.exact else ' or more'} processes, but MPI sees {size}: it does not "
            f"suit mpi4py's library ({name}). Use that library's mpiexec, or srun "
            f"--mpi={'pmix' if name.startswith('Open MPI') else 'pmi2'}",
        )
