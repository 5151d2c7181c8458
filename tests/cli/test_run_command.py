"""`run`: job files as people save them, bad input, and faults on one rank."""

import csv
import io
import json
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import ENVIRONMENT, ROOT, TESTS, cli, python

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.results.whole_files import check_writable
from hpc_heston.runtime import progress
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import prepare

JOB = ROOT / "jobs" / "american_put.toml"
SMALL = ["--set", "grid.spot_points=67", "--set", "grid.variance_points=37", "--set", "grid.time_steps=24"]
CLEAN = JOB.read_text()


def job(tmp_path, content=CLEAN, *settings):
    (tmp_path / "job.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Job.from_tables(read_tables(tmp_path / "job.toml", settings))


def ours(stderr):
    return [line for line in stderr.splitlines() if line.startswith("error:")]


@pytest.mark.slow
def test_the_table_and_the_file_are_the_same_on_any_ranks(tmp_path):
    alone = cli("run", JOB, *SMALL, "--format", "csv", cwd=tmp_path)
    shared = cli(
        "run", JOB, *SMALL, "--format", "json", "-o", "four.h5", "--set", "grid.spot_ranks=2", ranks=4, cwd=tmp_path
    )
    rows, others = list(csv.DictReader(io.StringIO(alone.stdout))), json.loads(shared.stdout)
    assert list(rows[0]) == ["spot", "v0", "price", "delta", "gamma", "vega", "decay", "error"]
    assert [float(row["price"]) for row in rows] == pytest.approx([row["price"] for row in others], abs=1e-9)
    assert float(rows[2]["price"]) == pytest.approx(0.520034, abs=1e-3)
    with h5py.File(tmp_path / "american_put.h5") as one, h5py.File(tmp_path / "four.h5") as four:
        assert set(one) == set(four)
        assert (one.attrs["ranks"], four.attrs["ranks"]) == (1, 4)
        for name in ("spot", "variance", "value", "snapshots"):
            np.testing.assert_allclose(four[name], one[name], rtol=0, atol=1e-10 * 10)
    again = cli("run", JOB, cwd=tmp_path, check=False)
    assert (again.returncode, again.stdout) == (2, "")
    assert "--force" in again.stderr


@pytest.mark.slow
def test_fields_are_the_same_on_every_process_grid():
    python(TESTS / "methods/adi/ranks_adi.py", ranks=6)


@pytest.mark.filterwarnings("ignore::hpc_heston.HestonWarning")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("# Düring\n" + CLEAN).replace("\n", "\r\n").encode("cp1252"),
        CLEAN.upper(),
        CLEAN.replace("rate = 0.1", "rate = 10%").replace("0.16", ".16").replace("5.0", "5."),
        CLEAN.replace('"put"', "P").replace('"american"', "' American '").replace("[0.0625, 0.25]", "[6.25 %, 25%]"),
        CLEAN.replace(" = ", "\xa0=\t").replace("\n", "  \n\n"),
    ],
    ids=range(7),
)
def test_job_files_as_people_save_them(tmp_path, content):
    assert job(tmp_path, content) == job(tmp_path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("0.16", "0,16"), "line 6.*with a point"),
        (CLEAN.replace('"put"', "“put”"), "straight quotes"),
        ("My first job\n" + CLEAN, "line 1.*title"),
        (CLEAN.replace("rho = 0.1", "rho = 0.1\nRho = 0.2"), "model.rho: is given twice"),
        (CLEAN.replace("[model]", ""), "kappa: stands outside"),
        (CLEAN.replace("[grid]", "[gird]"), "gird: unknown table; did you mean 'grid'"),
        ("", r"\[model\] is missing"),
        ("a = " + "[" * 5000, "too deep|line 1"),
    ],
    ids=range(8),
)
def test_unreadable_job_files_name_the_cause(tmp_path, content, words):
    with pytest.raises(hh.InputError, match=words):
        job(tmp_path, content)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("model.kapa=1", "model.kapa: unknown key; did you mean 'kappa'"),
        ("model.rho=1.5", "model.rho: must be between -1 and 1"),
        ("model.sigma=nan", "model.sigma: must be a finite number"),
        ("model.rate=5", "model.rate: .*write 5% as 0.05"),
        ("option.strike=-1", "option.strike: must be above 0"),
        ("option.type=pot", "option.type: must be 'put' or 'call'"),
        ("option.maturity=0", "option.maturity: is 0"),
        ("option.exercise=bermudan", "option.exercise_times: is missing"),
        ("grid.spot_points=3", "grid.spot_points: must be at least 8"),
        ("grid.time_steps=1.5", "grid.time_steps: must be a whole number"),
        ("grid.spot_max=11", "output.spots: 12 is outside the mesh"),
        ("grid.spot_ranks=2", "grid.spot_ranks: must divide"),
        ("grid={spot_points=1e6, variance_points=1e6}", "must read section.key=value"),
        ("method.name=adl", "method.name: .*did you mean 'adi'"),
        ("method.early_exercise=psor", "method.early_exercise: 'psor' needs the method 'implicit'"),
        ("method.implicitness=0.1", "method.implicitness: must be at least"),
        ("output.snapshots=[3]", "output.snapshots: 3 is after the maturity"),
        ("output.variances=[-1]", "output.variances: must be between"),
    ],
)
def test_bad_values_name_the_field_and_the_mend(tmp_path, setting, words):
    with pytest.raises(hh.InputError, match=words):
        prepare(job(tmp_path, CLEAN, setting), ALONE)


