"""`compact` as users meet it: defaults, meshes, contracts, refusals and the paper's jobs."""

import numpy as np
import pytest
from compact_support import NAME, PUT, SKEWED, TABLE_ONE, box, solve
from support import ROOT, book
from unsplit_support import AMERICAN, MODEL, total

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.solver.job import Job

JOBS = ROOT / "jobs" / "during_fournie"
STEPPED = hh.Curve([0, 0.2], [0.2, 0.8])


def plan(model, grid, option=PUT, **options):
    method = make_method({"name": NAME, **options})
    return method.plan(Job(model, option, grid, Output(), method))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind", "maturity", "v0", "named"),
    [
        (TABLE_ONE, "put", 0.5, 0.04, True),
        (hh.Heston(1.5, 0.04, 1, -0.7, 0.03), "call", 1, 0.04, False),
        (hh.Heston(3, 0.1, 0.3, 0.8, -0.01, 0.02), "put", 5, 0.2, False),
        (hh.Heston(8, 0.03, 0.01, -0.4, 0.05), "call", 2, 0.1, False),
        (hh.Heston(2, 0.04, 0, 0, 0.05), "put", 1, 0.09, True),
        (hh.Heston(2, 0.04, 0.4, -1, 0.05), "put", 0.02, 0.03, True),
        (
            SKEWED.replace(sigma=STEPPED, rho=STEPPED, kappa=STEPPED, rate=hh.Curve([0, 0.3], [0, 0.1])),
            "put",
            1,
            0.09,
            True,
        ),
    ],
)
def test_defaults_price_within_a_thousandth_of_the_strike(model, kind, maturity, v0, named):
    option, spots = hh.Option(kind, 100, maturity), 100 * np.exp(np.sqrt(v0 * maturity) * np.array([-0.5, 0, 0.5]))
    solution = solve(model, option, **({"spots": spots, "variances": [v0]} if named else {}))
    assert np.abs(solution.at(spots, v0).price - hh.closed_form(model, option, spots, v0)).max() < 0.1
    # The scheme is not monotone, so the bounds hold only to its accuracy.
    ceiling = solution.spot if kind == "call" else 100 * np.exp(0.01 * maturity)
    assert (solution.read() > -0.1).all() and (solution.read() < ceiling + 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize(("options", "count"), [({}, "psor"), ({"early_exercise": "splitting"}, "ksp")])
def test_american_puts_meet_ikonen_and_toivanen(options, count):
    rows = [row for row in book("american") if row["id"] == "ikonen-toivanen"]
    spots, variances, prices = np.array([(row["spot"], row["v0"], row["reference"]) for row in rows], float).T
    solution = solve(MODEL, AMERICAN, spots=np.unique(spots), variances=np.unique(variances), **options)
    assert np.abs(solution.at(spots, variances).price - prices).max() < 2e-4 * AMERICAN.strike
    assert total(solution, f"{count}_iterations") > 0
    assert (solution.read() >= np.maximum(10 - solution.spot, 0) - 1e-12).all()


def test_adapting_the_relaxation_saves_sweeps():
    grid = box(60, 30, 24).replace(time_spacing="uniform")
    adapted, plain = (solve(SKEWED, PUT.replace(exercise="american"), grid, relaxation=one) for one in (None, 1))
    np.testing.assert_allclose(adapted.read(), plain.read(), 0, 1e-7)
    assert total(adapted, "psor_iterations") < 0.7 * total(plain, "psor_iterations")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option"),
    [
        (SKEWED, PUT.replace(payoff="digital")),
        (SKEWED, PUT.replace(exercise="bermudan", exercise_times=[0.2, 0.4], cash_dividends=[(0.3, 0.03)])),
        (SKEWED.replace(theta=lambda time: 0.05 + 0.1 * time), PUT),
    ],
)
def test_other_contracts_and_functions_of_time_agree_with_adi(model, option):
    where = {"spots": [0.9, 1.1], "variances": [0.09]}
    ours, other = solve(model, option, **where), hh.solve(model, option, hh.Grid(129, 49, 64), **where)
    np.testing.assert_allclose(ours.at([0.9, 1, 1.1], 0.09).price, other.at([0.9, 1, 1.1], 0.09).price, 0, 1e-4)


