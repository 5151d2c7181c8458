"""The reference price: against the books, the PDE and exact limits, and each layer of its numerics by itself."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import ive
from support import book, case

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.analytic.american import put as put_module
from hpc_heston.analytic.american.basis import Basis, Boundary
from hpc_heston.analytic.american.bessel import scaled_bessel, series_coefficients
from hpc_heston.analytic.american.premium import Start, european
from hpc_heston.analytic.reference import Reference, reference
from hpc_heston.inputs.model import coefficients

MODEL = hh.Heston(kappa=5, theta=0.16, sigma=0.9, rho=0.1, rate=0.1)
PUT = hh.Option("put", 10, 0.25, "american")
DIGITS = {name: list(rows) for name, rows in itertools.groupby(book("american_digits"), lambda row: row["id"])}
slow = pytest.mark.slow


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.fixture(scope="module")
def solved():
    truth = Reference(MODEL, PUT)
    truth.quote(10, 0.5, tol=1e-3)  # the largest variance first, so that the tests share one boundary
    return truth


@slow
@pytest.mark.parametrize("name", DIGITS)
def test_the_error_holds_on_the_book(name):
    rows, tol = DIGITS[name], 1e-8 if name == "ikonen-toivanen" else 2e-6
    model, option, *_ = case(rows[0])
    quote = reference(model, option, column(rows, "spot"), column(rows, "v0"), tol)
    assert (quote.status == "ok").all() and (quote.error <= tol * option.strike).all()
    assert (abs(quote.price - column(rows, "reference")) <= quote.error + column(rows, "reference_error")).all()


@slow
def test_the_boundary_matches_the_book(solved):
    solved.quote(10, 0.25)
    for row in book("exercise_boundary"):
        variance, time = float(row["variance"]), float(row["time"])
        spot = solved.boundary(variance, time)
        _, (stated,) = solved._american.boundary(np.array([variance]), PUT.maturity - time, math.inf)
        assert stated <= math.sqrt(solved.tol) * PUT.strike
        assert abs(spot - float(row["boundary"])) <= stated + float(row["boundary_error"])
    assert solved.boundary(0.1, time=0.25) == 10


@slow
def test_a_field_keeps_the_bounds_and_agrees_with_single_points(solved):
    spots, variances = np.linspace(4, 20, 150), np.array([[0], [0.01], [0.0625], [0.5]])
    field = solved.quote(spots, variances, tol=1e-6)
    assert field.price.shape == field.error.shape == field.status.shape == (4, 150)
    assert (np.diff(field.price, axis=0) > -1e-7).all() and (np.diff(field.price, 2) > -1e-7).all()
    assert ((field.price == 10 - spots) == (spots <= field.boundary(variances)))[:, spots < 10].all()
    single = solved.quote(spots[60], 0.0625, tol=1e-6)
    assert isinstance(single.price, float) and math.isnan(single.delta)
    assert single.price == pytest.approx(field.price[2, 60], abs=single.error)


@slow
@pytest.mark.parametrize(
    ("maturity", "rate", "variance", "spot", "truth"),  # Black-Scholes prices by QuantLib's QdFpAmericanEngine
    [
        (3, 0.1, 0.0025, 100, 0.4569850946),
        (1, 0.1, 0.0009, 100, 0.1651665194),
        (3.69, 0.0848, 0.00474, 101, 0.70855399),
    ],
)
def test_black_scholes_at_low_volatility(maturity, rate, variance, spot, truth):
    model, option = hh.Heston(1, variance, 0, 0, rate), hh.Option("put", 100, maturity, "american")
    quote = reference(model, option, spot, variance, 1e-7)
    assert quote.status == "ok" and quote.price == pytest.approx(truth, abs=quote.error + 2.5e-6)


@slow
@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("call", hh.Heston(2, 0.06, 0.5, -0.6, 0.02, 0.07, risk_premium=0.5)),
        ("call", hh.Heston(0.3, 0.2, 0.7, 0.6, 0.0, 0.05)),  # the put's variance does not revert
        ("put", hh.Heston(2, 0.06, 0.4, -0.5, 0.0, -0.05)),
        ("put", hh.Heston(1, 0, 0.3, -0.5, 0.05)),
        ("put", hh.Heston(3, 0.02, 0, 0.7, 0.05, 0.01)),
    ],
)
def test_the_pde_agrees(kind, model):
    option, spots = hh.Option(kind, 100, 0.5, "american"), np.array([92, 100, 108])
    ours, pde = reference(model, option, spots, 0.08, 1e-5), hh.price(model, option, spots, 0.08, 1e-5)
    assert (ours.status == "ok").all() and (abs(ours.price - pde.price) <= ours.error + pde.error).all()
    assert (ours.price - hh.closed_form(model, option.replace(exercise="european"), spots, 0.08) > 0.01).all()


@slow
def test_the_joint_law_gives_the_european_price():
    random = np.random.default_rng(0)
    for _ in range(40):
        kappa, theta, sigma, time, v0 = np.exp(
            random.uniform(*np.log([[0.2, 1e-3, 0.02, 1e-3, 1e-4], [8, 0.5, 2, 5, 2]]))
        )
        model, x = hh.Heston(kappa, theta, sigma, random.uniform(-0.95, 0.9), 0.05, 0.02), np.linspace(-0.5, 0.5, 7)
        boundary = Boundary(Basis(coefficients(model, 0.0), time, 1.0, 3, 7), np.zeros((3, 7)))
        exact = closed_form_quote(model, hh.Option("put", 1, time), np.exp(x), v0)
        ours = european(boundary, Start(x, v0, time), 1e-11)
        assert ours.value == pytest.approx(exact.price, abs=1e-9)
        assert ours.slope == pytest.approx(exact.delta * np.exp(x), abs=1e-6)


@slow
@pytest.mark.parametrize("shape", [0.01, 1.0, 7.3, 24.0, 60.0])
def test_the_bessel_function(shape):
    for z in np.outer([0.1, 3, 15, 23.9, 24.1, 150, 5000], np.exp([0j, 0.4j, -0.8j])).ravel():
        exponent, factor = scaled_bessel(shape, series_coefficients(shape), z)
        exact = ive(shape - 1, z) * np.exp(-1j * z.imag) * (z / 2) ** (1 - shape)
        assert np.exp(exponent) * factor == pytest.approx(exact, rel=2e-9, abs=0)


@pytest.mark.parametrize("option", [hh.Option("put", 10, 0.25), hh.Option("call", 10, 0.25, payoff="digital", cash=5)])
def test_a_european_is_the_closed_form(option):
    quote, exact = reference(MODEL, option, 9, 0.1), closed_form_quote(MODEL, option, 9, 0.1)
    assert (quote.price, quote.gamma, quote.status) == (exact.price, exact.gamma, "ok") and 0 < quote.error < 1e-8
    with pytest.warns(hh.HestonWarning, match="not met"):
        assert reference(MODEL, option, 9, 0.1, tol=1e-14).status == "tolerance-not-met"


@pytest.mark.parametrize(("kind", "rate", "boundary"), [("call", 0.1, math.inf), ("put", 0, 0), ("put", -0.01, 0)])
def test_an_american_that_is_never_exercised_is_european(kind, rate, boundary):
    model = MODEL.replace(rate=rate)
    quote = reference(model, PUT.replace(type=kind), 9, 0.1)
    assert quote.price == hh.closed_form(model, hh.Option(kind, 10, 0.25), 9, 0.1)
    assert quote.boundary(0.1) == boundary and abs(quote.delta) < 1


@slow
def test_a_tolerance_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(put_module, "RESOLUTIONS", put_module.RESOLUTIONS[:2])
    with pytest.warns(hh.HestonWarning, match="not met"):
        quote = reference(MODEL, PUT, 10, 0.0625)
    assert quote.status == "tolerance-not-met" and abs(quote.price - 0.52003308) < quote.error < 1e-3
    with pytest.warns(hh.HestonWarning, match="boundary's error"):
        quote.boundary([0, 0.01, 0.0625], time=0.2)


@slow
def test_a_boundary_that_is_nearly_a_wall(monkeypatch):
    """Feller's ratio is 0.06. The work ends within a resolution, which must not spoil the one before."""
    monkeypatch.setattr(put_module, "MOST_WORK", 1e7)
    model, option = hh.Heston(0.1, 0.4, 1.16, -0.55, 0.047, 0.015), hh.Option("put", 1, 1, "american")
    truth, spots = Reference(model, option, 1e-4), np.array([0.8, 1, 1.2])
    loose, pde = truth.quote(spots, 0.2, tol=3e-5), hh.price(model, option, spots, 0.2, 1e-6)
    with pytest.warns(hh.HestonWarning, match="not met"):
        tight = truth.quote(spots, 0.2, tol=1e-9)
    assert (loose.status == "ok").all() and tight.error.max() <= loose.error.max()
    assert all((abs(quote.price - pde.price) <= quote.error + pde.error).all() for quote in (loose, tight))
    assert sum(level.spent for level in truth._american._put.levels) < 1.02e7
    assert (np.diff(truth.boundary([0, 1e-6, 1e-4, 1e-2, 0.2])) < 0).all()


