"""Studies from end to end."""

import csv
import io
import json
import re
import shutil
import signal
import subprocess
import tracemalloc
from contextlib import suppress

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from support import ENVIRONMENT, ROOT, TESTS, cli, python

import hpc_heston as hh
from hpc_heston.cli.study import command
from hpc_heston.solver.timeloop import March
from hpc_heston.studies import fields, runner

MODEL = {"kappa": 2, "theta": 0.09, "sigma": 0.5, "rho": -0.6, "rate": 0.03}
PUT = {"type": "put", "strike": 100, "maturity": 0.5}
JOB = {
    "model": MODEL,
    "option": PUT,
    "grid": {"spot_points": 33, "variance_points": 17, "time_steps": 16},
    "output": {"spots": [80, 100, 125], "variances": [0.04, 0.2]},
}
EXAMPLE = ROOT / "jobs" / "convergence.toml"


def run(path, job=JOB, force=True, **study):
    return hh.study(job | {"study": study}, path, force=force, progress=False)


def column(study, name):
    return np.array([row[name] for row in study.rows])


def stamps(study):
    return {path.name: path.stat().st_mtime_ns for path in study.path.with_suffix(".cases").glob("*.h5")}


def exact(spot, variance):
    return hh.closed_form(hh.Heston(**MODEL), hh.Option(**PUT), spot[None, :], variance[:, None])


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    return run(tmp_path_factory.mktemp("study") / "ladder.h5", refine="parabolic")


def test_errors_are_those_of_the_result_files(ladder):
    solution, error = ladder.solution(2), ladder.error(2)
    inside = (solution.variance >= 0.04) & (solution.variance <= 0.2), (solution.spot >= 80) & (solution.spot <= 125)
    truth = (solution.read() - exact(solution.spot, solution.variance))[np.ix_(*inside)]
    np.testing.assert_allclose(error.values, truth, atol=1e-10)
    assert ladder.rows[2]["max_error"] == pytest.approx(np.abs(truth).max(), rel=1e-5)
    spot, variance = 80 * (125 / 80) ** (np.arange(0.5, 60) / 60), 0.04 + 0.16 * np.arange(0.5, 60) / 60
    between = solution.at(spot[None, :], variance[:, None]).price - exact(spot, variance)
    assert ladder.rows[2]["l2_error"] == pytest.approx(np.sqrt(np.mean(between**2)), rel=0.02)


def test_orders_rates_and_extrapolation(ladder):
    assert column(ladder, "l2_order")[2:] == pytest.approx(4, abs=0.15)
    assert ladder.rows[1]["rate_median"] == pytest.approx(4, abs=0.15)
    coarse, middle, fine = (ladder.solution(n).read()[:: 2**n, :: 2**n] for n in range(3))
    rate, mesh = ladder.rate(0), ladder.solution(0)
    inside = np.ix_(np.isin(mesh.variance, rate.variance), np.isin(mesh.spot, rate.spot))
    np.testing.assert_allclose(rate.values, np.log2(abs((coarse - middle)[inside] / (middle - fine)[inside])), 1e-5)
    limits = [row for row in ladder.prices if row["level"] == 3 and not np.isnan(row["extrapolated"])]
    assert len(limits) >= 4
    assert all(abs(row["extrapolated"] - row["reference"]) < abs(row["error"]) / 3 for row in limits)


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["finer", "finest", "closed-form"])
def test_orders_follow_the_actual_ratios_on_meshes_that_do_not_nest(ladder, reference):
    levels = [[41, 21, 100], [67, 34, 272], [91, 46, 506], [161, 81, 1600]]
    study = run(ladder.path.with_name("odd.h5"), JOB | {"method": {"order": 2}}, levels=levels, reference=reference)
    assert column(study, "l2_order")[1:3] == pytest.approx(2, abs=0.1)
    assert np.isnan(study.rows[3]["l2_error"]) == (reference != "closed-form")
    assert study.rows[1]["rate_median"] == pytest.approx(2, abs=0.1)


