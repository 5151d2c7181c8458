"""True errors of American studies, and the best prices with their error bars."""

import csv
import io
import json

import h5py
import numpy as np
import pytest
from post_support import command
from support import DATA

import hpc_heston as hh
from hpc_heston.studies import truth

MODEL = {"kappa": 5, "theta": 0.16, "sigma": 0.9, "rho": 0.1, "rate": 0.1}
PUT = {"type": "put", "strike": 10, "maturity": 0.25, "exercise": "american"}
JOB = {"model": MODEL, "option": PUT, "output": {"spots": [8, 9, 10, 11, 12], "variances": [0.0625, 0.25]}}
with open(DATA / "american_digits.csv", newline="") as book:
    ROWS = list(csv.DictReader(book))
TRUTH = {(float(r["spot"]), float(r["v0"])): float(r["reference"]) for r in ROWS if r["id"] == "ikonen-toivanen"}


def run(folder, job=JOB, **study):
    return hh.study(job | {"study": study}, folder / "s.h5", force=True, progress=False)


def miss(row, name="price"):
    return abs(row[name] - TRUTH[row["spot"], row["v0"]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("answers")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*positivity condition")
def test_series_of_one_problem_share_one_truth(folder, monkeypatch, capsys):
    made, reference = [], truth.Reference
    monkeypatch.setattr(truth, "Reference", lambda *given: made.append(given) or reference(*given))
    variants = [{"label": "<b>$x$"}, {"method": "canonical-explicit", "study.refine": "spot"}]
    study = run(folder, levels=2, variants=variants)
    assert len(made) == 1 and {row["reference"] for row in study.rows} == {"integral-equation"}
    assert all(row["l2_error"] > 10 * row["reference_l2_error"] > 0 for row in study.rows)
    assert all(miss(row, "reference") <= row["reference_error"] + 1e-8 for row in study.prices)
    assert all(miss(row) <= row["error"] + 1e-8 < 1e-4 for row in study.answers)
    spots, variances, errors = study.error(1)
    fine = hh.solve(hh.Heston(**MODEL), hh.Option(**PUT), hh.Grid(257, 129, 128), progress=False, **JOB["output"])
    level = study.solution(1)
    values = level.read()[np.ix_(np.isin(level.variance, variances), np.isin(level.spot, spots))]
    np.testing.assert_allclose(errors, values - fine.at(spots, variances[:, None]).price, atol=2e-5)

    command("export", study.path, "--table", "answers", "-o", folder / "answers.csv")
    exported = list(csv.DictReader(io.StringIO((folder / "answers.csv").read_text())))
    assert [float(row["error"]) for row in exported] == [row["error"] for row in study.answers]
    command("show", study.path)
    assert "Best prices" in capsys.readouterr().out.split("\n\n")[-1]
    page = study._repr_html_()
    assert "&lt;b&gt;<span>$</span>x" in page and "<b>" not in page and page.count("<table>") == 2
    drawn = study.plot("work")
    assert drawn.axes[0].lines[1].get_xdata().tolist() == [row["seconds"] for row in study.rows[2:]]
    assert drawn._suptitle.get_text() == "American put, strike 10, maturity 0.25"
    ticks = set(study.plot().axes[0].get_xticks())
    assert len(ticks) > 1 and ticks <= {row["step"] for row in study.rows}


@pytest.mark.slow
def test_errors_that_the_reference_cannot_resolve_are_not_shown(folder, monkeypatch):
    monkeypatch.setattr(truth, "_TOLERANCES", (1e-2,))
    monkeypatch.setattr(truth, "MOST_NODES", truth._FEW_NODES)
    monkeypatch.setattr("hpc_heston.studies.collect.MOST_NODES", truth._FEW_NODES)
    levels = [[9, 9, 2], [129, 65, 64], [257, 129, 128]]
    study = run(folder, levels=levels, reference="integral-equation")
    coarse, fine = study.rows[0], study.rows[-1]
    assert coarse["l2_error"] > 0 and np.isnan([fine["l2_error"], fine["l2_order"], fine["max_error"]]).all()
    assert all(np.isnan(row["error"]) for row in study.prices if row["level"] == 2)
    assert "too small for the reference" in study.table() and "Too small" in study.plot()._supxlabel.get_text()
    study = run(folder, levels=levels)
    assert study.rows[0]["reference"] == "finer" and "not accurate enough" in study.table()
    assert all(miss(row) <= row["error"] + 1e-8 for row in study.answers)


def test_what_the_integral_equation_does_not_cover(tmp_path):
    job = JOB | {"option": PUT | {"cash_dividends": [[0.1, 0.2]]}}
    study = run(tmp_path, job, levels=2)
    assert study.rows[0]["reference"] == "finer" and "cash dividends has no reference price, so" in study.table()
    with h5py.File(study.path) as file:
        assert file.attrs["format_version"] == 1
    for other, words in ((job, "cash_dividends"), (JOB | {"option": PUT | {"exercise": "european"}}, "for American")):
        with pytest.raises(hh.InputError, match=f"study.reference: .*{words}"):
            run(tmp_path, other, reference="integral-equation")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["feller-violated", "equity-year", "yield-above-rate"])
def test_bars_from_the_grids_alone_hold_on_the_reference_book(tmp_path, name):
    rows = [row for row in ROWS if row["id"] == name and row["type"] == "put"]
    rows = [row for row in rows if all(row[key] == rows[0][key] for key in ("strike", "maturity"))]
    known = {(float(row["spot"]), float(row["v0"])): float(row["reference"]) for row in rows}
    spots, variances = (sorted(set(axis)) for axis in zip(*known, strict=True))
    job = {
        "model": {key: float(rows[0][key]) for key in (*MODEL, "dividend_yield")},
        "option": PUT | {key: float(rows[0][key]) for key in ("strike", "maturity")},
        "output": {"spots": spots, "variances": variances},
    }
    sweep = {"method.early_exercise": ["brennan-schwartz", "splitting"], "study.levels": [2, 3]}
    answers = [row for row in run(tmp_path, job, reference="none", sweep=sweep).answers if np.isfinite(row["error"])]
    assert len(answers) >= 3 * len(known)
    for row in answers:
        if (point := (row["spot"], row["v0"])) in known:
            assert abs(row["price"] - known[point]) <= row["error"] < 0.01 * job["option"]["strike"]


@pytest.mark.parametrize("seed", range(4))
def test_bars_from_the_grids_alone_hold_on_random_europeans(tmp_path, seed):
    random = np.random.default_rng(seed)
    model = dict(zip(MODEL, random.uniform([0.5, 0.02, 0.1, -0.9, 0], [5, 0.2, 1, 0.5, 0.1]).tolist(), strict=True))
    option = PUT | {"exercise": "european", "maturity": random.uniform(0.1, 3)}
    for row in run(tmp_path, JOB | {"model": model, "option": option}, levels=3, reference="none").answers:
        exact = hh.closed_form(hh.Heston(**model), hh.Option(**option), row["spot"], row["v0"])
        assert abs(row["price"] - exact) <= row["error"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "study", "words"),
    [
        ({}, {"refine": "time"}, "the spot mesh or the variance mesh"),
        ({}, {"refine": "space"}, "the time step"),
        ({}, {"levels": 1, "sweep": {"model.rho": [0, 0.1]}}, "one level"),
        ({"grid": {"spot_max": 13}}, {}, "narrow domain"),
        ({"method": {"name": "ts", "step_tolerance": 1e-2}}, {"levels": [[17, 9, 2], [25, 13, 4]]}, "step_tolerance"),
    ],
)
def test_no_bar_is_given_for_what_was_not_refined(folder, changes, study, words):
    found = run(folder, JOB | changes, **{"levels": 2, "reference": "none"} | study)
    assert all(np.isnan(row["error"]) and words in row["remark"] for row in found.answers)
    assert words in found.table(which="answers") and json.loads(found.table("json", "answers"))[0]["error"] is None


