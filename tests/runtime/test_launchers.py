"""Knowing what was launched, and refusing a PETSc that would give wrong numbers."""

import os
import sys
from pathlib import Path

import pytest
from support import ROOT, cli, python

import hpc_heston as hh
from hpc_heston.runtime import petsc
from hpc_heston.runtime.dmda import DmdaPartition
from hpc_heston.runtime.launcher import Launch, launch, spans_nodes, srun_step
from hpc_heston.runtime.team import ALONE

JOB = ROOT / "jobs" / "american_put.toml"
STEP = "SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=4"


def set_environment(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", None),
        ("SLURM_PROCID=0 SLURM_NTASKS=4", None),  # a batch script
        (STEP, Launch(0, 4)),
        (f"{STEP} PMIX_RANK=0 PMIX_NAMESPACE=slurm.pmix.7.0", Launch(0, 4)),
        (f"{STEP} OMPI_COMM_WORLD_RANK=5 OMPI_COMM_WORLD_SIZE=8", Launch(5, 8)),
        (f"{STEP} PMI_RANK=5 PMI_SIZE=8", Launch(5, 8)),
        (f"{STEP} PMIX_RANK=5 PMIX_NAMESPACE=prterun-1@1", Launch(5, 6, exact=False)),
        ("PMIX_RANK=0", Launch(0, 1, exact=False)),
        ("PALS_RANKID=1 PALS_LOCAL_SIZE=4", Launch(1, 4, exact=False)),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMI_RANK=0 PMI_SIZE=1 SLURM_PTY_PORT=1", None),
        (f"{STEP} SLURM_PTY_PORT=1 SLURM_TASK_PID={os.getpid()}", Launch(0, 4)),
        ("SLURM_PROCID=2 SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", Launch(2, 4)),
        (f"{STEP} SLURM_PTY_PORT=1 PMI_RANK=0 PMI_SIZE=4 MPI_LOCALNRANKS=4", Launch(0, 4)),
    ],
    ids=range(13),
)
def test_what_each_launcher_announces(monkeypatch, variables, expected):
    set_environment(monkeypatch, variables)
    assert launch() == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("SLURM_STEP_NUM_NODES=1", False),
        ("SLURM_STEP_NUM_NODES=2", True),
        ("MPI_LOCALNRANKS=3", True),
        ("MPI_LOCALNRANKS=4 SLURM_STEP_NUM_NODES=2", False),  # an mpiexec on one node of a larger step
    ],
)
def test_whether_four_ranks_span_nodes(monkeypatch, variables, expected):
    set_environment(monkeypatch, variables)
    assert spans_nodes(Launch(0, 4)) == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (f"{STEP} SLURM_JOB_ID=7 SLURM_STEP_ID=2", "7.2"),
        (f"{STEP} SLURM_JOB_ID=7 SLURM_STEP_ID=2 SLURM_ARRAY_JOB_ID=7 SLURM_ARRAY_TASK_ID=0", "7_0.2"),
        (f"{STEP} SLURM_JOB_ID=7 SLURM_STEP_ID=2 PMI_RANK=0 PMI_SIZE=4 MPI_LOCALNRANKS=4", ""),
        (f"{STEP} SLURM_JOB_ID=7 SLURM_STEP_ID=2 OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=2", ""),
        ("SLURM_JOB_ID=7 PMI_RANK=0 PMI_SIZE=4", ""),
    ],
)
def test_only_a_step_that_srun_made_for_the_ranks_may_be_cancelled(monkeypatch, variables, expected):
    set_environment(monkeypatch, variables)
    assert srun_step() == expected


@pytest.mark.slow
def test_mpi_starts_with_the_thread_level_that_was_asked_for():
    script = "from hpc_heston.runtime.mpi_start import *; m = start_mpi(); assert m.Query_thread() == m.THREAD_FUNNELED"
    python("-c", script, ranks=2, env={"MPI4PY_RC_THREAD_LEVEL": "funneled"})


@pytest.mark.slow
@pytest.mark.parametrize("variables", [{"PMIX_RANK": "1"}, {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"}])
def test_ranks_that_know_only_their_number_do_not_run_alone(tmp_path, variables):
    done = cli("run", JOB, cwd=tmp_path, env=variables, check=False)
    assert (done.returncode, done.stdout) == (2, "")
    if "PMIX_RANK" in variables and "(MPICH" in done.stderr:
        assert "launcher: it started these tasks with PMIx, for which" in done.stderr
    else:
        assert "launcher: started 2 or more processes, but MPI sees 1" in done.stderr


@pytest.mark.slow
def test_a_complex_petsc_is_refused(tmp_path):
    """Debian's own build where the tests run on Debian's packages. Elsewhere the real one claims to be complex."""
    import petsc4py

    other = Path(petsc4py.__file__.replace("-real/", "-complex/")).parents[1]
    if "-complex" in str(other):
        assert other.is_dir(), "scripts/test installs python3-petsc4py-complex"
    else:
        other = tmp_path
        (other / "sitecustomize.py").write_text("from petsc4py import PETSc\nPETSc.ScalarType = complex")
    done = cli("run", JOB, ranks=2, cwd=tmp_path, env={"PYTHONPATH": str(other)}, check=False)
    assert (done.returncode, done.stdout) == (2, "") and done.stderr.count("built for complex numbers") == 1
    done = cli("doctor", cwd=tmp_path, env={"PYTHONPATH": str(other)}, check=False)
    assert done.returncode == 1 and "built for complex numbers" in done.stdout


def test_single_precision_is_refused(monkeypatch):
    petsc.petsc()
    monkeypatch.setattr(sys.modules["petsc4py.PETSc"], "ScalarType", "float32")
    with pytest.raises(hh.InputError, match="built for 32-bit precision"):
        petsc.petsc.__wrapped__()


@pytest.mark.parametrize(("shape", "words"), [((50_000, 50_000), "points"), ((10_000, 10_000), "use more ranks")])
def test_a_grid_past_32_bit_indices_is_refused(monkeypatch, shape, words):
    monkeypatch.setattr(petsc.petsc(), "IntType", "int32")
    with pytest.raises(hh.InputError, match=f"^grid: .*{words}.*64-bit"):
        DmdaPartition(shape, 2, ALONE, (1, 1))
