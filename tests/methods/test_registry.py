"""Every combination of a standard method's options reaches its declared orders, on any number of ranks."""

from functools import cache
from typing import get_args

import numpy as np
import pytest
from combinations import COMBINATIONS, RULES, SCHEMES, describe
from scipy.linalg import expm
from support import TESTS, book, orders, python
from unsplit_support import AMERICAN, MODEL, laid_out, to_scipy

import hpc_heston as hh
from hpc_heston.discrete.events import terminal
from hpc_heston.methods import METHODS, make_method, method_class
from hpc_heston.methods.petsc.algebra.assembly import assemble
from hpc_heston.methods.petsc.implicit.space import Central

SKEWED, PUT = hh.Heston(2, 0.09, 0.5, -0.6, 0.04, 0.01), hh.Option("put", 1, 0.5)
SPOTS, VARIANCES = np.meshgrid(np.linspace(0.8, 1.2, 9), [0.04, 0.09, 0.16])


def declared(options):
    options = dict(options)
    return make_method({"name": options.pop("method"), **options}).orders()


@pytest.mark.parametrize("name", METHODS)
def test_every_registered_method_is_covered(name):
    if name in SCHEMES:
        fields = method_class(name).model_fields
        assert {options["scheme"] for options in SCHEMES[name]} == set(get_args(fields["scheme"].annotation))
        for rule in set(get_args(fields["early_exercise"].annotation)) - set(RULES[name]):
            with pytest.raises(hh.InputError, match=f"early_exercise: '{rule}' needs"):
                make_method({"name": name, "early_exercise": rule})
    else:  # a paper's scheme needs its own domain and steps, and so has its own tests
        text = "".join(path.read_text() for path in TESTS.rglob(f"test_{name.split('-')[0]}*.py"))
        assert "orders(" in text and "ranks=" in text, f"{name} has no tests of its orders and of rank independence"


@pytest.mark.slow
@pytest.mark.parametrize("options", COMBINATIONS, ids=describe)
def test_order_in_space(options):
    space, time = declared(options)
    steps = (512 if options["method"] == "adi" else 32) * (4 if time == 1 else 1)
    errors = []
    for cells in (24, 48):
        coarse, fine = (
            hh.solve(SKEWED, PUT, hh.Grid(cells + 1, cells // 2 + 1, n), **options).at(SPOTS, VARIANCES)
            for n in (steps, 2 * steps)
        )
        extrapolated = fine.price + (fine.price - coarse.price) / (2**time - 1)
        errors.append(np.linalg.norm(extrapolated - hh.closed_form(SKEWED, PUT, SPOTS, VARIANCES)))
    assert orders(errors)[0] == pytest.approx(space, abs=0.1 * space)


@pytest.mark.slow
@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("order", [2, 4])
def test_order_on_uniform_meshes(method, order):
    errors = []
    for cells in (40, 80):
        steps = {"adi": 1024, "implicit": 128, "ts": 4}[method]
        grid = hh.Grid(cells + 1, cells // 2 + 1, steps, spacing="uniform", spot_min=0.2, spot_max=4, variance_max=0.8)
        solution = hh.solve(SKEWED, PUT, grid, method, order=order)
        assert np.ptp(np.diff(solution.variance)) < 1e-12
        errors.append(
            np.linalg.norm(solution.at(SPOTS, VARIANCES).price - hh.closed_form(SKEWED, PUT, SPOTS, VARIANCES))
        )
    assert orders(errors)[0] == pytest.approx(order, abs=0.1 * order)


@cache
def exact_in_time(order):
    """The solution of the semi-discrete system, by a dense matrix exponential."""
    with laid_out(SKEWED, PUT, hh.Grid(21, 11), order=order) as (_, plan, partition):
        leg = plan.legs[0]
        matrix = to_scipy(assemble(partition, Central(leg, plan, partition, order).operator(0.0)))
    start = np.tile(terminal(leg, plan.schedule.events[0], plan.x), plan.v.size)
    return leg.currency(PUT.maturity) * (expm(PUT.maturity * matrix.toarray()) @ start).reshape(11, 21)


@pytest.mark.slow
@pytest.mark.parametrize("options", COMBINATIONS, ids=describe)
def test_order_in_time(options):
    time = declared(options)[1]
    tight = {} if options["method"] == "adi" else {"solver_tolerance": 1e-13}
    counts = (2048, 4096) if options["method"] == "adi" else (64, 128)
    values = [hh.solve(SKEWED, PUT, hh.Grid(21, 11, n), **options, **tight).read("value") for n in counts]
    errors = [np.abs(value - exact_in_time(options["order"])).max() for value in values]
    assert orders(errors)[0] == pytest.approx(time, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "rule"), [(method, rule) for method in RULES for rule in RULES[method]])
def test_every_exercise_rule_meets_ikonen_and_toivanen(method, rule):
    # Coarser than the 257 x 129 x 256 of scripts/method_figures.py --full, to the same bound.
    rows = [row for row in book("american") if row["id"] == "ikonen-toivanen"]
    spots, variances, prices = np.array([(row["spot"], row["v0"], row["reference"]) for row in rows], float).T
    grid = hh.Grid(65, 33, 4 if method == "ts" else 96)
    options = {"step_tolerance": 3e-6} if method == "ts" else {}
    where = {"spots": np.unique(spots), "variances": np.unique(variances)}
    solution = hh.solve(MODEL, AMERICAN, grid, method, early_exercise=rule, **where, **options)
    assert len(rows) == 10
    assert np.abs(solution.at(spots, variances).price - prices).max() < 2e-5 * AMERICAN.strike


@pytest.mark.alone
def test_one_two_and_four_ranks_agree():
    python(TESTS / "methods/ranks_methods.py", ranks=4)


@pytest.mark.alone
def test_memory_is_flat_over_200_solves_on_two_ranks():
    python(TESTS / "methods/ranks_leaks.py", ranks=2)
