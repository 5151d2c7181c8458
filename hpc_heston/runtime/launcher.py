"""What the launcher says that it started, and starting MPI to match."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from typing import Any, NamedTuple

from hpc_heston.runtime.errors import InputError


class Launch(NamedTuple):
    """This process's rank, and the number of processes. Where that is not `exact` there are at least so many."""

    rank: int
    size: int
    exact: bool = True


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def _announced(rank_name: str, size_name: str) -> Launch | None:
    rank, size = _number(rank_name), _number(size_name)
    return None if rank is None or size is None else Launch(rank, size)


def launch() -> Launch | None:
    """None for a process that runs alone and needs no MPI.

    An mpiexec comes before Slurm, since it passes on the variables of the step that started its daemons.
    """
    for prefix in ("OMPI", "MV2"):
        if started := _announced(f"{prefix}_COMM_WORLD_RANK", f"{prefix}_COMM_WORLD_SIZE"):
            return started
    step, pmi = _announced("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"), _announced("PMI_RANK", "PMI_SIZE")
    if step and pmi in (None, step) and not _under_another_launcher():
        # Many MPI builds cannot start under a bare srun, and a lone task has no need to.
        return None if step.size == 1 or _typed_into_a_shell(step) else step
    if pmi:
        return pmi
    for name in ("PALS_RANKID", "PMIX_RANK", "ALPS_APP_PE"):  # these launchers leave it to MPI to ask for the size
        if (rank := _number(name)) is not None:
            return Launch(rank, max(rank + 1, _number("PALS_LOCAL_SIZE") or 1), exact=False)
    return None


def _under_another_launcher() -> bool:
    """Whether a launcher other than srun started this process. srun sets the variables of PMI and PMIx too.

    MPI_LOCALNRANKS is the mark of MPICH's and Intel's mpiexec.
    """
    marked = "MPI_LOCALNRANKS" in os.environ or "PALS_RANKID" in os.environ
    return marked or not os.environ.get("PMIX_NAMESPACE", "slurm.").startswith("slurm.")


def _typed_into_a_shell(step: Launch) -> bool:
    """Whether this process only inherits the variables of `srun --pty bash`, and is not a task of that step itself.

    An interactive shell puts each command into a process group of its own.
    """
    if "SLURM_PTY_PORT" not in os.environ or step.rank > 0:
        return False
    with suppress(OSError):
        if task := _number("SLURM_TASK_PID"):
            return os.getpgid(task) != os.getpgrp()
    return True


def start_mpi() -> Any:
    """The module `mpi4py.MPI`, started. Collective over all that were launched."""
    started = launch()
    if "mpi4py.MPI" not in sys.modules and "SLURM_STEP_ID" in os.environ:
        if started is None:
            return _start_alone()
        if not {"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "MPI_LOCALNRANKS"} & set(os.environ):
            return _start_without_pmix()
    from mpi4py import MPI

    if not MPI.Is_initialized() and started:  # `_start_without_pmix` has refused once already
        return _start_without_pmix()
    return MPI


def _start_alone() -> Any:
    """Hide the step's variables meanwhile, or MPI would look for the other tasks, or abort for want of a way to."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(("SLURM_", "PMI_", "PMIX_"))}
    try:
        from mpi4py import MPI
    finally:
        os.environ.update(hidden)
    return MPI


def _start_without_pmix() -> Any:
    """Under `srun --mpi=none` or `pmi2`, an Open MPI that was not built for them aborts with a page of its own."""
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    if (version := re.match(r"Open MPI v([\w.]+)", library(MPI))) and _lacks_pmi(version[1]):
        raise InputError(
            "launcher",
            f"srun started these tasks with --mpi={'pmi2' if 'PMI_RANK' in os.environ else 'none'}, under which "
            f"{version[0]} cannot start; use srun --mpi=pmix, or mpiexec",
        )
    MPI.Init_thread()
    return MPI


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