def test_a_ladder_in_time_and_a_bermudan_option(tmp_path):
    sweep = {"method.scheme": ["douglas", "hundsdorfer-verwer"]}
    job = JOB | {"grid": JOB["grid"] | {"time_steps": 128}}
    study = run(tmp_path / "time.h5", job, refine="time", reference="finer", sweep=sweep)
    assert column(study, "max_order")[[2, 6]] == pytest.approx([1, 2], abs=0.1)
    assert study.rows[0]["step"] == 0.5 / 128
    option = PUT | {"exercise": "bermudan", "exercise_times": [0.25]}
    bermudan = run(tmp_path / "bermudan.h5", JOB | {"option": option}, levels=2)
    assert bermudan.rows[0]["reference"] == "finer" and 0 < bermudan.rows[0]["l2_error"] < 0.02


def test_a_stored_or_a_computed_reference(ladder, tmp_path):
    finest = ladder.path.parent / ladder.rows[3]["file"]
    for reference in (finest, {"grid": {"spot_points": 257, "variance_points": 129, "time_steps": 1024}}):
        study = run(tmp_path / "s.h5", refine="parabolic", levels=2, reference=reference)
        assert column(study, "l2_error") == pytest.approx(column(ladder, "l2_error")[:2], rel=0.01)


def test_what_cannot_be_compared_is_refused_before_any_solve(ladder, tmp_path):
    finest, american = ladder.path.parent / ladder.rows[3]["file"], JOB | {"option": PUT | {"exercise": "american"}}
    for job, study, message in [
        (american, {"reference": finest}, "study.reference: .* has another option.exercise"),
        (american, {"reference": "closed-form"}, "study.reference: American exercise has no closed form"),
        (JOB, {"reference": {"model.rho": 0}}, "study.reference: .* has another model.rho"),
        (JOB, {"reference": "absent.h5"}, "study.reference: absent.h5 cannot be read"),
        (JOB, {"reference": ladder.path}, "study.reference: .* is a study"),
        (JOB, {"reference": "finer", "levels": 1}, "study.reference: 'finer' needs at least two levels"),
        (JOB, {"spot_range": [1e6, 1e7]}, "study.spot_range: lies outside the mesh"),
    ]:
        with pytest.raises(hh.InputError, match=message):
            run(tmp_path / "s.h5", job, **study)
    with pytest.raises(hh.InputError, match="is the study's reference"):
        run(finest, reference=finest)
    assert not list(tmp_path.iterdir())


def test_a_region_between_the_nodes_is_measured_at_its_middle(tmp_path):
    study = run(tmp_path / "s.h5", levels=1, spot_range=[101, 101.002], variance_range=[0.1, 0.1002])
    error = study.solution(0).at(101.001, 0.1001).price - exact(np.array([101.001]), np.array([0.1001])).item()
    assert study.rows[0]["max_error"] == pytest.approx(abs(error), rel=1e-6)


@pytest.mark.slow
def test_strips_give_the_same_figures_and_hold_no_whole_field(tmp_path, monkeypatch):
    study = {"levels": [[129, 65, 2], [257, 129, 4], [1025, 513, 8]], "spot_range": [0, 1e9], "variance_range": [0, 99]}
    whole = run(tmp_path / "s.h5", reference="finest", **study)
    monkeypatch.setattr(fields, "STRIP", 2**13)
    monkeypatch.setattr(fields, "MAP_NODES", 50)
    tracemalloc.start()
    try:
        pieces = run(tmp_path / "s.h5", reference="finest", **study)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 1025 * 513 / 2
    assert pieces.error(0).values.shape == (33, 43)
    for name in ("l2_error", "max_error", "rate_mean"):
        np.testing.assert_allclose(column(pieces, name), column(whole, name), rtol=1e-5)