@pytest.mark.parametrize(
    ("grid", "shape", "note"),
    [
        (box(40), (41, 21), ""),
        (box(40, 20), (41, 21), ""),
        (box(40, 30), (41, 21), "grid.variance_points is 21, not 31"),
        (box(40, top=0.49), (41, 21), "grid.variance_max is 0.5, not 0.49"),
        (box(40, 20).replace(spot_points=None), (41, 21), ""),
        (box(40, 20, reach=0.99).replace(spot_points=None), (41, 21), "grid.spot_max is 2.745601, not 2.691234"),
    ],
)
def test_the_steps_are_tied_and_changes_are_reported(grid, shape, note):
    found = plan(SKEWED, grid)
    assert (found.x.size, found.v.size) == shape
    np.testing.assert_allclose(np.diff(found.v), SKEWED.sigma * np.diff(found.x).mean())
    assert len(found.notes) == bool(note) and note in "".join(found.notes)


@pytest.mark.parametrize(
    ("model", "options", "note"),
    [
        (SKEWED, {"lattice": "free"}, ""),
        (SKEWED.replace(rho=0), {}, ""),
        (SKEWED.replace(sigma=1e-3), {}, "too many points"),
        (SKEWED.replace(sigma=STEPPED), {}, "a sigma that changes"),
    ],
)
def test_free_steps_keep_the_grid(model, options, note):
    found = plan(model, box(40, 30), **options)
    assert (found.x.size, found.v.size, found.v[-1]) == (41, 31, 0.5)
    assert len(found.notes) == bool(note) and note in "".join(found.notes)


def test_a_default_mesh_that_is_too_coarse_says_so():
    found = plan(hh.Heston(0.1, 0.01, 2, 0.5), hh.Grid(), hh.Option("put", 1, 2))
    assert found.x.size * found.v.size < 90_000 and "times as long as this contract needs" in found.notes[-1]


@pytest.mark.parametrize(
    ("model", "grid", "options", "message"),
    [
        (SKEWED, hh.Grid(), {"option": PUT.replace(barrier_low=0.8)}, "method.name: 'compact' cannot price barriers"),
        (SKEWED, hh.Grid(spacing="stretched"), {}, "grid.spacing: 'compact' needs even steps"),
        (SKEWED.replace(sigma=STEPPED), hh.Grid(), {"lattice": "tied"}, "method.lattice: .* constant sigma"),
        (SKEWED.replace(sigma=1e-9), box(40), {"lattice": "tied"}, "grid: would need .* points"),
    ],
)
def test_refusals(model, grid, options, message):
    with pytest.raises(hh.InputError, match=message):
        plan(model, grid, **options)


def test_explicit_steps_are_safe_unless_the_job_asks_otherwise():
    safe = solve(SKEWED, PUT, box(46), implicitness=0)
    assert safe.at(1, 0.09).price == pytest.approx(hh.closed_form(SKEWED, PUT, 1, 0.09), abs=1e-3)
    grid = box(46, steps=safe.read("steps/time").size // 2)
    with pytest.raises(hh.InputError, match="grid.time_steps: .* the largest safe one is"):
        solve(SKEWED, PUT, grid, implicitness=0)
    assert np.abs(solve(SKEWED, PUT, grid, implicitness=0, allow_unstable=True).read()).max() > 100


@pytest.mark.slow
def test_the_convergence_job_shows_the_papers_orders(tmp_path):
    study = hh.study(read_tables(JOBS / "convergence.toml", ["study.levels=3"]), tmp_path / "study.h5")
    errors = np.array([row["l2_error"] for row in study.rows]).reshape(4, 3)
    smoothed, raw, second, neumann = np.log2(errors[:, 0] / errors[:, 2]) / 2
    assert 3.5 < smoothed < 4.2 and 1.8 < raw < 2.2 and 1.8 < second < 2.2 and neumann < 1.7


@pytest.mark.slow
def test_the_error_hardly_depends_on_the_mesh_ratio(tmp_path):
    study = hh.study(read_tables(JOBS / "stability.toml", ["study.levels=2"]), tmp_path / "study.h5")
    errors = np.array([row["l2_error"] for row in study.rows]).reshape(2, 5, 2)
    assert (errors.max(axis=1) < 1.05 * errors.min(axis=1)).all()


@pytest.mark.slow
def test_only_the_european_surface_crosses_the_payoff(tmp_path):
    study = hh.study(read_tables(JOBS / "american.toml", ["grid.spot_points=81"]), tmp_path / "study.h5")
    american, european = (one.read() - np.maximum(100 - one.spot, 0) for one in map(study.solution, (0, 1)))
    assert american.min() > -1e-10 and european.min() < -2
