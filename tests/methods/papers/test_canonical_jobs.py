"""The sheared schemes as users meet them: defaults, notes, refusals, and the papers' experiments."""

import re

import numpy as np
import pytest
from canonical_support import BOTH, ETD, EXPLICIT, PAPER, QUIET, box, planned, started
from scipy.interpolate import CubicSpline
from support import ROOT, book, case

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import run_job

pytestmark = pytest.mark.filterwarnings(QUIET)
MODEL = hh.Heston(2, 0.09, 0.5, -0.6, 0.04, 0.01)
PUT, AMERICAN = hh.Option("put", 1, 0.5), hh.Option("put", 1, 0.5, "american")
WHERE = {"spots": [1], "variances": [0.09]}


def rows(name, *ids):
    return [
        pytest.param(row, id=row["id"]) for row in {row["id"]: row for row in book(name) if row["id"] in ids}.values()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    "row",
    rows(
        "european",
        "benchop",
        "broadie-kaya",
        "company",
        "one-day",
        "tiny-vol-of-vol",
        "near-minus-one",
        "negative-rate",
    )
    + rows("american", "high-correlation", "feller-violated", "equity-skew-call"),
)
def test_the_defaults_price_the_books(name, row):
    model, option, spot, v0 = case(row)
    price = hh.solve(model, option, method=name, spots=[spot], variances=[v0]).at(spot, v0).price
    assert price == pytest.approx(float(row["reference"]), abs=2e-4 * option.strike)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rho"), [(EXPLICIT, 0), (ETD, 1e-3), (EXPLICIT, 1), (ETD, -1)])
def test_the_defaults_need_no_output_points(name, rho):
    model, spots, variances = MODEL.replace(rho=rho), np.array([0.7, 1, 1.3]), np.array([[0.04], [0.3]])
    prices = hh.solve(model, PUT, method=name).at(spots, variances).price
    np.testing.assert_allclose(prices, hh.closed_form(model, PUT, spots, variances), 0, 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["put", "call"])
def test_nielsens_penalty_gives_the_american_price(kind):
    option, model = (
        AMERICAN.replace(type=kind),
        MODEL.replace(rate=0.08, dividend_yield=0.04 if kind == "put" else 0.15),
    )
    nielsen, projected = (
        hh.solve(model, option, hh.Grid(41), name, **WHERE, **options).at(1, 0.09).price
        for name, options in ((ETD, {"penalty_form": "nielsen"}), (EXPLICIT, {}))
    )
    assert nielsen == pytest.approx(projected, abs=1e-4)
    assert nielsen > hh.closed_form(model, option.replace(exercise="european"), 1, 0.09) + 1e-3


@pytest.mark.parametrize("name", BOTH)
def test_digitals_exercise_dates_and_dividends(name):
    digital = PUT.replace(payoff="digital")
    price = hh.solve(MODEL, digital, method=name, **WHERE).at(1, 0.09).price
    assert price == pytest.approx(hh.closed_form(MODEL, digital, 1, 0.09), abs=1e-3)
    dated = PUT.replace(exercise="bermudan", exercise_times=[0.1, 0.3], cash_dividends=[(0.2, 0.03)])
    ours, adi = (hh.solve(MODEL, dated, hh.Grid(65), one, **WHERE).at(1, 0.09).price for one in (name, "adi"))
    assert ours == pytest.approx(adi, abs=2e-4)


def test_the_rhomboid_says_how_it_adjusted_the_grid():
    _, plan = planned(EXPLICIT, MODEL, PUT, box(20, 1, 0, 1).replace(variance_points=9))
    np.testing.assert_allclose(np.diff(plan.v), 0.3 * 0.1)
    assert plan.notes[0].endswith("so variance_points is 35, not 9, variance_max is 1.02, not 1")
    _, plan = planned(EXPLICIT, MODEL, PUT, box(20, 1.05, 0, 0.9).replace(variance_points=61))
    np.testing.assert_allclose(np.diff(plan.x), 0.015 / 0.3)
    assert plan.notes[0].endswith("so spot_points is 43, not 21")


def test_the_rhomboid_never_ends_short_of_the_range():
    _, plan = planned(EXPLICIT, MODEL, PUT, box(20, 1, 0, 0.90001))
    assert plan.v.size == 31 and plan.v[-1] == pytest.approx(0.90001, abs=1e-14) and plan.x[-1] >= 1
    np.testing.assert_allclose(np.diff(plan.v), 0.3 * (plan.x[1] - plan.x[0]), 1e-12)


@pytest.mark.parametrize(
    ("model", "reason"),
    [(MODEL.replace(rho=1e-3), "too costly"), (MODEL.replace(sigma=lambda time: 0.3 + time), "changes with time")],
)
def test_leaving_the_rhomboid_is_announced(model, reason):
    _, plan = planned(EXPLICIT, model, PUT, hh.Grid(33, 17))
    assert (plan.x.size, plan.v.size) == (33, 17)
    assert re.search(f"not the paper's rhomboid, since .*{reason}", plan.notes[0])