def test_a_grid_beyond_the_memory_is_refused(tmp_path):
    with pytest.raises(hh.InputError, match="grid: .* GB on a node that has"):
        prepare(job(tmp_path, CLEAN, "grid.spot_points=2e6", "grid.variance_points=1e6"), ALONE)


def test_outputs_that_cannot_be_written_are_refused(tmp_path):
    for path, size in (
        (tmp_path, 0),
        (tmp_path / "no" / "a.h5", 0),
        (tmp_path / ("a" * 300), 0),
        (tmp_path / "a.h5", 1e18),
    ):
        with pytest.raises(hh.InputError, match="^output: "):
            check_writable(path, True, size)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "grid.spot_points=9", "--set", "grid.variance_points=9"], "fewer ranks"),
        (["-o", "missing/put.h5"], "does not exist"),
    ],
)
def test_bad_input_under_mpiexec_gives_one_message(tmp_path, arguments, words):
    done = cli("run", JOB, *arguments, ranks=2, cwd=tmp_path, check=False, timeout=100)
    assert (done.returncode, done.stdout) == (2, "")
    assert len(ours(done.stderr)) == 1
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    # Its variables are all that a process sees of a launcher whose protocol its MPI does not speak.
    foreign = {"MV2_COMM_WORLD_RANK": "0", "MV2_COMM_WORLD_SIZE": "4"}
    done = cli("run", JOB, cwd=tmp_path, env=foreign, check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert "launcher: started 4 processes, but MPI sees 1" in done.stderr


@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    script = f"""
import sys
from hpc_heston.cli import main
from hpc_heston.methods.adi.stepper import AdiStepper
real = AdiStepper.advance
AdiStepper.advance = lambda self, *steps: 1 / 0 if self.partition.team.rank else real(self, *steps)
sys.argv[1:] = ["run", {str(JOB)!r}, *{SMALL}]
main()
"""
    done = python("-c", script, ranks=2, cwd=tmp_path, check=False, timeout=100)
    assert done.returncode == 1
    assert "rank 1 failed" in done.stderr
    assert "ZeroDivisionError" in done.stderr
    assert not list(tmp_path.glob("*.h5"))


@pytest.mark.slow
def test_a_write_that_fails_keeps_the_old_file_and_still_prints_the_prices(tmp_path):
    (tmp_path / "put.h5").write_text("old")
    script = f"""
import resource, signal, sys
from hpc_heston.cli import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (30000, 30000))
sys.argv[1:] = ["run", {str(JOB)!r}, *{SMALL}, "-o", "put.h5", "--force"]
main()
"""
    done = python("-c", script, cwd=tmp_path, check=False)
    assert done.returncode == 1
    assert len(ours(done.stderr)) == 1
    assert "price" in done.stdout
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("put.h5", "old")]


def test_progress_in_a_log_is_occasional_plain_lines(monkeypatch, capsys):
    clock = iter(range(1000))
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.Progress(100, "steps") as bar:
        for done in range(1, 101):
            bar.update(done)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "5/100 steps (5%), elapsed 0:00:05, ETA 0:01:35"
    assert len(lines) == 5


def test_progress_on_a_terminal_is_a_bar():
    script = "from hpc_heston.runtime import progress as p\np._BAR_DELAY = 0\n"
    script += "with p.Progress(4, 'steps') as bar: bar.update(1)"
    reader, writer = pty.openpty()
    subprocess.run([sys.executable, "-c", script], stderr=writer, env={**ENVIRONMENT, "TERM": "xterm"}, check=True)
    shown = os.read(reader, 9999).decode()
    os.close(reader), os.close(writer)
    assert "1/4" in shown
    assert "\x1b[" in shown
