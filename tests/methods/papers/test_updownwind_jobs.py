"""`updownwind` as users meet it: defaults, meshes, contracts, refusals and the paper's jobs."""

import math
import re
from contextlib import closing

import numpy as np
import pytest
from support import ROOT, book, case
from updownwind_support import NAME, PUT, TABLE_ONE, box, plan, solve

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.methods import make_method
from hpc_heston.methods.papers.updownwind.bounds import keeps_ratio
from hpc_heston.methods.papers.updownwind.monitors import paper_spot
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.job import Job
from hpc_heston.solver.timeloop import March, partitioned
from hpc_heston.studies.cases import design

JOBS = ROOT / "jobs" / "sun_sheng"
SPOTS = np.array([0.85, 1.0, 1.15])
MILD = hh.Heston(2, 0.09, 0.4, -0.6, 0.04, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "v0", "named"),
    [
        (TABLE_ONE, hh.Option("put", 1, 0.25), 0.1, True),
        (hh.Heston(1.5, 0.04, 0.3, -0.9, 0.025), hh.Option("call", 1, 1), 0.04, True),
        (hh.Heston(3, 0.04, 0.04, 0.6, 0.03, 0.05), hh.Option("put", 1, 1), 0.09, False),
        (hh.Heston(2, 0.04, 0.5, 1, 0.03), hh.Option("call", 1, 0.02), 0.04, False),
        (hh.Heston(2, 0.04, 0, 0, 0.03), hh.Option("put", 1, 1), 0.09, True),
        (
            MILD.replace(
                rho=hh.Curve([0, 0.2], [-0.6, 0.5]),
                theta=hh.Curve([0, 0.1], [0.04, 0.2]),
                rate=hh.Curve([0, 0.3], [0.1, 0]),
            ),
            PUT,
            0.09,
            True,
        ),
    ],
)
def test_the_name_alone_gives_a_thousandth_of_the_strike(model, option, v0, named):
    solution = solve(model, option, **({"spots": SPOTS, "variances": [v0]} if named else {}))
    assert np.abs(solution.at(SPOTS, v0).price - hh.closed_form(model, option, SPOTS, v0)).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["splitting", "penalty", "psor", "vi"])
def test_every_exercise_rule_prices_the_american_put(rule):
    rows = [row for row in book("american") if row["id"] == "ikonen-toivanen"]
    spots, variances, prices = np.array([(row["spot"], row["v0"], row["reference"]) for row in rows], float).T
    grid = hh.Grid(65, 33, 16, spacing="stretched")
    solution = solve(*case(rows[0])[:2], grid, early_exercise=rule, spots=[8, 12], variances=[0.0625, 0.25])
    assert np.abs(solution.at(spots, variances).price - prices).max() < 1e-3 * 10


@pytest.mark.parametrize(
    "option",
    [
        hh.Option("put", 1, 0.5, "bermudan", exercise_times=[0.1, 0.3]),
        hh.Option("call", 1, 0.5, "american", cash_dividends=[(0.3, 0.05)]),
        hh.Option("call", 1, 0.5, payoff="digital", cash=1),
    ],
)
def test_other_contracts_agree_with_adi(option):
    where = {"spots": SPOTS, "variances": [0.09]}
    expected = hh.solve(MILD, option, hh.Grid(97, 33, 64), **where).at(SPOTS, 0.09).price
    found = solve(MILD, option, hh.Grid(161, 49, 24, spacing="stretched"), **where).at(SPOTS, 0.09).price
    assert np.abs(found - expected).max() < (3e-3 if option.payoff == "digital" else 1e-3)


def test_a_fresh_stepper_goes_on_from_the_state():

    method = make_method({"name": NAME})
    laid = plan(TABLE_ONE, PUT.replace(exercise="american"), box(16, 8, 8))
    with partitioned(method, laid, ALONE) as partition:
        whole, resumed = March(method, laid, partition), March(method, laid, partition)
        whole.steppers[0].advance(0, 4)
        whole.step = resumed.step = 4
        for name, block in resumed.blocks().items():
            block[:] = whole.blocks()[name]
        with closing(whole), closing(resumed):
            whole.run()
            resumed.run()
            np.testing.assert_allclose(resumed.prices(), whole.prices(), rtol=0, atol=1e-14)


@pytest.mark.parametrize("rho", [-1, -0.9, 0, 0.3, 1])
@pytest.mark.parametrize("grid", [hh.Grid(101), hh.Grid(variance_points=41), hh.Grid(spacing="uniform"), box(50, None)])
def test_a_missing_count_keeps_the_mesh_ratio(rho, grid):
    laid = plan(MILD.replace(rho=rho, sigma=0.37), PUT, grid)
    assert keeps_ratio(laid.legs[0], laid.x, laid.v)
    assert laid.x.size == (grid.spot_points or laid.x.size) and laid.v.size == (grid.variance_points or laid.v.size)
    moved = grid.variance_max is not None and not math.isclose(laid.v[-1], grid.variance_max)
    assert moved == any("grid.variance_max is" in note for note in laid.notes)


def test_unit_correlation_ties_the_steps_and_says_so():
    laid = plan(MILD.replace(rho=-1), PUT, box(40, 10))
    np.testing.assert_allclose(np.diff(laid.v), 0.4 * 0.05)
    assert len(laid.notes) == 1 and "51 variance points up to 1, not 11" in laid.notes[0]


