"""The second-order exercise rule, the boundary and the Greeks beside it, against the integral equation's tables."""

import numpy as np
import pytest
from support import ROOT, book, orders

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables

MODEL, PUT = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 10, 0.25, "american")
ROWS = [row for row in book("american_digits") if row["id"] == "ikonen-toivanen"]
SPOTS, VARIANCES, TRUTH = np.array([(row["spot"], row["v0"], row["reference"]) for row in ROWS], float).T


@pytest.mark.slow
def test_second_order_in_time():
    where = {"spots": [8, 12], "variances": [0.0625, 0.25]}
    solutions = (hh.solve(MODEL, PUT, hh.Grid(1025, 129, steps), **where) for steps in (16, 128, 256))
    few, more, most = (np.abs(one.at(SPOTS, VARIANCES).price - TRUTH).max() for one in solutions)
    assert orders([few, most], 16)[0] >= 1.8
    assert more < 1e-6 * PUT.strike


@pytest.mark.parametrize("scheme", ["craig-sneyd", "modified-craig-sneyd"])
def test_the_other_schemes_take_the_rule(scheme):
    solution = hh.solve(MODEL, PUT, hh.Grid(129, 49, 64), scheme=scheme, spots=[8, 12], variances=[0.0625, 0.25])
    assert np.abs(solution.at(SPOTS, VARIANCES).price - TRUTH).max() < 1e-5 * PUT.strike


def test_long_steps_on_a_fine_mesh_are_stable_where_the_variance_vanishes():
    model, option = hh.Heston(2, 0.04, 0.5, -0.7, 0.03), hh.Option("put", 100, 1, "american")
    where = {"spots": [100], "variances": [0.04], "implicitness": 0.5}
    long, short = (hh.solve(model, option, hh.Grid(*counts), **where) for counts in ((641, 25, 16), (129, 25, 128)))
    assert long.at(100, 0.04).price == pytest.approx(short.at(100, 0.04).price, abs=3e-3)


@pytest.mark.slow
def test_the_shipped_jobs_boundary_is_monotone_and_right_at_every_snapshot():
    tables = read_tables(ROOT / "jobs" / "american_put.toml")
    output = {key: value for key, value in tables["output"].items() if key != "checkpoint_seconds"}
    solution = hh.solve(MODEL, PUT, hh.Grid(**tables["grid"]), **output)
    found = dict(
        zip(
            [0, *output["snapshots"]],
            [solution.read("exercise_boundary"), *solution.read("snapshot_boundary")],
            strict=True,
        )
    )
    assert all((np.diff(boundary) <= 0).all() for boundary in found.values())
    for row in book("exercise_boundary"):
        boundary = np.interp(float(row["variance"]), solution.variance, found[float(row["time"])])
        assert boundary == pytest.approx(float(row["boundary"]), abs=1e-4 * PUT.strike), row
    # Gamma jumps from 0 to a value that the equation gives, and then has a single hump.
    rows, near = (
        slice(*np.searchsorted(solution.variance, (0.02, 0.5))),
        slice(*np.searchsorted(solution.spot, (5, 15))),
    )
    gamma, delta = (solution.read(name, variance=rows, spot=near) for name in ("gamma", "delta"))
    assert (
        delta.min() >= -1 and (np.abs(np.diff(gamma)).sum(axis=1) / (2 * gamma.max(axis=1) - gamma[:, -1])).max() < 1.02
    )


def test_greeks_beside_the_boundary_come_from_the_continuation_side():
    given = hh.Heston(1, 0.04, 0, 0, 0.05), hh.Option("put", 100, 1, "american")
    solved, priced = hh.solve(*given, spots=[81.04], variances=[0.04]).at(81.04, 0.04), hh.price(*given, 81.04, 0.04)
    for quote in (solved, priced):
        assert quote.gamma == pytest.approx(0.0381, rel=0.02) and -1 < quote.delta < -0.99
        assert quote.decay == pytest.approx(-0.028, abs=0.003)
