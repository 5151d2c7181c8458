"""The errors that `solve` and `run` state, against true ones."""

import json
import os
import signal
import time
from unittest import mock

import h5py
import numpy as np
import pytest
from checkpoint_support import AMERICAN, MODEL, at_each_step
from post_support import FIXTURE, command
from support import ROOT, TESTS, python

import hpc_heston as hh
from hpc_heston.analytic.european import closed_form_quote
from hpc_heston.inputs.quote import GREEKS
from hpc_heston.post.snapshots import at_time
from hpc_heston.solver.checkpoint import resumable
from hpc_heston.solver.companions import choose_companions
from hpc_heston.solver.job import Job
from hpc_heston.studies.cases import design

pytestmark = pytest.mark.filterwarnings("ignore::hpc_heston.HestonWarning")
PUT = AMERICAN.replace(exercise="european")
SPOTS, V0, GRID = np.linspace(8.5, 11.5, 7), 0.0625, hh.Grid(65, 33, 32)
IDLE = 100  # times the true error. One case may be lucky; the record holds the median to 15.
TABLES = {"model": MODEL.model_dump(exclude_unset=True), "option": {"type": "put", "strike": 10, "maturity": 0.25}}
JOB = """
[model]
kappa = 5
theta = 0.16
sigma = 0.9
rho = 0.1
rate = 0.1
[option]
type = "put"
strike = 10
maturity = 0.25
[grid]
spot_points = 65
variance_points = 33
time_steps = 32
[output]
spots = [10]
variances = [0.0625]
"""


def solve(option=PUT, grid=GRID, method="adi", **settings):
    return hh.solve(MODEL, option, grid, method, spots=[10], variances=[V0], progress=False, **settings)


def assert_errors_hold(solution, spots=SPOTS):
    """Every true error is within its estimate, and the prices' estimates are not idle. Returns the largest of those."""
    quote, truth = solution.at(spots, V0), closed_form_quote(MODEL, solution.option, spots, V0)
    for name, bound in (("price", quote.error), *((name, getattr(quote, f"{name}_error")) for name in GREEKS)):
        assert (np.abs(getattr(quote, name) - getattr(truth, name)) <= bound).all(), name
    worst = np.abs(quote.price - truth.price).max()
    assert quote.error.max() < IDLE * worst
    return worst


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "grid", "settings"),
    [
        ("adi", GRID, {}),
        ("adi", hh.Grid(100, 50, 10), {}),
        ("adi", hh.Grid(50, 30, 400), {"order": 2}),
        ("implicit", GRID, {"scheme": "bdf2"}),
        ("ts", hh.Grid(65, 33), {"step_tolerance": 1e-4}),
        ("compact", hh.Grid(80), {}),
        ("updownwind", hh.Grid(90, 45), {}),
        ("canonical-explicit", hh.Grid(70, 35), {"lattice": "free"}),
        ("canonical-etd", hh.Grid(70, 35), {"lattice": "free"}),
    ],
)
def test_every_method_knows_its_errors(method, grid, settings):
    assert_errors_hold(solve(PUT, grid, method, **settings))


@pytest.mark.parametrize(
    ("method", "settings"),
    [("adi", {}), ("adi", {"early_exercise": "penalty", "penalty": 3}), ("canonical-etd", {"lattice": "free"})],
)
def test_an_american_put_is_within_its_error(method, settings):
    quote = solve(AMERICAN, hh.Grid(129, 33), method, **settings).at([9, 10], V0)
    misses = np.abs(quote.price - [1.10762201, 0.52003308])  # from the integral equation, to 1e-8
    assert (misses <= quote.error).all() and quote.error.max() < IDLE * misses.max()


@pytest.mark.parametrize(
    "end", [{"spot_max": 12}, {"spot_min": 8}, {"variance_max": 0.12}, {"variance_min": 0.05}], ids=str
)
def test_an_end_set_too_close_shows_in_the_error(end):
    assert assert_errors_hold(solve(grid=hh.Grid(129, 65, 64, **end))) > 1e-3


