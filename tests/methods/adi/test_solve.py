"""`solve` with the default method, on one process."""

import math

import numpy as np
import pytest
import xarray
from support import book, case, orders, python

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.methods.adi.stepper import AdiStepper

MODEL = hh.Heston(kappa=5, theta=0.16, sigma=0.9, rho=0.1, rate=0.1)
AMERICAN = hh.Option("put", 10, 0.25, "american")
PUT = AMERICAN.replace(exercise="european")
GREEKS = ("delta", "gamma", "vega", "decay")


@pytest.mark.slow
@pytest.mark.parametrize("row", book("race")[:8], ids=lambda row: row["id"])
def test_europeans_on_a_small_grid_and_their_order_in_space(row):
    model, option, spot, v0 = case(row)
    quote = hh.solve(model, option, hh.Grid(129, 64, 128)).at(spot, v0)
    assert abs(quote.price - float(row["reference"])) <= 1e-6 * option.strike

    spots, errors = spot * np.exp(np.linspace(-1, 1, 9) * math.sqrt(v0 * option.maturity)), []
    for points in (24, 48, 96):
        grids = [hh.Grid(2 * points + 1, points + 1, steps) for steps in (256, 512)]
        coarse, fine = (hh.solve(model, option, grid).at(spots, v0).price for grid in grids)
        errors.append(np.abs((4 * fine - coarse) / 3 - hh.closed_form(model, option, spots, v0)).max())
    assert orders(errors).mean() >= 3.7


def test_the_ikonen_toivanen_prices():
    rows = [row for row in book("american") if row["id"] == "ikonen-toivanen"]
    spots, variances, truth = np.array([[float(row[key]) for key in ("spot", "v0", "reference")] for row in rows]).T
    quote = hh.solve(MODEL, AMERICAN, hh.Grid(257, 129, 256)).at(spots, variances)
    assert np.abs(quote.price - truth).max() <= 5e-6 * 10


@pytest.mark.parametrize("kind", ["put", "call"])
def test_greeks_at_points_and_as_surfaces(kind):
    model, option = hh.Heston(1, 0.04, 0.6, -0.5, -0.01, 0.03, risk_premium=0.7), hh.Option(kind, 100, 0.5)
    solution = hh.solve(model, option, hh.Grid(201, 81, 200), spots=[80, 120], variances=[0.02, 0.2], greeks=True)
    rows, columns = (
        slice(*np.searchsorted(*pair), 3) for pair in ((solution.variance, (0, 0.2)), (solution.spot, (80, 120)))
    )
    spots, variances = solution.spot[columns], solution.variance[rows, None]
    truth, between = closed_form_quote(model, option, spots, variances), solution.at(101.3, 0.0517)
    for name in GREEKS:
        expected = getattr(truth, name)
        assert np.abs(solution.read(name, variance=rows, spot=columns) - expected).max() < 2e-3 * np.abs(expected).max()
        assert getattr(between, name) == pytest.approx(
            getattr(closed_form_quote(model, option, 101.3, 0.0517), name), 1e-4
        )


@pytest.mark.parametrize(("option", "grid"), [(PUT, hh.Grid(1025, 33, 16)), (AMERICAN, hh.Grid(513, 65, 128))])
def test_gamma_does_not_oscillate(option, grid):
    solution = hh.solve(MODEL, option, grid, greeks=True, spots=[8, 12], variances=[0.25])
    near = slice(*np.searchsorted(solution.spot, (5, 15)))
    gamma = solution.read("gamma", variance=slice(*np.searchsorted(solution.variance, (0.05, 0.5))), spot=near)
    assert gamma.min() > -1e-6
    # A single hump rises once and falls once.
    variation = np.abs(np.diff(gamma)).sum(axis=1) / (2 * gamma.max(axis=1) - gamma[:, 0] - gamma[:, -1])
    assert variation.max() < (1.02 if option is PUT else 1.6)