@pytest.mark.parametrize(
    ("model", "option", "options", "message"),
    [
        (MODEL, PUT.replace(barrier_low=0.8), {}, "barrier.*'adi'"),
        (MODEL.replace(rho=0), PUT, {"lattice": "rhomboid"}, "method.lattice: there is no rhomboid"),
        (MODEL.replace(rho=1e-12), PUT, {"lattice": "rhomboid"}, "method.lattice: .* points a side"),
        (MODEL, PUT.replace(payoff="digital"), {"boundaries": "paper"}, "method.boundaries"),
        (MODEL, AMERICAN, {"early_exercise": "psor"}, "early_exercise: must be 'penalty'"),
        (MODEL, AMERICAN, {"penalty": 1e300}, "steps"),
        (MODEL, AMERICAN, {"penalty_form": "nielsen", "output": {"exercise_boundary": True}}, "exercise_boundary"),
    ],
)
def test_refusals(model, option, options, message):
    with pytest.raises(hh.InputError, match=message):
        planned(ETD, model, option, **options)


@pytest.mark.parametrize(("name", "options"), [(EXPLICIT, {}), (ETD, {"penalty": 200})])
def test_an_unstable_step_is_refused_with_the_largest_safe_one(name, options):
    model, grid = hh.Heston(1, 0.2, 0.5, 0.6, 0.05), box(20, 0.5, 0.1, 0.4, 10)
    h, m = 0.8 * 0.5 * 0.05, 0.6 / 0.8
    alpha = 0.8**2 * 0.5**2 * 0.4 / 2
    bounds = {EXPLICIT: (h * m / 0.5) ** 2 / 0.4, ETD: h**2 / (200.05 * h**2 + 2 * alpha * (1 + m**2) / m**2)}
    with pytest.raises(hh.InputError, match="grid.time_steps") as refusal:
        planned(name, model, AMERICAN, grid, **PAPER, **options)
    least = int(np.ceil(0.5 / bounds[name]))
    assert f"{bounds[name]:.3g}" in str(refusal.value) and str(least) in str(refusal.value)
    assert not planned(name, model, AMERICAN, grid.replace(time_steps=least), **PAPER, **options)[1].notes
    with pytest.raises(hh.InputError, match="grid.time_steps"):
        planned(name, model, AMERICAN, grid.replace(time_steps=least - 1), **PAPER, **options)


def test_the_papers_step_bound_is_not_enough_when_convection_rules():
    # With |rho| = 1 nothing damps waves across the sheared lines. (76) allows 100 steps; the refusal asks for more.
    model, grid = hh.Heston(5, 0.1, 0.1, 1), box(20, 0.5, 0, 0.5, 101)
    with pytest.raises(hh.InputError, match="grid.time_steps"):
        planned(EXPLICIT, model, PUT, grid)
    assert np.abs(hh.solve(model, PUT, grid, EXPLICIT, allow_unstable=True).read()).max() > 1e3
    assert np.abs(hh.solve(model, PUT, grid.replace(time_steps=None), EXPLICIT).read()).max() < 1


def experiment(path, *settings):
    job = Job.from_tables(read_tables(ROOT / "jobs" / f"{path}.toml", settings))
    return job, job.method.plan(job)


@pytest.mark.parametrize("name", ["example1", "example4", "example5"])
def test_companys_examples_keep_lemma_four(name):
    assert not any("positivity" in note for note in experiment(f"company/{name}")[1].notes)


def test_broken_positivity_conditions_are_named_with_their_factor():
    assert "(88) by a factor of 34" in experiment("company/example2")[1].notes[-1]
    assert "(96) by a factor of 23;" in experiment("fuster/table2", "grid.variance_min=0.002")[1].notes[-1]
    assert "reach variance 0" in started(ETD, MODEL, PUT, hh.Grid(33))[0].notes[-1]


@pytest.mark.parametrize(("path", "ceiling"), [("company/example3", 1e6), ("fuster/unstable", 10)])
def test_the_unstable_runs_break_the_bounds_and_must_be_asked_for(path, ceiling):
    assert run_job(*experiment(path), ALONE).read().max() > ceiling
    with pytest.raises(hh.InputError, match="grid.time_steps.*allow_unstable"):
        experiment(path, "method.allow_unstable=false")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "points", "printed", "exceptions"),
    [
        ("table2", 169, [[1.9941, 1.1020, 0.5139, 0.2122, 0.0843], [2.0744, 1.3291, 0.7920, 0.4467, 0.2437]], []),
        (
            "table3",
            57,
            [[2.0022, 1.1382, 0.5163, 0.1573, 0.0317], [2.1160, 1.3665, 0.7937, 0.4062, 0.1803]],
            [[0, 1], [0, 2]],
        ),
    ],
)
def test_the_thesiss_tables(name, points, printed, exceptions):
    job, plan = experiment(f"fuster/{name}")
    assert plan.v.size == points
    # By (68) the rows count down from 1.2. In Table 3 the last is then below 0, which no job may ask for.
    solution = run_job(job, plan._replace(v=plan.v + 1.2 - plan.v[-1]), ALONE)
    lines = ([np.interp(v0, solution.variance, column) for column in solution.read().T] for v0 in (0.0625, 0.25))
    misses = np.abs(np.array([CubicSpline(solution.spot, line)(range(8, 13)) for line in lines]) - printed)
    assert np.argwhere(misses > 1e-4).tolist() == exceptions and misses.max() < 0.005
