"""A leverage, against displaced Heston, CEV and published values, and through files, studies and books."""

import math

import h5py
import numpy as np
import pytest
from checkpoint_support import stop_at
from scipy.stats import ncx2
from support import TESTS, orders, python

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.post.snapshots import at_snapshot
from hpc_heston.studies.cases import design

HESTON, PUT = hh.Heston(2, 0.04, 0.4, -0.5), hh.Option("put", 100, 0.5)
SPOTS, WHERE = np.array([85.0, 100, 120]), {"spots": [85, 120], "variances": [0.04]}
# Under this leverage the spot less SHIFT follows HESTON.
SHIFT = 30
DISPLACED = HESTON.replace(leverage=lambda spot, time: np.maximum(spot - SHIFT, 0) / spot)
TABLE = {"times": [0, 0.3], "spots": [80, 100, 120], "values": [[1.3, 1, 0.9], [1.2, 1.1, 0.95]]}


def price(*arguments, **keywords):
    return hh.price(*arguments, max_work=3e7, **keywords)


def assert_agree(one, other, names=("price",)):
    for name in names:
        error = "error" if name == "price" else f"{name}_error"
        assert np.all(abs(getattr(one, name) - getattr(other, name)) <= getattr(one, error) + getattr(other, error))


def shifted(option):
    levels = {name: getattr(option, name) for name in ("strike", "barrier_low", "barrier_high")}
    return option.replace(**{name: level - SHIFT for name, level in levels.items() if level})


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"type": "call"},
        {"payoff": "digital"},
        {"barrier_low": 70, "barrier_high": 140, "rebate": 1},
        {"barrier_high": 125, "knock": "in"},
        {"barrier_low": 80, "barrier_times": [0.2, 0.4]},
        pytest.param({"barrier_low": 80, "exercise": "american"}, marks=pytest.mark.slow),
        {"type": "call", "exercise": "bermudan", "exercise_times": [0.2, 0.5], "cash_dividends": [(0.25, 3)]},
    ],
    ids=str,
)
def test_contracts_on_a_displaced_spot(terms):
    option = PUT.replace(**terms)
    quote, truth = (
        price(DISPLACED, option, SPOTS, 0.04, 1e-3),
        price(HESTON, shifted(option), SPOTS - SHIFT, 0.04, 1e-4),
    )
    assert_agree(quote, truth, ("price", "delta", "gamma", "vega", "decay"))
    assert np.all(quote.status == "ok")


def test_each_strike_has_its_own_solves():
    quote = price(DISPLACED, PUT, 100, 0.04, strike=SPOTS)
    assert np.all(
        abs(quote.price - hh.closed_form(HESTON, PUT, 100 - SHIFT, 0.04, strike=SPOTS - SHIFT)) <= quote.error
    )


@pytest.mark.parametrize("beta", [0.5, -1])
def test_cev_from_a_function_of_one_number(beta):
    """Schroder's formula for dS = scale S^beta dW, stopped at zero."""
    model = hh.Heston(1, 0.09, 0, 0, leverage=lambda spot, time: math.pow(spot / 100, beta - 1))
    at_strike, at_spots = ((level / 100) ** (2 - 2 * beta) / ((1 - beta) ** 2 * 0.09 * 0.5) for level in (100, SPOTS))
    degrees = 1 / (1 - beta)
    truth = 100 * ncx2.sf(at_spots, degrees, at_strike) - SPOTS * ncx2.cdf(at_strike, degrees + 2, at_spots)
    quote = price(model, PUT, SPOTS, 0.09, 1e-4)
    assert np.all(abs(quote.price - truth) <= quote.error) and np.all(quote.status == "ok")


@pytest.mark.slow
def test_benchop_slv():
    model, spots = hh.Heston(2.58, 0.043, 1, -0.36, leverage=lambda spot, time: spot / 100), [75, 100, 125]
    no_touch = hh.Option(maturity=1, payoff="digital", barrier_low=50, barrier_high=150)
    for option, published, tol in (
        (hh.Option("call", 100, 1), [0.5274728, 8.9023479, 29.1598290], 1e-5),
        (no_touch, [0.9338009, 0.9147991, 0.5929831], 1e-4),
    ):
        quote = price(model, option, spots, 0.114, tol)
        assert np.all(abs(quote.price - published) <= quote.error) and np.all(quote.status == "ok")


def test_a_leverage_in_time_alone_scales_the_variance_with_jumps_and_exercise():
    table = {"times": [0, 0.2], "spots": [100], "values": [[0.5], [1.5]], "interpolation": "constant"}
    jumpy = hh.Heston(0, 0, 0, 0, 0.03, jump_intensity=0.8, jump_mean=-0.2, jump_std=0.15)
    quote = price(jumpy.replace(leverage=table), PUT, SPOTS, 0.04)
    assert np.all(abs(quote.price - hh.closed_form(jumpy, PUT, SPOTS, 0.04 * (0.4 * 0.25 + 0.6 * 2.25))) <= quote.error)
    american, model = PUT.replace(exercise="american"), jumpy.replace(kappa=2, theta=0.04, sigma=0.2, rho=-0.5)
    doubled = price(model.replace(theta=0.16, sigma=0.4), american, SPOTS, 0.16, 1e-4)
    assert_agree(price(model.replace(leverage=2), american, SPOTS, 0.04, 1e-4), doubled, ("price", "delta", "decay"))