def test_snapshots_are_the_prices_of_shorter_options():
    solution = hh.solve(MODEL, PUT, hh.Grid(129, 49, 128), snapshots=[0, 0.1, 0.25], variances=[0.3])
    snapshots, rows = solution.read("snapshots"), solution.variance < 0.3
    np.testing.assert_array_equal(snapshots[0], solution.read())
    np.testing.assert_allclose(snapshots[2], np.maximum(10 - solution.spot, 0) + 0 * snapshots[2], atol=1e-13)
    truth = hh.closed_form(MODEL, PUT.replace(maturity=0.15), solution.spot, solution.variance[rows, None])
    np.testing.assert_allclose(snapshots[1][rows], truth, atol=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rate", "dividend_yield"), [("put", 0.08, 0), ("call", 0.03, 0.1)])
def test_the_exercise_boundary_of_a_long_option_is_the_perpetual_one(kind, rate, dividend_yield):
    model, option = hh.Heston(1, 0.04, 0, 0, rate, dividend_yield), hh.Option(kind, 100, 40, "american")
    solution = hh.solve(model, option, hh.Grid(1025, 17, 600), variances=[0.04], exercise_boundary=True)
    powers = np.roots([0.02, rate - dividend_yield - 0.02, -rate])
    power = powers.min() if kind == "put" else powers.max()
    found = np.interp(0.04, solution.variance, solution.read("exercise_boundary"))
    assert found == pytest.approx(100 * power / (power - 1), rel=4e-3)
    assert np.isnan(solution.read("exercise_boundary_far")).all()


def test_negative_rates_give_two_exercise_boundaries():
    model, option = hh.Heston(2, 0.01, 0.1, -0.3, -0.02, -0.06), hh.Option("put", 100, 0.5, "american")
    solution = hh.solve(model, option, spots=[20, 100], variances=[0.01], exercise_boundary=True)
    near, far = (np.interp(0.01, solution.variance, solution.read(f"exercise_boundary{end}")) for end in ("", "_far"))
    assert 100 / 3 < far < near < 100  # at maturity they are the strike times rate / dividend_yield, and the strike
    spots = np.array([0.9 * far, 1.1 * far, 0.98 * near, 1.02 * near])
    assert (solution.at(spots, 0.01).price > 100 - spots).tolist() == [True, False, False, True]


@pytest.mark.parametrize("arguments", [{"spot": 1.5}, {"variance": 3}, {"name": "snapshots", "snapshot": 0.5}])
def test_read_refuses_values_for_indices(arguments):
    with pytest.raises(hh.InputError):
        hh.solve(MODEL, PUT, hh.Grid(17, 9, 2), snapshots=[0.1]).read(**arguments)


def test_no_extrapolation_but_a_domain_that_serves_what_is_asked():
    option = hh.Option("call", 200, 1 / 365)
    solution = hh.solve(MODEL, option, hh.Grid(65, 17, 8))
    for point, field in (((20, 0.04), "spot"), ((200, 24), "v0")):
        with pytest.raises(hh.InputError, match="outside the mesh") as caught:
            solution.at(*point)
        assert caught.value.field == field
    assert hh.solve(MODEL, option, hh.Grid(65, 17, 8), spots=[20]).at(20, 0.04).price == pytest.approx(0, abs=1e-9)


def test_the_file_opens_in_xarray_and_loads_to_the_same_numbers(tmp_path):
    extras = {"greeks": True, "exercise_boundary": True, "snapshots": [0.1]}
    solution = hh.solve(MODEL.replace(sigma=lambda t: 0.9 - t), AMERICAN, hh.Grid(33, 17, 8), **extras)
    solution.save(tmp_path / "put.h5")
    with xarray.open_dataset(tmp_path / "put.h5", engine="h5netcdf") as data:
        assert data.value.dims == data.gamma.dims == ("variance", "spot")
        assert data.snapshots.dims == ("time", "variance", "spot")
        np.testing.assert_array_equal(data.value, solution.read())
        np.testing.assert_array_equal(data.spot, solution.spot)
    assert hh.load(tmp_path / "put.h5").at(9.5, 0.1) == solution.at(9.5, 0.1)
    with pytest.raises(hh.InputError, match="force"):
        solution.save(tmp_path / "put.h5")
    solution.save(tmp_path / "put.h5", force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["put.h5"]


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e9])
@pytest.mark.parametrize("option", [PUT, AMERICAN])
def test_a_solution_that_blows_up_is_an_error(option, poison, monkeypatch):
    def advance(self, first, last, real=AdiStepper.advance):
        self.value[5, 5] = poison
        real(self, first, last)

    monkeypatch.setattr(AdiStepper, "advance", advance)
    with pytest.raises(hh.SolveError, match="by step 8"):
        hh.solve(MODEL, option, hh.Grid(33, 17, 8))


@pytest.mark.slow
def test_it_solves_without_mpi_or_petsc():
    script = """
import sys
sys.modules.update(mpi4py=None, petsc4py=None)
import hpc_heston as hh
given = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 10, 0.25, "american"), hh.Grid(33, 17, 8)
print(repr(hh.solve(*given).at(10, 0.1).price))
"""
    assert float(python("-c", script).stdout) == hh.solve(MODEL, AMERICAN, hh.Grid(33, 17, 8)).at(10, 0.1).price
