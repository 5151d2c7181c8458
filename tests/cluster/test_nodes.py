"""Jobs across three nodes of a real Slurm, each in namespaces of its own."""

import csv
import re
import signal
import sys

import numpy as np
import pytest
from checkpoint_support import busy_job, wait_for
from process_support import command_line, send
from slurm_support import BOOK_FLAGS, JOB, LOCAL_SLURM, MODEL, PUT, assert_right, logs, private_slurm
from support import ROOT

import hpc_heston as hh

pytestmark = pytest.mark.slow
SPREAD = "--set", "slurm.cores_per_node=1"
COMMAND = sys.executable, "-m", "hpc_heston"


@pytest.fixture(scope="module")
def cluster():
    with private_slurm(nodes=3) as started:
        yield started


@pytest.fixture
def slurm(cluster, tmp_path):
    (tmp_path / "put.toml").write_text(JOB)
    yield cluster
    cluster("scancel", "--partition=local")


@pytest.fixture(scope="module")
def srun(cluster):
    return "srun", f"--mpi={'pmix' if cluster.has_open_mpi() else 'pmi2'}", "--kill-on-bad-exit"


def test_a_study_and_a_book_across_nodes(slurm, tmp_path):
    study = "--set", "study.levels=[[33, 17, 16], [65, 33, 64]]", "--set", "slurm.ranks=2"
    *_, collector = slurm.submit("put.toml", *SPREAD, *study, cwd=tmp_path)
    (tmp_path / "book.csv").write_text("maturity\n0.5\n0.25\n1\n")
    slurm.submit("book.csv", *BOOK_FLAGS, *SPREAD, "--set", "slurm.ranks=2", "--tol", "1e-4", cwd=tmp_path)
    slurm.finish()
    rows = list(csv.DictReader((tmp_path / "book-priced.csv").read_text().splitlines()))
    truths = [hh.closed_form(MODEL, PUT.replace(maturity=maturity), 100, 0.09) for maturity in (0.5, 0.25, 1)]
    assert [float(row["price"]) for row in rows] == pytest.approx(truths, abs=1e-2)
    found = hh.Study(tmp_path / "put.h5")
    assert [row["status"] for row in found.rows] == ["ok", "ok"], logs(tmp_path)
    assert_right(tmp_path / found.rows[1]["file"], 1)
    shown = slurm(*COMMAND, "show", "put.h5", cwd=tmp_path)
    assert f"{shown}\nwrote " in (tmp_path / f"put-{collector}.out").read_text()
    assert not list(tmp_path.glob(".*"))


def test_a_folder_that_only_one_node_sees(slurm, srun, tmp_path):
    private = slurm.folder / "local"
    on_two_nodes = *srun, "-N2", "--nodelist=node1,node2", *COMMAND
    done = slurm.attempt(*on_two_nodes, "run", "put.toml", "-o", private / "put.h5", cwd=tmp_path)
    assert (
        done.returncode == 0 and f"warning: output: the folder {private} on node1 is not seen from node2" in done.stderr
    )
    # A warning is enough, since the file is whole: a second run checks every field against its checksum.
    again = slurm.attempt(*on_two_nodes, "run", "put.toml", "-o", private / "put.h5", cwd=tmp_path)
    assert again.returncode == 0 and "already holds the result" in again.stderr and again.stdout == done.stdout
    study = "study", "put.toml", "--set", "study.levels=2", "-o", private / "study.h5"
    done = slurm.attempt(*on_two_nodes, *study, cwd=tmp_path)
    assert done.returncode == 2 and "not seen from node2" in done.stderr and "done in" not in done.stderr
    (job,) = slurm.submit("put.toml", "-o", private / "queued.h5", cwd=tmp_path)
    slurm.finish()
    assert slurm.outcome(job) == ("FAILED", "0") and f"does not see {private} as submit did" in logs(tmp_path)


@pytest.mark.parametrize("kind", ["none", "pmi2", "pmix", "cray_shasta"])
def test_an_srun_that_mpi_cannot_start_under_names_the_one_to_use(slurm, srun, tmp_path, kind):
    done = slurm.attempt("srun", f"--mpi={kind}", "-N2", *COMMAND, "run", "put.toml", cwd=tmp_path)
    if done.returncode == 0:  # this MPI was built for it
        assert_right(tmp_path / "put.h5", 2)
    else:
        (message,) = (line for line in done.stderr.splitlines() if not line.startswith("srun:"))
        assert message.startswith("error: launcher: ") and f"srun {srun[1]}" in message


def test_petsc_across_nodes_works_or_says_which_network_to_use(slurm, srun, tmp_path):
    run = *srun, "-N3", *COMMAND, "run", "put.toml", "--set", "method.name=implicit", "--force"
    done = slurm.attempt(*run, cwd=tmp_path, env={"MPIR_CVAR_CH4_NETMOD": "ucx"})
    if done.returncode != 0:  # an MPICH that loses messages there, and keeps off UCX when left to itself
        assert done.returncode == 2 and done.stderr.count("set MPIR_CVAR_CH4_NETMOD=ofi") == 1, done.stderr
        slurm(*run, cwd=tmp_path)
    assert_right(tmp_path / "put.h5", 3)


@pytest.mark.parametrize(
    ("joined", "ending", "died"),
    [(False, "os._exit(1)", True), (True, "os._exit(1)", True), (True, "sys.exit()", False)],
    ids=["in its start", "later", "by choice"],
)
def test_a_plain_srun_ends_when_a_rank_dies(slurm, srun, joined, ending, died):
    """The ranks part from MPI first, since Open MPI would report a death to Slurm itself."""
    program = f"""
import os, sys, time
from hpc_heston.runtime import freezes
freezes.watch()
if {joined}:
    from hpc_heston.runtime.team import world
    world().allgather(None)
    sys.modules["mpi4py.MPI"].Finalize()
if os.environ["SLURM_PROCID"] == "1":
    {ending}
time.sleep({60 if died else 3})
print("still here")
"""
    done = slurm.attempt(*srun[:2], "-N2", sys.executable, "-c", program, env={"HPC_HESTON_FREEZE_SECONDS": "1.5"})
    assert done.stdout == ("" if died else "still here\n") and done.stderr.count("ending the job") == died, done.stderr


