"""Stopping, killing and resuming."""

import math
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import h5py
import numpy as np
import pytest
from checkpoint_support import AMERICAN, MODEL, PUBLISHED, at_each_step, busy_job, signal_at, stop_at, wait_for
from process_support import family, is_dead
from support import DATA, ENVIRONMENT, TESTS, cli, launcher, python

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.output import Output
from hpc_heston.methods import base, make_method
from hpc_heston.results import checkpoint_file
from hpc_heston.results.whole_files import hidden
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.checkpoint import identity
from hpc_heston.solver.checkpoint.resumable import run_to_file
from hpc_heston.solver.job import Job

GRID = hh.Grid(33, 17, 12)
PUT = MODEL, AMERICAN, GRID


def job(**output):
    return Job(*PUT, Output(**output), make_method({}))


@pytest.fixture(scope="module")
def whole():
    return hh.solve(*PUT).read("value")


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "put.h5.checkpoint"
    stop_at(5, *PUT, checkpoint=path)
    return path


@pytest.fixture
def fill_disk():
    """From the call on, the system refuses to let any file grow past 4 kB."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(full=True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]) if full else limits)

    yield fill
    fill(False)


@pytest.mark.alone
def test_every_method_resumes_on_other_ranks(tmp_path):
    python(TESTS / "solver/ranks_checkpoints.py", ranks=2, cwd=tmp_path)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_stops_and_the_same_call_goes_on(tmp_path, whole, number):
    before = signal.getsignal(number)
    with signal_at(7, number), pytest.raises(hh.Stopped, match=f"on {number.name}, at step 7 of 12"):
        run_to_file(job(), tmp_path / "put.h5", ALONE)
    assert os.listdir(tmp_path) == ["put.h5.checkpoint"] and signal.getsignal(number) == before
    steps = []
    with at_each_step(lambda march: steps.append(march.step)):
        run_to_file(job(), tmp_path / "put.h5", ALONE)
    assert steps == [8, 9, 10, 11, 12] and os.listdir(tmp_path) == ["put.h5"]
    np.testing.assert_array_equal(hh.load(tmp_path / "put.h5").read("value"), whole)


@pytest.mark.parametrize("name", ["HPC_HESTON_DEADLINE", "SLURM_JOB_END_TIME"])
def test_it_stops_before_a_deadline(tmp_path, monkeypatch, name):
    end = round(time.time()) + 10_000
    monkeypatch.setenv(name, str(end))

    def hurry(march):
        if march.step == 4:
            monkeypatch.setattr(time, "time", lambda: end - 1)

    with at_each_step(hurry), pytest.raises(hh.Stopped, match="before the time limit, at step 4"):
        run_to_file(job(), tmp_path / "put.h5", ALONE)
    assert checkpoint_file.read(tmp_path / "put.h5.checkpoint").header["step"] == 4
    monkeypatch.setenv(name, "noon")
    with pytest.raises(hh.InputError, match=name):
        run_to_file(job(), tmp_path / "put.h5", ALONE)


@pytest.mark.slow
def test_the_time_limit_of_the_command(tmp_path):
    (tmp_path / "put.toml").write_text(busy_job(500))
    done = cli("run", "put.toml", "--time-limit", "0.1s", cwd=tmp_path, check=False)
    assert (done.returncode, done.stdout) == (75, "") and done.stderr.startswith("stopped: before the time limit")


def test_from_python_the_finished_state_is_kept(tmp_path, whole):
    hh.solve(*PUT, checkpoint=tmp_path / "put")
    again = hh.solve(*PUT, checkpoint=str(tmp_path / "put"), greeks=True)
    assert again.info["resumed_at_step"] == 12 and "gamma" in again.names
    np.testing.assert_array_equal(again.read("value"), whole)
    for bad in (3, tmp_path, tmp_path / "absent" / "put"):
        with pytest.raises(hh.InputError, match="^checkpoint: "):
            hh.solve(*PUT, checkpoint=bad)


@pytest.mark.parametrize(
    "key, arguments, options",
    [
        ("model.rho is 0.1 there and 0.2 here", (MODEL.replace(rho=0.2), AMERICAN, GRID), {}),
        ("model.rate", (MODEL.replace(rate=lambda time: 0.1), AMERICAN, GRID), {}),
        ("option.strike", (MODEL, AMERICAN.replace(strike=10.000001), GRID), {}),
        ("grid.time_steps is 12 there and not set here", (MODEL, AMERICAN, GRID.replace(time_steps=None)), {}),
        ("grid.spot_max", (MODEL, AMERICAN, GRID.replace(spot_max=50)), {}),
        ("method.name", PUT, {"method": "implicit"}),
        ("method.order", PUT, {"order": 2}),
        ("method.petsc_options", PUT, {"petsc_options": "-ksp_rtol 1e-3"}),
        ("output.snapshots", PUT, {"snapshots": [0.1]}),
    ],
)
def test_another_job_is_named_and_leaves_the_file_alone(saved, key, arguments, options):
    before = saved.read_bytes()
    with pytest.raises(hh.InputError, match=f"{saved.name} is from a different job .{key}"):
        hh.solve(*arguments, checkpoint=saved, **options)
    assert saved.read_bytes() == before


def test_what_only_reports_is_no_part_of_a_job():
    def described(options, **output):
        one = Job(*PUT, Output(**output), make_method({"petsc_options": options}))
        return identity.record(one, one.method.plan(one))[0]["job"]

    plain = described("-ksp_rtol 1e-3")
    assert described("-ksp_monitor -ksp_rtol 1e-3 -log_view :log.txt", checkpoint_seconds=1, file="a.h5") == plain
    assert described("-ksp_rtol 1e-4") != plain


def test_functions_are_known_by_their_values(tmp_path):
    def problem(sigma=0.9, cap=3.0):
        model = MODEL.replace(sigma=lambda time: sigma if 0.1 < time < 0.12 else 0.8 + 0.1 * math.sin(time))
        return model, hh.Option(strike=10, maturity=0.25, payoff=lambda spot: np.clip(10 - spot, 0, cap)), GRID

    stop_at(5, *problem(), checkpoint=tmp_path / "put")
    for key, changed in (("model.sigma", problem(sigma=0.9001)), ("option.payoff", problem(cap=3.0001))):
        with pytest.raises(hh.InputError, match=f"function given as {key} has other values"):
            hh.solve(*changed, checkpoint=tmp_path / "put")
    resumed = hh.solve(*problem(), checkpoint=tmp_path / "put")
    np.testing.assert_allclose(resumed.read("value"), hh.solve(*problem()).read("value"), 0, 1e-12)


def test_a_later_release_goes_on_with_the_stored_mesh_and_defaults(saved, whole, monkeypatch):
    class Later(type(make_method({}))):
        order: int = 2
        new_key: int = 1

    monkeypatch.setattr(base, "TRUNCATION", 1e-4)
    later = Job(*PUT, Output(), Later())
    assert not np.array_equal(later.method.plan(later).x, checkpoint_file.read(saved).arrays["plan/x"])
    with pytest.raises(hh.InputError, match="method.new_key is not set there and 2 here"):
        run_to_file(Job(*PUT, Output(), Later(new_key=2)), saved.with_suffix(""), ALONE)
    with signal_at(8), pytest.raises(hh.Stopped):
        run_to_file(later, saved.with_suffix(""), ALONE)
    np.testing.assert_array_equal(run_to_file(later, saved.with_suffix(""), ALONE).read("value"), whole)


def test_a_checkpoint_of_format_version_1(tmp_path):
    """Never make this file again: it stands for those that users hold."""
    path = shutil.copy(DATA / "checkpoint-v1.h5", tmp_path)
    with h5py.File(path) as old:
        assert old.attrs["format_version"] == 1
        variances, snapshot = old["plan/v"][()], old["snapshot0"][()]
    points = {"spots": [10], "variances": [0.0625], "snapshots": [0.2]}
    solution = hh.solve(MODEL, AMERICAN, hh.Grid(49, 17, 48), checkpoint=path, **points)
    assert solution.info["resumed_at_step"] == 30
    np.testing.assert_array_equal(solution.variance, variances)
    np.testing.assert_array_equal(solution.read("snapshots")[0], snapshot)
    assert solution.at(10, 0.0625).price == pytest.approx(PUBLISHED, abs=1e-3)


@pytest.mark.slow
def test_no_damage_changes_a_price(saved, whole):
    sound, draw, refused = saved.read_bytes(), random.Random(6), 0
    for turn in range(120):
        broken, place = bytearray(sound), draw.randrange(len(sound))
        broken[place] ^= 1 << draw.randrange(8)
        saved.write_bytes(broken if turn % 6 else sound[:place])
        try:
            np.testing.assert_array_equal(hh.solve(*PUT, checkpoint=saved).read("value"), whole)
        except hh.InputError as error:
            assert saved.name in str(error) and "delete it" in str(error)
            refused += 1
    assert refused > 60  # the other flips fall on padding


def test_numbers_that_change_places_are_damage(saved):
    with h5py.File(saved, "r+") as opened:
        opened["leg0_value"][:2] = opened["leg0_value"][:2][::-1]
    with pytest.raises(hh.InputError, match="leg0_value does not match its checksum"):
        hh.solve(*PUT, checkpoint=saved)


def test_a_newer_checkpoint_or_a_result_is_not_overwritten(saved):
    with h5py.File(saved, "r+") as opened:
        opened.attrs["format_version"] = 3
    with pytest.raises(hh.InputError, match="upgrade"):
        hh.solve(*PUT, checkpoint=saved)
    hh.solve(*PUT).save(saved, force=True)
    with pytest.raises(hh.InputError, match="is a result"):
        hh.solve(*PUT, checkpoint=saved)


def test_a_full_disk_keeps_the_last_good_checkpoint_and_the_solve_goes_on(tmp_path, whole, fill_disk):
    path, seen = tmp_path / "put.h5", []
    with (
        at_each_step(lambda march: fill_disk(march.step > 3)),
        pytest.warns(hh.HestonWarning, match="the solve goes on"),
        pytest.raises(hh.SolveError, match="put.h5 could not be written"),
    ):
        run_to_file(job(checkpoint_seconds=1e-9), path, ALONE, report=lambda one: seen.append(one.read("value")))
    with signal_at(6), pytest.warns(hh.HestonWarning), pytest.raises(hh.Stopped, match="step 6 of 12.*holds step 3"):
        run_to_file(job(), path, ALONE)
    with signal_at(6), pytest.raises(hh.SolveError, match="with no checkpoint"):
        run_to_file(job(), tmp_path / "other.h5", ALONE)
    fill_disk(False)
    assert os.listdir(tmp_path) == ["put.h5.checkpoint"]
    np.testing.assert_array_equal(seen[0], whole)
    np.testing.assert_array_equal(run_to_file(job(), path, ALONE).read("value"), whole)


def test_a_diverged_state_does_not_replace_a_sound_one(tmp_path):
    def spoil(march):
        if march.step == 4:
            march.steppers[0].value[3, 3] = np.nan

    with at_each_step(spoil), pytest.raises(hh.SolveError, match="finite"):
        hh.solve(*PUT, checkpoint=tmp_path / "put", checkpoint_seconds=1e-9)
    assert checkpoint_file.read(tmp_path / "put").header["step"] == 3


def test_two_runs_do_not_share_a_checkpoint(tmp_path):
    def second(march):
        with pytest.raises(hh.InputError, match="in use"):
            run_to_file(job(), tmp_path / "put.h5", ALONE)

    with at_each_step(second):
        run_to_file(job(), tmp_path / "put.h5", ALONE)
    assert os.listdir(tmp_path) == ["put.h5"]


def test_only_this_runs_partial_files_are_cleared(tmp_path):
    mine, other = (tmp_path / f"{'long' * 30}{number}.h5" for number in (1, 2))
    for path in (mine, other):
        hidden(path, "0000.partial").touch()
    run_to_file(job(), mine, ALONE)
    assert set(tmp_path.iterdir()) == {mine, hidden(other, "0000.partial")}


@pytest.mark.slow
def test_kill_9_at_any_moment_loses_nothing(tmp_path):
    (tmp_path / "put.toml").write_text(busy_job(500))
    checkpoint, draw, reached = tmp_path / "put.h5.checkpoint", random.Random(9), 0

    def step():
        return checkpoint_file.read(checkpoint).header["step"] if checkpoint.exists() else 0

    def partials():
        return list(tmp_path.glob(".*.partial"))

    for ranks, in_a_write in [(2, True), (None, False), (2, False), (None, True)]:
        command = [*launcher(ranks), sys.executable, "-m", "hpc_heston", "run", "put.toml"]
        run = subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stdin=subprocess.DEVNULL)
        try:
            wait_for(lambda: step() > reached or run.poll() is not None, "a new checkpoint", 0.01)  # noqa: B023
            members = family(run.pid)
            time.sleep(draw.uniform(0, 0.05))
            while in_a_write:  # freeze the processes, to see that a file really is half written
                assert run.poll() is None
                for pid in members:
                    os.kill(pid, signal.SIGSTOP)
                time.sleep(0.05)
                if partials():
                    break
                for pid in members:
                    os.kill(pid, signal.SIGCONT)
                time.sleep(draw.uniform(0, 0.01))
        finally:
            members = family(run.pid)
            for pid in members:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            run.wait()
        wait_for(lambda: all(map(is_dead, members)), "the ranks to die")  # noqa: B023
        assert step() > reached and len(partials()) <= 1 and not (tmp_path / "put.h5").exists()
        reached = step()
    done = cli("run", "put.toml", "--set", "output.checkpoint_seconds=600", ranks=3, cwd=tmp_path)
    assert f"at step {reached} of" in done.stderr
    assert sorted(os.listdir(tmp_path)) == ["put.h5", "put.toml"]
    tables = read_tables(tmp_path / "put.toml", ["output.checkpoint_seconds=600"])
    unbroken = run_to_file(Job.from_tables(tables), tmp_path / "unbroken.h5", ALONE)
    np.testing.assert_allclose(hh.load(tmp_path / "put.h5").read("value"), unbroken.read("value"), 0, 1e-10)