def test_a_snapshot_one_step_before_maturity_knows_that_it_is_poor():
    later = at_time(solve(grid=hh.Grid(257, 65, 64), snapshots=[0.1, 0.247]), 0.247)
    assert assert_errors_hold(later, np.array([9.9, 10, 10.1])) > 0.02 * later.at(10, V0).price


@pytest.mark.parametrize("knock", ["in", "out"])
def test_barriers_stay_on_the_companions_nodes(knock):
    model, call = MODEL.replace(rho=0, rate=0), hh.Option("call", 10, 0.25)
    quote = hh.solve(model, call.replace(barrier_low=8.3, knock=knock), hh.Grid(90, 40, 30)).at(SPOTS, V0)
    truth = SPOTS / 8.3 * hh.closed_form(model, call, 8.3**2 / SPOTS, V0)  # by put-call symmetry
    misses = np.abs(quote.price - (truth if knock == "in" else hh.closed_form(model, call, SPOTS, V0) - truth))
    assert (misses <= quote.error).all() and quote.error.max() < IDLE * misses.max()


@pytest.mark.parametrize(
    "terms",
    [
        {"barrier_low": 8.5, "knock": "out", "barrier_window": (0.1, 0.2)},
        {"barrier_low": 9, "knock": "in", "exercise": "american"},
        {"barrier_high": 11.5, "knock": "out", "barrier_times": [0.1, 0.2, 0.25]},
        {"exercise": "bermudan", "exercise_times": [0.1, 0.2]},
    ],
    ids=str,
)
def test_contracts_with_no_formula_agree_with_a_finer_grid_within_their_errors(terms):
    coarse, fine = (solve(PUT.replace(**terms), grid).at(10, V0) for grid in (GRID, hh.Grid(193, 97, 128)))
    assert abs(coarse.price - fine.price) + fine.error <= coarse.error < 0.02


def test_the_companions_cost_at_most_a_fifth():
    job = Job.from_tables(TABLES)
    plan = job.method.plan(job)
    work = sum(one.plan.x.size * one.plan.v.size * one.steps for one in choose_companions(job, plan).values())
    assert work <= plan.x.size * plan.v.size * plan.schedule.sizes.size / 5


def test_without_an_estimate_there_is_none_and_show_says_why(capsys):
    saved, coarse = solve(error=False), solve(grid=hh.Grid(65, 12, 8))
    assert saved.at(10, V0).price == solve().at(10, V0).price
    for solution, reason in ((saved, "output.error is false"), (coarse, "15 points"), (hh.load(FIXTURE), "")):
        assert solution.at(10, V0).error is None and solution.at(10, V0).gamma_error is None
        hh.show(solution)
        printed = capsys.readouterr().out
        assert "not estimated" in printed and reason in printed and printed.endswith(" -\n")


def test_a_companion_that_fails_leaves_the_prices():
    def spoil(march):
        if march.plan.x.size < GRID.spot_points:
            march.steppers[0].value[:] = np.nan

    with at_each_step(spoil, companions=True):
        solution = solve()
    assert solution.at(10, V0).error is None and "blew up" in solution.info["no_error"]


def test_run_and_show_print_what_the_file_keeps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "put.toml").write_text(JOB)
    quote = solve().at(10, V0)
    for words in (("run", "put.toml"), ("show", "put.h5")):
        command(*words, "--format", "json")
        (row,) = json.loads(capsys.readouterr().out)
        assert list(row)[-1] == "error" and (row["price"], row["error"]) == (quote.price, quote.error)
        command(*words)
        _, _, price, *_, error = capsys.readouterr().out.splitlines()[-1].split()
        last_place = 10.0 ** -len(price.partition(".")[2])
        assert last_place <= quote.error <= float(error) <= 10 * last_place
        assert abs(float(price) - quote.price) <= last_place / 2
    with h5py.File("put.h5", "r+") as file:
        assert file.attrs["format_version"] == 1
        file["errors/price"][0, 0, 0] *= 2
    with pytest.raises(hh.InputError, match="errors/price does not match"):
        hh.load("put.h5")