def test_a_bar_allows_for_a_penalty_that_no_level_shrinks(folder):
    answers = run(folder, JOB | {"method": {"early_exercise": "penalty", "penalty": 50}}, levels=3, reference="none")
    assert max(miss(row) / row["refined_error"] for row in answers.answers) > 1
    assert all(miss(row) <= row["error"] for row in answers.answers)


@pytest.mark.slow
def test_a_limit_in_time_alone_is_not_offered_as_the_price(folder):
    """Its limit is 0.52006, farther from the truth than the raw price, since the mesh's error had been cancelling."""
    grid = {"spot_points": 129, "variance_points": 65, "time_steps": 32, "time_spacing": "uniform"}
    job = JOB | {"grid": grid, "method": {"early_exercise": "splitting"}}
    study = run(folder, job, refine="time", levels=5, reference="finer")
    assert np.isfinite([row["order"] for row in study.prices]).any()
    assert np.isnan([row["extrapolated"] for row in study.prices]).all()


def test_damage_to_the_answers_is_noticed(tmp_path):
    study = run(tmp_path, levels=2, reference="none")
    bar = np.float64(study.answers[3]["error"])
    study.path.write_bytes(study.path.read_bytes().replace(bar.tobytes(), (bar / 2).tobytes()))
    with pytest.raises(hh.InputError, match="cut off or damaged"):
        hh.Study(study.path)
