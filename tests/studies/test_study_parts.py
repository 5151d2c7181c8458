"""The parts of a study that need no solve: its cases, its timetable, its orders and its markup."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.methods import METHODS
from hpc_heston.runtime.partition import process_grid
from hpc_heston.studies import markup
from hpc_heston.studies.cases import design
from hpc_heston.studies.orders import milne, observed_order, richardson
from hpc_heston.studies.rank_groups import Load, rounds

MODEL = {"kappa": 2, "theta": 0.09, "sigma": 0.5, "rho": -0.6, "rate": 0.03}
JOB = {"model": MODEL, "option": {"type": "put", "strike": 100, "maturity": 0.5}}
GRID = {"spot_points": 21, "variance_points": 11, "time_steps": 10}
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def counts(grid=GRID, method="adi", **study):
    cases = design(JOB | {"grid": grid, "method": {"name": method}, "study": study}).cases
    return [(case.job.grid.spot_points, case.job.grid.variance_points, case.job.grid.time_steps) for case in cases]


@pytest.mark.parametrize(
    ("refine", "finest"),
    [
        ("both", (81, 41, 40)),
        ("space", (81, 41, 10)),
        ("time", (21, 11, 40)),
        ("parabolic", (81, 41, 160)),
        ("spot", (81, 11, 10)),
        ("variance", (21, 41, 10)),
    ],
)
def test_a_ladder_halves_the_steps_that_it_refines(refine, finest):
    assert counts(refine=refine, levels=3)[::2] == [(21, 11, 10), finest]


def test_other_ratios_listed_levels_and_defaults():
    assert counts(ratio=1.5, levels=2)[1] == (31, 16, 15)
    assert counts(levels=[[9, 9], [17, 9, 12], {"spot_points": 33, "time_steps": 20, "variance_points": 9}]) == [
        (9, 9, 10),
        (17, 9, 12),
        (33, 9, 20),
    ]
    assert counts({}) == [(33, 17, 16), (65, 33, 32), (129, 65, 64), (257, 129, 128)]
    assert counts(sweep={"model.rho": [0, 0.5]}) == [(21, 11, 10)] * 2


def test_an_explicit_method_keeps_choosing_its_own_stable_step():
    assert [steps for _, _, steps in counts({"spot_points": 33}, "canonical-explicit", levels=2)] == [None, None]


def test_sweeps_combine_with_variants_and_a_named_method_replaces_the_table():
    other = next(name for name in METHODS if name != "adi")
    study = {
        "variants": [{"label": "short", "option": {"maturity": 0.1}}, {"option.maturity": 2}],
        "sweep": {"model": {"rho": [-0.5, 0.5]}, "method": [{"order": 6}, other]},
    }
    planned = design(JOB | {"method": {"order": 2, "penalty": 1e5}, "study": study})
    found = [(case.job.option.maturity, case.job.model.rho, case.job.method.name) for case in planned.cases]
    assert found == list(itertools.product([0.1, 2], [-0.5, 0.5], ["adi", other]))
    assert (planned.cases[0].job.method.order, planned.cases[0].job.method.penalty) == (6, 1e5)
    assert planned.series[-1].label == f"maturity=2, rho=0.5, {other}"
    assert MODEL["rho"] == -0.6


def test_a_case_is_known_by_what_decides_its_result():
    def key(**changes):
        return design(JOB | {"study": {"levels": 1}} | changes).cases[0].key

    same = [key(), key(model=MODEL | {"rate": "3%"}), key(output={"checkpoint_seconds": 5}, slurm={"time": "1h"})]
    assert len(set(same)) == 1
    different = [
        key(),
        key(model=MODEL | {"rate": 0.03 + 1e-15}),
        key(model=MODEL | {"rate": lambda time: 0.03}),
        key(model=MODEL | {"rate": lambda time: 0.04}),
        key(option=JOB["option"] | {"payoff": lambda spot: spot}),
        key(option=JOB["option"] | {"payoff": lambda spot: 2 * spot}),
        key(method={"order": 2}),
        key(grid={"spacing": "uniform"}),
        key(output={"spots": [90]}),
    ]
    assert len(set(different)) == len(different)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"level": 3}, "study.level: unknown key; did you mean 'levels'"),
        ({"levels": 0}, "study.levels: must be from 1"),
        ({"levels": [33, 65]}, r"study.levels: lists each level as \[spot_points"),
        ({"levels": [[65, 33], [33, 17]]}, "study.levels: level 1 is no finer"),
        ({"levels": [[33, 17]], "refine": "time"}, "study.refine: has no effect"),
        ({"levels": 40}, r"grid.\w+: must be at most .* \(in level \d+\)"),
        ({"ratio": 1}, "study.ratio: must be above 1"),
        ({"ratio": 1.001}, "study.levels: level 1 is no finer"),
        ({"reference": "closed"}, "study.reference: .* did you mean 'closed-form'"),
        ({"spot_range": [120, 80]}, r"study.spot_range: must be \[low, high\]"),
        ({"sweep": [1]}, "study.sweep: must be a table"),
        ({"sweep": {"model.rho": []}}, "study.sweep.model.rho: must be a list"),
        ({"sweep": {"rho": [0]}}, "study.sweep: 'rho' must start with the name of a table"),
        ({"sweep": {"model": [1]}}, "study.sweep: model takes tables"),
        ({"sweep": {"model.rho": [0, 2]}}, r"model.rho: .* \(in rho=2\)"),
        ({"sweep": {"model.rho": [0], "model": {"rho": [1]}}}, "study.sweep.model.rho: is given twice"),
        ({"sweep": {"model.kappa": range(200), "model.theta": range(200)}}, "study.sweep: makes 40,000 cases"),
        ({"variants": {"label": "a"}}, "study.variants: must be a list of tables"),
        ({"variants": [{"study.sweep": {}}]}, "study.variants: cannot change study.sweep"),
    ],
)
def test_bad_settings_are_named(study, message):
    with pytest.raises(hh.InputError, match=message):
        design(JOB | {"study": study})


def test_every_shipped_study_expands():
    studies = [tables for path in (ROOT / "jobs").rglob("*.toml") if "study" in (tables := read_tables(path))]
    assert len(studies) >= 2
    assert all(design(tables).cases for tables in studies)


@quick
@given(st.lists(st.tuples(st.integers(8, 3000), st.integers(8, 3000)), min_size=1, max_size=12), st.integers(1, 70))
def test_a_timetable_has_every_case_once_on_ranks_that_can_share_it(shapes, ranks):
    timetable = rounds({n: Load(shape, math.prod(shape)) for n, shape in enumerate(shapes)}, ranks)
    assert sorted(n for _, queues in timetable for queue in queues for n in queue) == list(range(len(shapes)))
    for width, queues in timetable:
        assert width * len(queues) <= ranks
        assert all(math.prod(process_grid(shapes[n], width)) == width for queue in queues for n in queue)


def test_small_cases_go_side_by_side_and_large_ones_on_all_ranks():
    shapes = [(33, 65)] * 8 + [(257, 513)] * 2 + [(2049, 4097)]
    timetable = rounds({n: Load(shape, 1.0) for n, shape in enumerate(shapes)}, 8)
    assert [(width, len(queues)) for width, queues in timetable] == [(1, 8), (4, 2), (8, 1)]


@quick
@given(st.floats(0.5, 6), st.floats(1.2, 3), st.floats(1.2, 3))
def test_orders_and_limits_of_a_power_law_in_any_ratios(order, first, second):
    steps = np.array([first * second, second, 1]) / 3
    values = 5 - 0.3 * steps**order
    assert observed_order(*(values[:2] - 5), steps[:2]) == pytest.approx(order, abs=1e-9)
    assert observed_order(*(values[:2] - values[2]), steps[:2], steps[[2, 2]]) == pytest.approx(order, abs=1e-4)
    assert milne(values, steps, 0) == pytest.approx(order, abs=1e-4)
    assert richardson(values, steps, [order], order, 0)[1] == pytest.approx(5, abs=1e-12)


def test_extrapolation_needs_an_order_that_is_expected_or_steady():
    steps = 0.5 ** np.arange(4)
    slow = 1 + steps**1.3
    assert np.isnan(richardson(slow[:3], steps, [2], 1.3, 0)[1])
    assert richardson(slow, steps, [2], 1.3, 0)[1] == pytest.approx(1, abs=1e-9)
    assert np.isnan(richardson(1 + steps**2, steps, [2], 0.4, 0)[1])
    for prices in (1 + (-0.25) ** np.arange(4), 1 + 1e-14 * steps**2, 1 + steps**-2.0, np.ones(4)):
        assert np.isnan(richardson(prices, steps, [2], 2, 1e-13)[1])


def test_markup_shows_text_as_typed():
    rows = [["[a](http://b) <i>|_x_\n`", "1.50e-03"], [r"\input{x} 5% & $y_1^2$", ""]]
    assert markup.markdown(["a_b", "error"], rows).splitlines() == [
        "| a_b | error |",
        "| :-- | --: |",
        r"| \[a\](http\://b) \<i\>\|\_x\_\\n\` | 1.50e-03 |",
        r"| \\input{x} 5% \& \$y_1^2\$ |  |",
    ]
    lines = markup.latex(["a_b", "error"], rows).splitlines()
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[4].startswith("{[}a]") and lines[4].endswith(r" & $1.50 \times 10^{-3}$ \\")
    assert lines[5] == r"\textbackslash{}input\{x\} 5\% \& \$y\_1\textasciicircum{}2\$ &  \\"