def test_a_mesh_that_breaks_the_ratio_is_kept_with_a_warning():
    with pytest.warns(hh.HestonWarning, match=r"is 4, outside 0.5 to 2; a weight is negative in \d+ of its 9 rows"):
        assert hh.solve(TABLE_ONE, PUT, box(64, 8, 2), NAME).variance.size == 9


def test_long_undamped_steps_get_a_warning():
    assert "an undamped step" in plan(TABLE_ONE, PUT, box(20, 10, 4), damping=0).notes[0]
    assert not plan(TABLE_ONE, PUT, box(20, 10), damping=0, courant=1).notes


def test_an_unstable_step_is_refused_with_one_that_is_safe():
    with pytest.raises(hh.InputError, match=r"grid.time_steps: .* the largest safe one is") as refusal:
        solve(TABLE_ONE, PUT, box(20, 10, 30), implicitness=0)
    steps = int(re.search(r"take (\d+) steps", str(refusal.value))[1])
    safe = solve(TABLE_ONE, PUT, box(20, 10, steps), implicitness=0).read()
    assert safe.min() > -1e-9 and safe.max() < 1
    assert np.abs(solve(TABLE_ONE, PUT, box(20, 10, 30), implicitness=0, allow_unstable=True).read()).max() > 10


def test_monitors_cut_their_graphs_into_equal_arcs():
    # The graph of (34) is a parabola, whose arc length has a closed form.
    v = plan(TABLE_ONE, PUT, box(16, 40), variance_monitor="paper").v
    slope = 2 * np.sqrt(v) / (10 * math.sqrt(0.5) / 7)
    arcs = np.diff(slope * np.hypot(1, slope) + np.arcsinh(slope))
    np.testing.assert_allclose(arcs, arcs.mean(), rtol=1e-6)
    assert (v[0], v[-1]) == (0, 1)
    # A rise of 1.2 over 0.5 is 1.3 long, and so takes 13 of 18 cells.
    v = plan(TABLE_ONE, PUT, box(16, 18), variance_monitor=[[0, 0], [0.5, 1.2]]).v
    np.testing.assert_allclose(np.diff(v), [0.5 / 13] * 13 + [0.1] * 5, rtol=1e-3)
    one_at_a_time = plan(TABLE_ONE, PUT, box(16, 8), spot_monitor=math.log).spots()
    np.testing.assert_allclose(one_at_a_time, plan(TABLE_ONE, PUT, box(16, 8), spot_monitor=np.log).spots())
    np.testing.assert_allclose(one_at_a_time[[0, -1]], np.exp([-1, 1]))
    s = np.array([0.3, 1.0, 2.5])
    np.testing.assert_allclose(paper_spot(s), np.sqrt(1 / 2.56 + 25 * s**10 / (2.56 * (1 + s**5) ** 4)))


def test_the_papers_spot_monitor_is_useless_on_the_papers_domain_and_says_so():
    assert "lower grid.spot_max" in plan(TABLE_ONE, PUT, box(1600, 100, reach=8), spot_monitor="paper").notes[0]


@pytest.mark.parametrize(
    ("option", "options", "message"),
    [
        (PUT.replace(barrier_low=0.8), {}, "method.name: 'updownwind' cannot price barriers"),
        (PUT, {"courant": 1}, "method.courant: .* keep one"),
        (PUT, {"spot_monitor": "mine"}, "spot_monitor: must be 'paper', a function, or pairs"),
        (PUT, {"spot_monitor": 3}, "spot_monitor: must be 'paper', a function, or pairs"),
        (PUT, {"spot_monitor": [[2, 0], [1, 1]]}, "spot_monitor: .* must increase"),
        (PUT, {"variance_monitor": np.log}, "variance_monitor: the function must be finite, but is not at 0"),
        (PUT, {"variance_monitor": lambda v: v.missing}, "variance_monitor: the function .* fails"),
        (PUT, {"variance_monitor": lambda v: 9.0 * (v > 0.3)}, "variance_monitor: is so steep"),
    ],
)
def test_refusals(option, options, message):
    with pytest.raises(hh.InputError, match=message):
        solve(TABLE_ONE, option, box(16, 8, 4), **options)


def test_the_neumann_condition_costs_a_tenth_of_the_price():
    tables = read_tables(JOBS / "boundaries.toml")
    job = Job.from_tables(tables)
    paper, equation = (
        solve(job.model, job.option, job.grid, boundaries=name).at(100, 0.1).price for name in ("paper", "equation")
    )
    exact = hh.closed_form(job.model, job.option, 100, 0.1)
    assert paper == pytest.approx(7.716, abs=2e-3)
    assert equation == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("h", [0.01, 0.02, 0.03])
def test_the_cluster_jobs_have_the_steps_of_table_two(h):
    cases = design(read_tables(JOBS / f"table2_h{round(100 * h):03d}.toml"), JOBS).cases
    assert len(cases) == 9
    for one, (courant, level) in zip(cases, [(c, n) for c in (0.5, 0.75, 1) for n in range(3)], strict=True):
        laid, step = one.job.method.plan(one.job), h / 2**level
        np.testing.assert_allclose([*np.diff(laid.x), *np.diff(laid.v)], step)
        assert laid.schedule.sizes.max() == pytest.approx(courant * step**2, rel=2e-3)
        assert not laid.notes
