"""`implicit` and `ts` on every kind of contract, in hard regimes, and with parameters that depend on time."""

import math
from functools import cache

import numpy as np
import pytest
from combinations import describe
from support import orders
from unsplit_support import MODEL, PUT, total

import hpc_heston as hh

SKEWED = hh.Heston(2.5, 0.04, 0.4, -0.7, 0.05, 0.02)
DIVIDENDS = [(0.2, 0.02), (0.35, 0.03)]
CONTRACTS = {
    "rebate": hh.Option("call", 1, 0.5, barrier_low=0.85, barrier_high=1.3, rebate=0.05),
    "knock-in": hh.Option("put", 1, 0.5, barrier_low=0.85, knock="in", rebate=0.02),
    "watched": hh.Option("call", 1, 0.5, barrier_high=1.2, barrier_times=[0.25, 0.5]),
    "american-barrier": hh.Option("put", 1, 0.5, "american", barrier_low=0.8),
    "bermudan": hh.Option("put", 1, 0.5, "bermudan", exercise_times=[0.1, 0.3]),
    "digital": hh.Option("call", 1, 0.5, payoff="digital", cash=0.2),
    "dividends": hh.Option("call", 1, 0.5, "american", cash_dividends=DIVIDENDS),
    "put-dividends": hh.Option("put", 1, 0.5, "american", cash_dividends=DIVIDENDS),
    "straddle": hh.Option(strike=1, maturity=0.5, exercise="american", payoff=lambda spot: np.abs(spot - 1)),
}
STEPPERS = [
    {"method": "implicit", "early_exercise": "penalty"},
    {"method": "implicit", "scheme": "bdf2", "early_exercise": "vi"},
    {"method": "ts", "step_tolerance": 1e-6},
    {"method": "ts", "scheme": "bdf", "adaptive": False},
]
SPOTS, VARIANCES = np.meshgrid([0.9, 1, 1.1], [0.03, 0.08])


def prices(model, option, grid, **options):
    return hh.solve(model, option, hh.Grid(*grid), **options).at(SPOTS, VARIANCES).price


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTRACTS)
def test_contracts_agree_with_adi_on_the_same_mesh(name):
    expected = prices(SKEWED, CONTRACTS[name], (31, 11, 8192))
    for options in STEPPERS:
        steps = 4 if "step_tolerance" in options else 128
        found = prices(SKEWED, CONTRACTS[name], (31, 11, steps), **options)
        np.testing.assert_allclose(found, expected, 0, 2e-5, err_msg=str(options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (hh.Heston(0.5, 0.04, 1, -0.95, 0.02), 5),
        (hh.Heston(2, 0.04, 0.6, -1, 0.02), 1),
        (hh.Heston(5, 0.04, 0, 0, 0.05), 2),
        (hh.Heston(3, 0.12, 0.04, 0.6, 0.05), 1),
    ],
)
@pytest.mark.parametrize("choice", ["", "-pc_type mg"])
def test_both_preconditioners_cope_with_long_steps_in_hard_regimes(model, maturity, choice):
    # Galerkin multigrid with plain ILU on the fourth-order matrix needs over 60 iterations on each of these, or fails.
    option, grid = hh.Option("put", 1, maturity), hh.Grid(129, 65, 4)
    solution = hh.solve(model, option, grid, "implicit", damping=2, petsc_options=f"-ksp_rtol 1e-6 {choice}")
    assert solution.read("steps/ksp_iterations")[1:].max() <= 30
    small = hh.Grid(41, 21, 8)
    american = option.replace(exercise="american")
    penalty, vi = (
        hh.solve(model, american, small, "implicit", early_exercise=rule, petsc_options=choice)
        for rule in ("penalty", "vi")
    )
    assert not any("steps/multigrid_fallbacks" in one.names for one in (solution, penalty, vi))
    np.testing.assert_allclose(penalty.read("value"), vi.read("value"), 0, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["", "-pc_type mg"])