def test_a_command_typed_into_a_step_runs_alone_but_tasks_with_a_terminal_do_not(slurm, srun, tmp_path):
    def on_a_terminal(*command, typed=""):
        spawn = "import pty, sys; pty.spawn(sys.argv[1:])"
        return slurm(sys.executable, "-c", spawn, *command, cwd=tmp_path, typed=typed)

    run = " ".join((*COMMAND, "run", "put.toml"))
    typed = f"{run} -o typed.h5 --set method.name=implicit; exit\n"
    printed = on_a_terminal("srun", "--mpi=pmi2", "-n2", "--pty", "bash", "--norc", typed=typed)
    assert (tmp_path / "typed.h5").exists(), printed
    assert hh.load(tmp_path / "typed.h5").info["ranks"] == 1
    printed = on_a_terminal(*srun, "-N2", "--pty", *run.split())
    assert (tmp_path / "put.h5").exists(), printed
    assert_right(tmp_path / "put.h5", 2)


def test_the_environment_does_not_overrule_the_job(slurm, tmp_path):
    hostile = {
        "SBATCH_ACCOUNT": "other",
        "SBATCH_TIMELIMIT": "1",
        "SBATCH_PARTITION": "none",
        "SBATCH_ARRAY_INX": "0-3",
    }
    hostile |= {
        "SBATCH_MEM_PER_NODE": "5",
        "SLURM_MEM_PER_NODE": "5",
        "SLURM_JOB_ID": "1",
        "SLURM_NTASKS_PER_NODE": "2",
    }
    own = "--set", "slurm.account=mine", "--set", "slurm.partition=local", "--set", "slurm.ranks=3", *SPREAD
    (job,) = slurm.submit("put.toml", *own, cwd=tmp_path, env=hostile)
    record = slurm("scontrol", "-o", "show", "job", job)
    assert "Account=mine" in record and "TimeLimit=00:10:00" in record and "MinMemoryCPU=768M" in record
    slurm.finish()
    assert slurm.outcome(job) == ("COMPLETED", "0") and "Array" not in record, logs(tmp_path)
    assert_right(tmp_path / "put.h5", 3)


def test_a_partitions_limit_on_nodes(slurm, tmp_path):
    slurm("scontrol", "create", "PartitionName=narrow", "Nodes=ALL", "MaxNodes=2")
    large = "grid.spot_points=8193", "grid.variance_points=4097", "grid.time_steps=100000", "slurm.memory_per_node=0"
    dry_run = *COMMAND, "submit", "put.toml", "--dry-run", *(f"--set={key}" for key in large)
    assert "--nodes=2\n" in slurm(*dry_run, cwd=tmp_path, env={"SBATCH_PARTITION": "narrow"})


def test_the_plain_study_script_passes_its_options_on(slurm, tmp_path):
    slurm("scontrol", "create", "PartitionName=other", "Nodes=ALL")
    options = "--account=mine", "--partition=other", "--time=7", "--mem=900M", "--ntasks=1", "--job-name=passed"
    slurm(
        "sbatch",
        *options,
        ROOT / "slurm/study.sbatch",
        "put.toml",
        "--set",
        "study.levels=[[33, 17, 16]]",
        cwd=tmp_path,
    )
    slurm.finish()
    jobs = slurm("squeue", "-h", "--states=all", "--name=passed", "-o", "%a %P %l %m %T").splitlines()
    assert jobs == ["mine other 7:00 900M COMPLETED"] * 3, logs(tmp_path)


def test_a_solve_outlives_a_frozen_node_and_a_dead_one(slurm, tmp_path):
    """Last, since it leaves a node down."""
    (tmp_path / "put.toml").write_text(busy_job(100))
    checkpoint, patience = tmp_path / "put.h5.checkpoint", {"HPC_HESTON_FREEZE_SECONDS": "3"}
    (job,) = slurm.submit("put.toml", *SPREAD, "--set", "slurm.ranks=2", cwd=tmp_path, env=patience)

    def nodes():
        return slurm("scontrol", "show", "hostnames", slurm("squeue", "-h", "-j", job, "-o", "%N")).split()

    wait_for(checkpoint.exists, "a checkpoint", 0.01)
    # Everything of the job on its first node, the batch script too. Slurm's daemons there notice nothing.
    first = nodes()[0]
    ours = [pid for pid in slurm.processes_on(first) if re.search("python|mpiexec|hydra", command_line(pid)[0])]
    script = [pid for pid in slurm.processes_on(first) if "slurm_script" in " ".join(command_line(pid))]
    send(ours + script, signal.SIGSTOP)
    wait_for(lambda: "resuming" in logs(tmp_path), "the job to resume", 0.01)
    slurm(LOCAL_SLURM, "kill", nodes()[1])
    slurm.finish()
    assert slurm.outcome(job) == ("COMPLETED", "2"), logs(tmp_path)
    assert "submit the job again" not in logs(tmp_path)
    solution = hh.load(tmp_path / "put.h5")
    assert solution.info["resumed_at_step"] > 0
    unbroken = hh.solve(solution.model, solution.option, hh.Grid(257, 129, 500), spots=[10], variances=[0.0625])
    np.testing.assert_allclose(solution.read("value"), unbroken.read("value"), 0, 1e-10)
