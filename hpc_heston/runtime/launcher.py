"""What the launcher says that it started."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import NamedTuple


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
    """Whether a launcher other than srun started this process. srun sets the variables of PMI, PMIx and PALS too.

    MPI_LOCALNRANKS is the mark of MPICH's and Intel's mpiexec.
    """
    pals = "PALS_RANKID" in os.environ and "mpi_cray_shasta" not in os.environ.get("PALS_SPOOL_DIR", "")
    marked = pals or "MPI_LOCALNRANKS" in os.environ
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


def srun_step() -> str:
    """The name by which `scancel` knows the step of which this process is a task, or "" if it is not srun's."""
    if "SLURM_STEP_ID" not in os.environ or _under_another_launcher():
        return ""
    if launch() != _announced("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"):
        return ""
    # An array task must be named in full, or that step of the whole array would be meant.
    array, task = _number("SLURM_ARRAY_JOB_ID"), _number("SLURM_ARRAY_TASK_ID")
    job = _number("SLURM_JOB_ID") if task is None else f"{array}_{task}"
    return f"{job}.{os.environ['SLURM_STEP_ID']}"


def under_srun_without_pmix() -> bool:
    other_ways = {"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "MPI_LOCALNRANKS"}
    return "SLURM_STEP_ID" in os.environ and other_ways.isdisjoint(os.environ)


def spans_nodes(started: Launch) -> bool:
    """Whether MPICH's mpiexec, or srun, has used several nodes. The same on every rank."""
    if on_this_node := _number("MPI_LOCALNRANKS"):
        return on_this_node < started.size
    return (_number("SLURM_STEP_NUM_NODES") or 1) > 1
