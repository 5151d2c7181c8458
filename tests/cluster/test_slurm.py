"""Jobs on a real, private Slurm."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from checkpoint_support import PUBLISHED, busy_job, wait_for
from slurm_support import JOB, MODEL, PUT, assert_right, logs, private_slurm
from support import RELEASED, ROOT, cli

import hpc_heston as hh

AWKWARD = "a b'c\"d %j $(touch ran) `touch ran`;\\\n#SBATCH --hold\né"


@pytest.fixture(scope="module")
def cluster():
    with private_slurm() as started:
        yield started


@pytest.fixture
def slurm(cluster):
    yield cluster
    cluster("scancel", "--partition=local")


def test_it_listens_on_loopback_only(slurm):
    ports = re.findall(r"Port=(\d+)", Path(slurm.env["SLURM_CONF"]).read_text())
    sockets = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()]
    for port in ports:
        addresses = [row[1] for row in sockets if row[1].endswith(f":{int(port):04X}") and row[3] == "0A"]
        assert len(addresses) == 1 and re.fullmatch("......7F:....", addresses[0])


@pytest.mark.slow
def test_two_ranks_under_srun_with_awkward_names(slurm, tmp_path):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    (folder / f"{AWKWARD}.toml").write_text(JOB + "slurm = {ranks = 2}")
    mpi = "pmix" if slurm.has_open_mpi() else "pmi2"
    (folder / "site.toml").write_text(f'[slurm]\nlauncher = "srun"\nmpi = "{mpi}"\nsetup = "echo prepared"')
    (job,) = slurm.submit(f"{AWKWARD}.toml", "--profile", "site.toml", cwd=folder)
    (folder / f"{AWKWARD}.toml").write_text("edited while the job waits")
    slurm.finish()
    assert slurm.outcome(job) == ("COMPLETED", "0"), logs(folder)
    assert_right(folder / f"{AWKWARD}.h5", 2)
    assert "prepared" in logs(folder) and "price" in logs(folder)
    assert not list(tmp_path.rglob("ran")) and not list(folder.glob(".*"))


@pytest.mark.slow
def test_an_array_study_with_a_stored_reference_and_a_case_that_fails(slurm, tmp_path):
    (tmp_path / "jobs").mkdir()
    hh.solve(MODEL, PUT, hh.Grid(257, 129, 512), spots=[100], variances=[0.09]).save(tmp_path / "jobs" / "fine.h5")
    study = """study = {levels = [[33, 17, 16], [65, 33, 64]], reference = "fine.h5", variants = [
        {label = "good'\\nEND\\n$(touch ran)"}, {label = "bad", grid.spot_max = 90, study.levels = [[33, 17]]}]}"""
    (tmp_path / "jobs" / "put.toml").write_text(JOB + study)
    array, collector = slurm.submit("jobs/put.toml", "--profile", "local", cwd=tmp_path)
    slurm.finish()
    assert [slurm.outcome(f"{array}_{n}")[0] for n in range(3)] == ["COMPLETED", "COMPLETED", "FAILED"], logs(tmp_path)
    found = hh.Study(tmp_path / "put.h5")
    assert [row["status"] for row in found.rows] == ["ok", "ok", "failed"]
    assert 3.3 < found.rows[1]["l2_order"] < 4.5
    assert found.prices[1]["price"] == pytest.approx(hh.closed_form(MODEL, PUT, 100, 0.09), abs=5e-4)
    assert "l2_order" in (tmp_path / f"put-{collector}.out").read_text() and not list(tmp_path.rglob("ran"))
    assert "cases=(2)" in cli("submit", "jobs/put.toml", "--dry-run", cwd=tmp_path, env=slurm.env).stdout


@pytest.mark.slow
def test_a_job_is_signalled_requeued_and_finished(slurm, tmp_path):
    (tmp_path / "put.toml").write_text(busy_job(100))
    (job,) = slurm.submit("put.toml", "--set", "slurm.ranks=2", cwd=tmp_path)
    wait_for((tmp_path / "put.h5.checkpoint").exists, "a checkpoint")
    slurm("scancel", "--batch", "--signal=USR1", job)  # what --signal=B:USR1 does near the limit
    slurm.finish()
    assert slurm.outcome(job) == ("COMPLETED", "1"), logs(tmp_path)
    step = re.search(r"stopped: on SIGUSR1, at step (\d+)", logs(tmp_path))[1]
    assert "-----" not in logs(tmp_path)  # the banners with which MPI reports a crash
    solution = hh.load(tmp_path / "put.h5")
    assert solution.info["resumed_at_step"] == int(step) and not (tmp_path / "put.h5.checkpoint").exists()
    unbroken = hh.solve(solution.model, solution.option, hh.Grid(257, 129, 500), spots=[10], variances=[0.0625])
    np.testing.assert_allclose(solution.read("value"), unbroken.read("value"), 0, 1e-10)
    assert solution.at(10, 0.0625).price == pytest.approx(PUBLISHED, abs=1e-4)


@pytest.mark.slow
def test_when_a_job_returns_to_the_queue(slurm, tmp_path):
    """Task 0 stops for ever, 1 fails, 2 fails with a node out of reach, and 3 stops because it is cancelled."""
    (tmp_path / "task").write_text(
        """echo "task $SLURM_ARRAY_TASK_ID has $((HPC_HESTON_DEADLINE - $(date +%s))) s in step $SLURM_STEP_ID"
        case $SLURM_ARRAY_TASK_ID in 0) exit 75;; 1 | 2) exit 1;; esac
        trap 'sleep 1; echo saved; exit 75' TERM; touch waiting; while :; do sleep 0.1; done"""
    )
    functions = (ROOT / "slurm" / "functions.sh").read_text()
    ending = """requeues=1
        ((SLURM_ARRAY_TASK_ID != 2)) || SLURM_JOB_NUM_NODES=2
        ((SLURM_ARRAY_TASK_ID != 0)) || launcher=(srun --mpi=none)
        run_or_requeue "${launcher[@]}" bash task"""
    (tmp_path / "script").write_text(f"#!/bin/bash\nset -euo pipefail\n{functions}{ending}")
    job = slurm("sbatch", "--parsable", "--array=0-3", "--time=10", "--open-mode=append", "script", cwd=tmp_path)
    wait_for((tmp_path / "waiting").exists, "the last task")
    slurm("scancel", f"{job}_3")
    slurm.finish()
    outcomes = [slurm.outcome(f"{job}_{n}") for n in range(4)]
    assert outcomes == [("FAILED", "1"), ("FAILED", "0"), ("FAILED", "1"), ("CANCELLED", "0")], logs(tmp_path)
    assert "which is the limit" in logs(tmp_path) and "saved" in logs(tmp_path)
    left = list(map(int, re.findall(r"has (\d+) s", logs(tmp_path))))
    assert len(left) == 6 and all(300 < seconds <= 590 for seconds in left)
    assert len(set(re.findall(r"task 0 .* in step (\d+)", logs(tmp_path)))) == 2  # MPICH names its memory after it


@pytest.mark.slow
@pytest.mark.parametrize("folder", [ROOT, RELEASED], ids=["current", "released"])
def test_the_plain_scripts_work_as_they_are(slurm, tmp_path, folder):
    (tmp_path / "a put.toml").write_text(JOB)
    slurm("sbatch", folder / "slurm" / "run.sbatch", "a put.toml", cwd=tmp_path)
    study = "a put.toml", "-o", "a study.h5", "--set", "study.levels=[[33, 17, 16], [65, 33, 64]]"
    slurm("sbatch", "--ntasks=1", folder / "slurm" / "study.sbatch", *study, cwd=tmp_path)
    scaling = slurm("sbatch", "--parsable", folder / "slurm" / "scaling.sbatch", "a put.toml", cwd=tmp_path)
    slurm.finish()
    assert (tmp_path / f"scaling-{scaling}" / "scaling.png").exists(), logs(tmp_path)
    assert_right(tmp_path / "a put.h5", 2)
    for ranks in (1, 2):
        assert_right(tmp_path / f"scaling-{scaling}" / f"ranks-{ranks}.h5", ranks)
    assert [row["status"] for row in hh.Study(tmp_path / "a study.h5").rows] == ["ok", "ok"]


@pytest.mark.slow
def test_scripts_that_the_release_queued_still_run(slurm, tmp_path):
    for script in (RELEASED / "queued").iterdir():
        text = script.read_text().replace("@PYTHON@", sys.executable).replace("@FOLDER@", str(tmp_path))
        (tmp_path / script.name).write_text(text)
    (tmp_path / "queued-study.slurm").mkdir()
    slurm("sbatch", "run.sbatch", cwd=tmp_path)
    array = slurm("sbatch", "--parsable", "cases.sbatch", cwd=tmp_path)
    slurm("sbatch", f"--dependency=afterany:{array}", "collect.sbatch", cwd=tmp_path)
    slurm.finish()
    assert [row["status"] for row in hh.Study(tmp_path / "queued-study.h5").rows] == ["ok"] * 6, logs(tmp_path)
    now, then = (hh.load(path).at(100, 0.09).price for path in (tmp_path / "queued-put.h5", RELEASED / "finished.h5"))
    assert now == pytest.approx(then, abs=0.01)


@pytest.mark.slow
def test_a_study_that_slurm_refuses_in_part_is_withdrawn(slurm, tmp_path):
    (tmp_path / "put.toml").write_text(JOB)
    too_wide = "--profile", "baylor", "--set", "slurm.options=['--hold']", "--set", "slurm.nodes=2"
    too_wide += "--set", "slurm.cores_per_node=4096", "--set", "slurm.memory_per_node=10000"
    too_wide += "--set", "study.levels=[[33, 17, 16], [65537, 32769, 100000]]"
    done = cli("submit", "put.toml", *too_wide, cwd=tmp_path, env=slurm.env, check=False)
    assert done.returncode == 1 and done.stderr.splitlines()[-1].startswith("error: sbatch failed: ")
    assert slurm("squeue", "-h", "--states=all", "--name=put", "-o", "%T %Z").count(f"CANCELLED {tmp_path}") == 1