@pytest.mark.slow
def test_only_new_edited_and_damaged_cases_are_solved(tmp_path):
    first = run(tmp_path / "s.h5", levels=2)
    kept = stamps(first)
    assert stamps(run(first.path, force=False, levels=2)) == kept
    with pytest.raises(hh.InputError, match="s.h5 exists"):
        run(first.path, force=False, levels=3)
    longer = run(first.path, levels=3)
    assert len(stamps(longer)) == 3 and kept.items() < stamps(longer).items()
    files = [tmp_path / row["file"] for row in longer.rows]
    shutil.copy(files[0], files[1])
    files[2].write_bytes(files[2].read_bytes()[:5000])
    assert column(run(first.path, levels=3), "l2_error") == pytest.approx(column(longer, "l2_error"), rel=1e-9)
    edited = run(first.path, JOB | {"model": MODEL | {"rho": 0.6}}, levels=2)
    assert edited.solution(1).model.rho == 0.6 and len(stamps(edited)) == 5
    with pytest.raises(hh.InputError, match="has changed since it was opened"):
        first.error(0)


def test_a_failed_level_is_passed_over_and_tried_again(tmp_path, monkeypatch):
    solve = runner.run_to_file

    def failing(job, *arguments, **settings):
        if job.grid.spot_points == 65:
            raise MemoryError("no room")
        return solve(job, *arguments, **settings)

    with monkeypatch.context() as patch, pytest.warns(hh.HestonWarning, match="level 1: MemoryError: no room"):
        patch.setattr(runner, "run_to_file", failing)
        study = run(tmp_path / "s.h5", refine="parabolic", levels=3)
    assert list(column(study, "status")) == ["ok", "failed", "ok"]
    assert study.rows[2]["l2_order"] == pytest.approx(4, abs=0.3)
    assert study.plot()._supxlabel.get_text() == "Missing, for want of a result: level 1"
    with pytest.raises(hh.InputError, match="no room"):
        study.solution(1)
    assert set(column(run(study.path, force=False, refine="parabolic", levels=3), "status")) == {"ok"}
    assert not list(tmp_path.glob("*/*.failed"))
    with pytest.raises(hh.InputError, match="output.spots: 125 is outside the mesh"):
        run(study.path, JOB | {"grid": {"spot_max": 120}}, levels=2)


def test_a_signal_stops_a_case_that_then_resumes(tmp_path, monkeypatch):
    job, apply = JOB | {"output": JOB["output"] | {"snapshots": [0.25]}}, March._apply

    def interrupted(march, *event):
        if march.steps == 32:
            signal.raise_signal(signal.SIGUSR1)
        apply(march, *event)

    with monkeypatch.context() as patch, pytest.raises(hh.Stopped, match=r"case 1 \(level 1\), on SIGUSR1, at step 16"):
        patch.setattr(March, "_apply", interrupted)
        run(tmp_path / "s.h5", job, levels=3)
    assert sorted(path.suffix for path in (tmp_path / "s.cases").iterdir()) == [".checkpoint", ".h5"]
    resumed, straight = (run(tmp_path / name, job, levels=3) for name in ("s.h5", "straight.h5"))
    assert resumed.solution(1).info["resumed_at_step"] == 16
    assert column(resumed, "l2_error") == pytest.approx(column(straight, "l2_error"), rel=1e-8)


@pytest.mark.slow
def test_labels_stay_text_in_tables_and_plots(tmp_path):
    label = "=1+$\\frac$|\0"
    study = run(tmp_path / "s.h5", levels=3, variants=[{"label": label}])
    assert next(csv.DictReader(io.StringIO(study.table("csv"))))["variant"].startswith("'=1+")
    assert r"| =1+\$\\frac\$\|" in study.table("markdown", "rates")
    assert r"=1+\$\textbackslash{}frac" in study.table("latex", "prices")
    assert json.loads(study.table("json"))[2]["l2_order"] == study.rows[2]["l2_order"]
    curve = study.plot("convergence", tmp_path / "a.svg").axes[0].lines[0]
    assert curve.get_ydata().tolist() == column(study, "l2_error").tolist()
    for kind, shown in (("error", study.error(2)), ("rate", study.rate(0))):
        cells = study.plot(kind, tmp_path / f"{kind}.svg").axes[0].collections[0]
        np.testing.assert_array_equal(cells.get_array().ravel(), shown.values.ravel())
    with pytest.raises(hh.InputError, match="'rate' needs three finished levels"):
        run(tmp_path / "s.h5", levels=2).plot("rate")