def displaced_error(*counts, **keywords):
    quote = hh.solve(DISPLACED, PUT, hh.Grid(*counts), **WHERE, error=False, **keywords).at(SPOTS, 0.04)
    return quote.price - hh.closed_form(HESTON, shifted(PUT), SPOTS - SHIFT, 0.04)


def test_order_four_in_space():
    errors = [4 * displaced_error(2 * n + 1, n + 1, 128) - displaced_error(2 * n + 1, n + 1, 64) for n in (24, 48)]
    assert orders([np.linalg.norm(error) for error in errors])[0] == pytest.approx(4, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "steps", "options"), [("implicit", 32, {}), ("ts", 2, {"step_tolerance": 1e-5})])
def test_the_other_methods(method, steps, options):
    assert np.abs(displaced_error(57, 25, steps, method=method, **options)).max() < 2e-3


def test_a_solves_error_and_surfaces():
    solution = hh.solve(DISPLACED, PUT, hh.Grid(129, 49, 48), greeks=True, **WHERE)
    j, i = np.searchsorted(solution.variance, 0.04), np.searchsorted(solution.spot, 100)
    spot, v0 = solution.spot[i], solution.variance[j]
    truth, quote = closed_form_quote(HESTON, shifted(PUT), spot - SHIFT, v0), solution.at(spot, v0)
    assert abs(quote.price - truth.price) <= quote.error < 2e-3
    assert solution.read("decay")[j, i] == pytest.approx(truth.decay, rel=1e-3)


def test_refusals():
    for method in ("updownwind", "compact", "canonical-explicit", "canonical-etd"):
        with pytest.raises(hh.InputError, match=f"^leverage: '{method}'"):
            hh.solve(DISPLACED, PUT, method=method)
    for function, exercise in ((hh.closed_form, "european"), (hh.reference, "european"), (hh.reference, "american")):
        with pytest.raises(hh.InputError, match="^leverage: "):
            function(DISPLACED, PUT.replace(exercise=exercise), 100, 0.04)
    with pytest.raises(hh.InputError, match="closed form, which has no leverage"):
        hh.calibrate({}, fix={"leverage": 1})


def wavy(size):
    return lambda spot, time: 1 + size * np.sin(np.log(spot)) * (1 + time)


def tabled(size):
    """Past the 64 kB of an HDF5 attribute that is stored in the object's header."""
    times, spots = np.array([0, 0.25]), np.linspace(50, 200, 2000)
    return {"times": times, "spots": spots, "values": wavy(size)(spots, times[:, None])}


@pytest.mark.slow
@pytest.mark.parametrize("form", [wavy, tabled])
def test_checkpoints_files_and_snapshots(tmp_path, form):
    model, other = (HESTON.replace(leverage=form(size)) for size in (0.2, 0.2001))
    given, keywords = (PUT, hh.Grid(65, 17, 12)), {"snapshots": [0.2], **WHERE}
    stop_at(5, model, *given, checkpoint=tmp_path / "state", **keywords)
    with pytest.raises(hh.InputError, match="model.leverage"):
        hh.solve(other, *given, checkpoint=tmp_path / "state", **keywords)
    resumed = hh.solve(model, *given, checkpoint=tmp_path / "state", **keywords)
    np.testing.assert_array_equal(resumed.read(), hh.solve(model, *given, **keywords).read())
    resumed.save(path := tmp_path / "put.h5")
    loaded = hh.load(path)
    assert loaded.at(100, 0.04).decay == pytest.approx(resumed.at(100, 0.04).decay, 1e-4)
    assert at_snapshot(loaded, 0).model.leverage(100, 0) == pytest.approx(model.leverage(100, 0.2), 1e-4)
    assert (loaded.model == model) == (form is tabled)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("form", [wavy, tabled])
def test_a_study_knows_its_cases_by_the_leverage(form):
    def key(size):
        model = {"kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.5, "leverage": form(size)}
        option = {"type": "put", "strike": 100, "maturity": 0.5}
        return design({"model": model, "option": option, "study": {"levels": 2}}).cases[0].key

    assert key(0.2) == key(0.2) != key(0.2001)


def test_a_book_takes_it_from_the_model_file(tmp_path):
    (tmp_path / "l.csv").write_text("time,80,100,120\n0,1.3,1,0.9\n0.3,1.2,1.1,0.95\n")
    (job := tmp_path / "job.toml").write_text('[model]\nkappa=2\ntheta=0.04\nsigma=0.4\nrho=-0.5\nleverage="l.csv"')
    book = hh.price_book({"strike": SPOTS}, model=job, type="put", maturity=0.5, spot=100, v0=0.04, tol=1e-4)
    alone = [hh.price(HESTON.replace(leverage=TABLE), PUT.replace(strike=one), 100, 0.04, 1e-4).price for one in SPOTS]
    assert list(book["price"]) == alone


@pytest.mark.slow
def test_every_process_grid_agrees():
    python(TESTS / "pricing/ranks_leverage.py", ranks=2)