def test_a_model_file_is_laid_over_the_job_and_set_wins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "put.toml").write_text(JOB)
    (tmp_path / "fit.json").write_text('{"model": {"kappa": 2, "theta": 0.04, "sigma": 0.3, "rho": -0.7}, "v0": 0.05}')
    command("run", "put.toml", "--model-file", "fit.json", "--set", "Model.Rho=-0.5")
    result = hh.load("put.h5")
    assert result.model == hh.Heston(2, 0.04, 0.3, -0.5, rate=0.1)
    assert result.info["job"]["output"]["variances"] == [0.05]


@pytest.mark.parametrize(("jumps", "version"), [({}, 1), ({"jump_intensity": 0.2, "jump_std": 0.1}, 2)])
def test_only_files_that_the_release_would_misread_have_version_2(jumps, version, tmp_path):
    model, checkpoint = MODEL.replace(**jumps), tmp_path / "put.checkpoint"
    hh.solve(model, PUT, hh.Grid(33, 17, 4), checkpoint=checkpoint, error=False).save(tmp_path / "put.h5")
    for path in (checkpoint, tmp_path / "put.h5"):
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == version
    assert hh.load(tmp_path / "put.h5").model == model
    assert hh.solve(model, PUT, hh.Grid(33, 17, 4), checkpoint=checkpoint).info["resumed_at_step"] == 4


@pytest.mark.parametrize("reason", ["signal", "time"])
def test_a_stop_during_the_companions_loses_no_step(reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(resumable, "WORTH_SAVING_SECONDS", 0.0)
    (tmp_path / "put.toml").write_text(JOB)
    taken, now = [], time.time

    def count(march):
        taken.append(march.step)
        if len(taken) == 32 + 16 + 5 and reason == "signal":  # within the second companion
            os.kill(os.getpid(), signal.SIGTERM)

    def clock():
        return now() + 7200 * (reason == "time" and len(taken) == 32 + 16 + 5)

    with at_each_step(count, companions=True):
        with mock.patch("time.time", clock), pytest.raises(hh.Stopped, match="while estimating the error"):
            command("run", "put.toml", "--time-limit", "1h")
        command("run", "put.toml")
    assert len(taken) == 32 + 16 + 16 + 8 + 8
    assert hh.load("put.h5").at(10, V0) == solve().at(10, V0)
    assert sorted(os.listdir()) == ["put.h5", "put.toml"]


def test_a_signal_during_the_companions_of_a_quick_solve_lets_it_finish(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(resumable, "WORTH_SAVING_SECONDS", 1e9)
    (tmp_path / "put.toml").write_text(JOB)
    with at_each_step(lambda march: march.steps < 32 and os.kill(os.getpid(), signal.SIGTERM), companions=True):
        command("run", "put.toml")
    assert hh.load("put.h5").at(10, V0).error > 0


def test_studies_have_no_companions_and_the_key_does_not_tell_their_cases_apart():
    tables = TABLES | {"grid": {"spot_points": 33, "variance_points": 17, "time_steps": 8}, "study": {"levels": 2}}
    one, other = (design(tables | {"output": {"error": error}}).cases for error in (True, False))
    assert [case.key for case in one] == [case.key for case in other]
    assert not any(case.job.output.error for case in one)


@pytest.mark.slow
def test_a_slice_of_the_record():
    python(ROOT / "scripts" / "solve_error_record.py", "--scale", "0.1", "european", "digital", "snapshot", "close-end")


@pytest.mark.slow
def test_companions_too_small_for_the_ranks(tmp_path):
    python(TESTS / "solver" / "ranks_companions.py", tmp_path, ranks=3)