@slow
def test_the_error_holds_where_paths_with_no_variance_drift_into_exercise(monkeypatch):
    """The resolutions agree there on a boundary that is too deep."""
    monkeypatch.setattr(put_module, "MOST_WORK", 1e7)
    model, option = hh.Heston(0.85, 0.0118, 0.55, -0.107, 0.089, 0.039), hh.Option("call", 1, 3.12, "american")
    with pytest.warns(hh.HestonWarning, match="not met"):
        quote = reference(model, option, 2.2, 0.044, 4e-5)
    pde = hh.price(model, option, 2.2, 0.044, 1e-5)
    assert abs(quote.price - pde.price) <= quote.error + pde.error < 1e-3


@slow
def test_with_no_work_to_spend_the_error_is_not_known(monkeypatch):
    monkeypatch.setattr(put_module, "MOST_WORK", 1)
    with pytest.warns(hh.HestonWarning, match="not met"):
        quote = reference(MODEL, PUT, [8, 10], 0.0625, 1e-2)
    assert np.isinf(quote.error).all() and np.isfinite(quote.price).all()
    with pytest.warns(hh.HestonWarning, match="boundary's error"):
        quote.boundary(0.0625)


@pytest.mark.parametrize(
    ("name", "model", "option"),
    [
        ("rate", {"rate": -0.01, "dividend_yield": -0.03}, {}),
        ("dividend_yield", {"rate": -0.03, "dividend_yield": -0.01}, {"type": "call"}),
        ("theta", {"theta": lambda time: 0.1 + time}, {}),
        ("sigma", {"sigma": 1e-8}, {}),
        ("risk_premium", {"risk_premium": -200}, {"maturity": 10}),
        ("rho", {"rho": -1}, {}),
        ("jump_intensity", {"jump_intensity": 1, "jump_std": 0.1}, {}),
        ("barrier_high", {}, {"barrier_high": 15}),
        ("barrier_low", {}, {"barrier_low": 5, "exercise": "european"}),
        ("cash_dividends", {}, {"cash_dividends": [(0.1, 1)]}),
        ("exercise", {}, {"exercise": "bermudan", "exercise_times": [0.1]}),
        ("payoff", {}, {"payoff": np.sqrt}),
        ("payoff", {}, {"payoff": "digital"}),
        ("payoff", {}, {"payoff": "digital", "type": "call"}),
    ],
)
def test_what_is_not_covered_is_refused_by_name(name, model, option):
    with pytest.raises(hh.InputError, match=f"^{name}: "):
        reference(MODEL.replace(**model), PUT.replace(**option), 10, 0.1)


def test_bad_arguments_are_refused_by_name():
    truth = Reference(MODEL, PUT)
    for name, call in {
        "tol": lambda: reference(MODEL, PUT, 10, 0.1, tol=0),
        "model": lambda: reference(PUT, MODEL, 10, 0.1),
        "v0": lambda: truth.quote(10, -1),
        "variance": lambda: truth.boundary(-1),
        "time": lambda: truth.boundary(0.1, time=1),
    }.items():
        with pytest.raises(hh.InputError, match=f"^{name}: "):
            call()
