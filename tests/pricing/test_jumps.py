"""Bates and SVCJ by the PDE methods, against the Fourier price, published values and simulation."""

import math

import numpy as np
import pytest
from checkpoint_support import stop_at
from support import TESTS, book, case, orders, python

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote

HESTON = hh.Heston(2, 0.04, 0.25, -0.5, 0.03)
BATES = HESTON.replace(jump_intensity=0.8, jump_mean=-0.2, jump_std=0.15)
SVCJ = BATES.replace(variance_jump_mean=0.08, jump_correlation=-0.5)
PUT = hh.Option("put", 100, 0.5)
SPOTS, WHERE = np.array([85.0, 100, 120]), {"spots": [85, 120], "variances": [0.04]}
BOTH = pytest.mark.parametrize("model", [BATES, SVCJ], ids=["bates", "svcj"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tol"), [("jumps", 1e-6), ("jumps_american", 1e-5)])
def test_reference_books(name, tol):
    for row in book(name):
        quote = hh.price(*case(row), tol)
        assert quote.status == "ok", row
        assert abs(quote.price - float(row["reference"])) <= quote.error + float(row["reference_error"]), row


@pytest.mark.slow
@BOTH
def test_orders_four_in_space_and_two_in_time(model):
    def error(*counts):
        price = hh.solve(model, PUT, hh.Grid(*counts), **WHERE).at(SPOTS, 0.04).price
        return price - hh.closed_form(model, PUT, SPOTS, 0.04)

    in_space = [np.linalg.norm(4 * error(2 * n + 1, n + 1, 256) - error(2 * n + 1, n + 1, 128)) for n in (32, 64)]
    assert orders(in_space)[0] == pytest.approx(4, abs=0.4)
    assert orders([np.linalg.norm(error(257, 65, n)) for n in (16, 32)])[0] == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("kind", ["put", "call"])
def test_greeks_at_points_and_as_surfaces(model, kind):
    option = PUT.replace(type=kind)
    solution = hh.solve(model, option, hh.Grid(161, 65, 96), greeks=True, **WHERE)
    j, i = np.searchsorted(solution.variance, 0.04), np.searchsorted(solution.spot, 100)
    point = solution.spot[i], solution.variance[j]
    truth, quote = closed_form_quote(model, option, *point), solution.at(*point)
    for name in ("delta", "gamma", "vega", "decay"):
        assert (getattr(quote, name), solution.read(name)[j, i]) == pytest.approx([getattr(truth, name)] * 2, rel=1e-3)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(
    ("method", "steps", "options"),
    [
        ("adi", 48, {"scheme": "modified-craig-sneyd"}),
        ("implicit", 48, {}),
        ("implicit", 64, {"scheme": "bdf2"}),
        ("ts", 2, {"step_tolerance": 1e-5}),
    ],
)
def test_every_standard_method(model, method, steps, options):
    quote = hh.solve(model, PUT, hh.Grid(57, 25, steps), method, **WHERE, **options).at(SPOTS, 0.04)
    assert np.abs(quote.price - hh.closed_form(model, PUT, SPOTS, 0.04)).max() < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize(("method", "rule"), [("adi", "splitting"), ("implicit", "splitting"), ("implicit", "penalty")])
def test_every_kind_of_exercise_rule(method, rule):
    row = next(row for row in book("jumps_american") if row["id"].startswith("salmi") and row["spot"] == "100")
    model, option, spot, v0 = case(row)
    solution = hh.solve(model, option, hh.Grid(81, 25, 48), method, early_exercise=rule, spots=[spot], variances=[v0])
    assert solution.at(spot, v0).price == pytest.approx(float(row["reference"]), abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adi", "implicit"])
def test_steps_that_span_many_jumps_are_stable(method):
    model = HESTON.replace(jump_intensity=200, jump_mean=-0.003, jump_std=0.015)
    quote = hh.solve(model, PUT, hh.Grid(65, 17, 8), method, **WHERE).at(SPOTS, 0.04)
    assert np.abs(quote.price - hh.closed_form(model, PUT, SPOTS, 0.04)).max() < 0.03


def simulated_knock_out(model, option, spot, v0, paths=200_000):
    """A down-and-out call at constant variance: exact between the jumps, by the Brownian bridge. The rate is 0."""
    random, wall = np.random.default_rng(3), math.log(option.barrier_low)
    gain = math.exp(model.jump_mean + model.jump_std**2 / 2) - 1
    x, left, alive = np.full(paths, math.log(spot)), np.full(paths, option.maturity), np.ones(paths)
    while (going := left > 0).any():
        wait = np.minimum(random.exponential(1 / model.jump_intensity, paths), left)
        end = x - (v0 / 2 + model.jump_intensity * gain) * wait + np.sqrt(v0 * wait) * random.standard_normal(paths)
        gaps = np.maximum(x - wall, 0) * np.maximum(end - wall, 0)
        alive[going] *= -np.expm1(-2 * gaps[going] / (v0 * wait[going]))
        left -= wait
        x = end + (left > 0) * random.normal(model.jump_mean, model.jump_std, paths)
    paid = alive * np.maximum(np.exp(x) - option.strike, 0) + (1 - alive) * option.rebate
    return paid.mean(), paid.std() / math.sqrt(paths)


def test_a_jump_across_a_barrier_knocks():
    model = hh.Heston(1, 0.04, 0, 0, jump_intensity=2, jump_mean=-0.1, jump_std=0.2)
    option = hh.Option("call", 95, 0.5, barrier_low=88, rebate=4)
    truth, doubt = simulated_knock_out(model, option, 100, 0.04)
    assert hh.price(model, option, 100, 0.04, 1e-4).price == pytest.approx(truth, abs=3 * doubt)
    knocked_in, knocked_out = (hh.price(model, option.replace(knock=way, rebate=0), 100, 0.04) for way in ("in", "out"))
    whole = closed_form_quote(model, hh.Option("call", 95, 0.5), 100, 0.04)
    assert abs(knocked_in.price + knocked_out.price - whole.price) <= knocked_in.error + knocked_out.error
    assert knocked_in.decay + knocked_out.decay == pytest.approx(whole.decay, rel=3e-3)


@pytest.mark.slow
@BOTH
def test_digitals_and_a_dividend_at_maturity(model):
    digital = PUT.replace(payoff="digital")
    quote = hh.price(model, digital, SPOTS, 0.04)
    assert np.all(np.abs(quote.price - hh.closed_form(model, digital, SPOTS, 0.04)) <= quote.error)
    quote = hh.price(model, PUT.replace(cash_dividends=[(0.5, 8)]), 100, 0.04)
    spread = hh.closed_form(model, PUT, 100, 0.04, strike=[108, 8]) @ [1, -1]
    assert abs(quote.price - spread) <= quote.error


def test_an_intensity_of_zero_changes_no_digit():
    idle = SVCJ.replace(jump_intensity=0)
    for option in (PUT, PUT.replace(exercise="american")):
        assert hh.price(idle, option, 100, 0.04) == hh.price(HESTON, option, 100, 0.04)


def test_refusals():
    with pytest.raises(hh.InputError, match="jump_correlation.*infinite"):
        SVCJ.replace(jump_correlation=12.5)
    for method in ("updownwind", "compact", "canonical-explicit", "canonical-etd"):
        with pytest.raises(hh.InputError, match=f"jump_intensity: '{method}'"):
            hh.solve(BATES, PUT, method=method)


def test_checkpoints_and_files(tmp_path):
    given = SVCJ, PUT.replace(exercise="american"), hh.Grid(33, 17, 12)
    stop_at(5, *given, checkpoint=tmp_path / "state")
    with pytest.raises(hh.InputError, match="jump_std"):
        hh.solve(SVCJ.replace(jump_std=0.1), *given[1:], checkpoint=tmp_path / "state")
    resumed = hh.solve(*given, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.read(), hh.solve(*given).read())
    resumed.save(tmp_path / "put.h5")
    loaded = hh.load(tmp_path / "put.h5")
    assert loaded.model == SVCJ and loaded.at(100, 0.04).decay == pytest.approx(resumed.at(100, 0.04).decay, 1e-12)


@pytest.mark.slow
def test_every_process_grid_agrees():
    python(TESTS / "pricing/ranks_jumps.py", ranks=4)