def test_a_study_file_that_cannot_be_read(ladder, tmp_path):
    path = tmp_path / "s.h5"
    path.write_bytes(ladder.path.read_bytes()[:9000])
    with pytest.raises(hh.InputError, match="cut off or damaged"):
        hh.Study(path)
    figure = np.float64(ladder.rows[1]["l2_error"])
    path.write_bytes(ladder.path.read_bytes().replace(figure.tobytes(), (2 * figure).tobytes()))
    with pytest.raises(hh.InputError, match="cut off or damaged"):
        hh.Study(path)
    whole = ladder.path.read_bytes()
    for block in re.finditer(b"FHDB|BTLF", whole):  # where large groups keep their names
        place = block.start() + 30
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :])
        with suppress(hh.InputError):
            assert repr(hh.Study(path).rows) == repr(ladder.rows)
    shutil.copy(ladder.path, path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(hh.InputError, match="upgrade"):
        hh.Study(path)


@pytest.mark.slow
def test_the_command_as_a_job_array_with_a_collector(tmp_path, monkeypatch):
    given = [str(EXAMPLE), "--set", "study.levels=1"]

    def study(*arguments, **settings):
        return cli("study", *given, *arguments, cwd=tmp_path, check=False, **settings)

    stopped = study("--case", 0, env={"HPC_HESTON_DEADLINE": "1"})
    assert (stopped.returncode, stopped.stdout) == (75, "") and stopped.stderr.startswith("stopped: in case 0")
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(command, [*given, "--case", "1"]).exit_code == 0
    assert "must be from 0 to 1" in str(CliRunner().invoke(command, [*given, "--case", "2"]).exception)
    listing = [*given, "--list", "--format", "json"]
    assert [row["status"] for row in json.loads(CliRunner().invoke(command, listing).output)] == ["missing", "ok"]
    partial = study("--collect", "--format", "csv")
    assert partial.returncode == 1 and "order=2, level 0: not finished" in partial.stderr
    assert [row["status"] for row in csv.DictReader(io.StringIO(partial.stdout))] == ["missing", "ok"]
    whole = study()
    assert whole.returncode == 0 and "1 of 2 cases were finished already" in whole.stderr
    assert "Errors against the closed form, over spots 70 to 140" in whole.stdout and "Prices" in whole.stdout
    next(tmp_path.glob("convergence.cases/*.h5")).unlink()
    assert "has levels whose cases are gone" in str(CliRunner().invoke(command, [*given, "--collect"]).exception)
    assert "is a folder" in str(CliRunner().invoke(command, [*given, "--case", "0", "-o", "."]).exception)
    blocked = "import sys; sys.modules.update(mpi4py=None, petsc4py=None); import hpc_heston as hh"
    assert "2 of 2" in python("-c", f"{blocked}; print(hh.Study('convergence.h5'))", cwd=tmp_path).stdout


@pytest.mark.slow
def test_groups_on_four_ranks(tmp_path):
    assert python(TESTS / "studies/ranks_study.py", tmp_path, ranks=4).stdout.count("agreed") == 4


def test_reproduce_refuses_an_unknown_paper(tmp_path):
    script = [ROOT / "scripts" / "reproduce", "heston"]
    done = subprocess.run(script, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "'heston' is not a paper" in done.stderr
    assert not list(tmp_path.iterdir())