def test_iterations_do_not_grow_under_refinement(choice):
    # For a fixed reduction, which unlike the default test does not ease as the steps shrink.
    counts = []
    for cells in (64, 512):
        grid = hh.Grid(cells + 1, cells // 2 + 1, cells // 64)
        solution = hh.solve(MODEL, PUT, grid, "implicit", damping=0, petsc_options=f"-ksp_rtol 1e-6 {choice}")
        counts.append(solution.read("steps/ksp_iterations").mean())
    assert counts[1] <= 1.5 * counts[0]


def table(*values, interpolation="constant"):
    return hh.Curve([0, 0.125, 0.375], values, interpolation)


VALUES = [(1, 3, 2), (0.09, 0.04, 0.06), (0.3, 0.6, 0.4), (-0.7, 0, -0.3), (0.01, 0.08, 0.03), (0.04, 0, 0.02)]
EACH = [{"method": "adi"}, {"method": "implicit"}, {"method": "implicit", "scheme": "bdf2"}]
EACH += [{"method": "ts", "scheme": scheme, "adaptive": False} for scheme in ("cn", "bdf")]
HALF_YEAR = hh.Option("put", 1, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [*EACH, {"method": "ts"}], ids=describe)
def test_piecewise_constant_parameters_meet_the_closed_form(options):
    model = hh.Heston(*(table(*values) for values in VALUES))
    found = prices(model, HALF_YEAR, (65, 33, 4 if options == {"method": "ts"} else 192), **options)
    np.testing.assert_allclose(found, hh.closed_form(model, HALF_YEAR, SPOTS, VARIANCES), 0, 5e-6)


@cache
def changing(kind, steps, **options):
    if kind == "function":
        model = hh.Heston(*(lambda time, a=a, b=b: a + (b - a) * math.sin(4 * time) for a, b, _ in VALUES[:5]))
    else:
        model = hh.Heston(*(table(*values, interpolation=kind) for values in VALUES))
    # With a barrier the rates are in the operator, and move the far edge.
    return prices(model, HALF_YEAR.replace(barrier_high=1.6), (17, 9, steps), **options)


@pytest.mark.slow
@pytest.mark.parametrize("options", EACH, ids=describe)
@pytest.mark.parametrize("kind", ["constant", "linear", "function"])
def test_changing_parameters_keep_second_order_in_time(options, kind):
    errors = [np.linalg.norm(changing(kind, steps, **options) - changing(kind, 1024)) for steps in (48, 96)]
    assert orders(errors)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.slow
def test_a_linear_table_is_the_limit_of_constant_ones():
    ends = np.linspace(0, 0.5, 65)
    linear = [table(*values, interpolation="linear") for values in VALUES]
    stairs = hh.Heston(*(hh.Curve(ends[:-1], [curve(time + 1 / 256) for time in ends[:-1]]) for curve in linear))
    found = prices(hh.Heston(*linear), HALF_YEAR, (49, 25, 4), method="ts", step_tolerance=1e-6)
    np.testing.assert_allclose(found, hh.closed_form(stairs, HALF_YEAR, SPOTS, VARIANCES), 0, 1e-5)


def test_the_preconditioner_is_rebuilt_only_when_the_matrix_changes():
    def factorisations(**changes):
        solution = hh.solve(SKEWED.replace(**changes), HALF_YEAR, hh.Grid(17, 9, 16), "implicit", damping=2)
        return total(solution, "factorisations")

    assert factorisations() == factorisations(sigma=lambda time: 0.4) == 1
    assert factorisations(rate=table(0.01, 0.02, 0.03)) == 1  # without barriers the rates are not in the operator
    assert factorisations(sigma=table(0.3, 0.5, 0.4)) == 3


@pytest.mark.parametrize("method", ["implicit", "ts"])
def test_a_parameter_that_fails_midway_is_bad_input(method):
    model = SKEWED.replace(rho=lambda time: 2 if 0.2 < time < 0.3 else 0)
    with pytest.raises(hh.InputError, match="rho: the function fails at time 0.2"):
        hh.solve(model, HALF_YEAR, hh.Grid(17, 9, 16), method)
