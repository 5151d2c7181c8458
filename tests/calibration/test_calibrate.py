"""Fits to published data and to quotes that known parameters make."""

import os
from xml.etree import ElementTree

import numpy as np
import pytest
from calibration_support import JUMPS, TRUTH, surface
from support import DATA, book

import hpc_heston as hh
from hpc_heston.calibration import search
from hpc_heston.calibration.implied import implied_vol
from hpc_heston.calibration.tables import calibrate

pytestmark = pytest.mark.filterwarnings("error::hpc_heston.runtime.errors.HestonWarning")
PUT = hh.Option("put", 100, 1)


def volatilities(quotes):
    return implied_vol(quotes["market_price"], PUT, 100, 0.03, strike=quotes["strike"], maturity=quotes["maturity"])


def by_volatility(quotes, added=0):
    columns = {name: column for name, column in quotes.items() if name != "market_price"}
    return columns | {"implied_volatility": volatilities(quotes) + added}


@pytest.mark.parametrize(("model", "squares"), [("heston", 177.23), ("bates", 38.83)])
def test_the_dax_surface(model, squares):
    fit = calibrate(DATA / "dax.csv", model=model)
    assert 104 * (100 * fit.rmse_vol) ** 2 == pytest.approx(squares, abs=0.005)
    if model == "heston":
        assert list(fit.parameters.values()) == pytest.approx([0.19566, 15.663, 0.07459, 3.3619, -0.5115], rel=1e-4)
    # The model carries the quotes' zero rates as a curve, so it gives the residuals by itself.
    spot, strike, maturity, rate, quoted = np.loadtxt(DATA / "dax.csv", delimiter=",", skiprows=1).T
    prices = hh.closed_form(fit.model, PUT, spot, fit.v0, strike=strike, maturity=maturity)
    found = implied_vol(prices, PUT, spot, rate, strike=strike, maturity=maturity)
    np.testing.assert_allclose(fit.residuals, found - quoted, atol=1e-9)


@pytest.mark.slow
def test_random_models_are_recovered_with_no_guess():
    random = np.random.default_rng(7)
    for _ in range(8):
        sizes = np.exp(random.uniform(np.log([0.02, 0.5, 0.02, 0.2]), np.log([0.4, 10, 0.4, 2])))
        truth = dict(zip(TRUTH, [*sizes, random.uniform(-0.9, 0.5)], strict=True))
        assert calibrate(surface(truth)).parameters == pytest.approx(truth, rel=1e-5)
    assert calibrate(surface(TRUTH | JUMPS), model="bates").parameters == pytest.approx(TRUTH | JUMPS, rel=1e-5)


def test_fixed_parameters_are_held():
    fit = calibrate(surface(), fix={"kappa": 3, "rho": "-60%"})
    assert (fit.model.kappa, fit.model.rho) == (3, -0.6) and list(fit.standard_errors) == ["v0", "theta", "sigma"]
    assert fit.rmse_vol > 1e-4 > calibrate(surface(), fix=TRUTH).rmse_vol


def test_a_weight_counts_like_repeating_a_quote():
    quotes, weight = by_volatility(surface(), 0.002 * np.sin(np.arange(27))), 1 + 3 * (np.arange(27) % 4 == 0)
    weighted = calibrate(quotes | {"weight": weight}).parameters
    repeated = calibrate({name: np.repeat(column, weight) for name, column in quotes.items()}).parameters
    assert weighted == pytest.approx(repeated, rel=1e-5) and weighted != pytest.approx(
        calibrate(quotes).parameters, rel=1e-3
    )


@pytest.mark.slow
def test_standard_errors_are_the_scatter_of_repeated_fits():
    random, quotes = np.random.default_rng(2), surface()
    fits = [calibrate(by_volatility(quotes, random.normal(0, 0.001, 27))) for _ in range(40)]
    for name in TRUTH:
        scatter = np.std([fit.parameters[name] for fit in fits])
        assert 0.7 < scatter / np.mean([fit.standard_errors[name] for fit in fits]) < 1.3, name


def test_one_maturity_does_not_determine_the_mean_reversion():
    with pytest.warns(hh.HestonWarning, match="do not determine .*kappa"):
        fit = calibrate(surface(maturities=[0.5]))
    assert "rho" not in fit.undetermined and "undetermined" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"model": "bates"}, {"type": "put", "exercise": "american", "tol": 1e-4}])
def test_a_flat_surface_is_fitted_and_determines_no_mean_reversion(settings):
    flat = {"strike": [80, 90, 100, 105] * 3, "maturity": np.repeat([0.2, 1, 2], 4), "implied_volatility": [0.2] * 12}
    with pytest.warns(hh.HestonWarning):
        fit = calibrate(flat, spot=100, rate=0.05, **settings)
    assert fit.converged and fit.rmse_vol < 2e-4 and "kappa" in fit.undetermined


def test_jumps_that_never_come_have_no_size():
    with pytest.warns(hh.HestonWarning, match="do not determine jump_mean, jump_std"):
        fit = calibrate(surface(), model="bates", fix={"jump_intensity": 0})
    assert fit.standard_errors["jump_mean"] == np.inf and fit.model.kappa == pytest.approx(2)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    whole = search.least_squares
    monkeypatch.setattr(search, "least_squares", lambda *given, **named: whole(*given, **named | {"max_nfev": 2}))
    with pytest.warns(hh.HestonWarning) as caught:
        fit = calibrate(surface())
    assert not fit.converged and "NOT CONVERGED" in repr(fit) and "did not converge" in str(caught[0].message)


def test_prices_go_before_spreads_and_those_before_volatilities_unless_one_is_named():
    quotes, other = surface(), TRUTH | {"sigma": 0.8}
    middle = quotes.pop("market_price")
    quotes |= {"bid": 0.99 * middle, "ask": 1.01 * middle, "implied_volatility": volatilities(surface(other))}
    assert calibrate(quotes).parameters == pytest.approx(TRUTH, rel=1e-5)
    named = calibrate(quotes, columns={"implied_volatility": "implied_volatility"})
    assert named.parameters == pytest.approx(other, rel=1e-5)
    quotes["market_price"] = surface(other)["market_price"]
    assert calibrate(quotes).parameters == pytest.approx(other, rel=1e-5)


def test_rates_that_no_curve_gives_are_left_out_of_the_model():
    quotes = by_volatility(surface())
    quotes["rate"][0] = 0.0301
    with pytest.warns(hh.HestonWarning, match="no one curve gives the quotes' rate"):
        assert calibrate(quotes).model.rate == 0


def test_refusals():
    quotes = surface()
    without = {name: {key: column for key, column in quotes.items() if key != name} for name in quotes}
    for message, table, settings in [
        ("quotes: too few .* 4 can be used, for 5", {name: column[:4] for name, column in quotes.items()}, {}),
        ("quotes: too few .* write 20% as 0.2", by_volatility(quotes, 20), {}),
        ("quotes: .* no column market_price", without["market_price"], {}),
        ("book: .* no column type", without["type"], {}),
        ("model: must be", quotes, {"model": "svcj"}),
        ("fix: .*'bates'", quotes, {"fix": {"jump_mean": 0}}),
        ("fix: .*kappa", quotes, {"fix": {"kapa": 1}}),
        ("rho: must be between", quotes, {"fix": {"rho": 2}}),
        ("kappa: is fitted", quotes, {"kappa": 2}),
    ]:
        with pytest.raises(hh.InputError, match=f"^{message}"):
            calibrate(table, **settings)


@pytest.mark.slow
def test_american_quotes_from_the_integral_equation():
    fit, rows = calibrate(DATA / "american_quotes.csv"), book("american_quotes")[10:20]
    assert fit.parameters == pytest.approx(TRUTH, rel=0.01) and fit.points.by_pde.all()
    strikes, quoted = np.array([(row["strike"], row["market_price"]) for row in rows], float).T
    prices = hh.price(fit.model, hh.Option("put", 100, 0.5, "american"), 100, fit.v0, strike=strikes).price
    np.testing.assert_allclose(prices, quoted, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_american_volatilities_beside_european_prices():
    rows, quotes = book("american_quotes")[:10], surface(maturities=[1, 3])
    strikes, quoted = np.array([(row["strike"], row["market_price"]) for row in rows], float).T
    implied = implied_vol(
        quoted, hh.Option("put", 100, 0.25, "american"), 100, 0.04, 0.01, strike=strikes, vol_tol=1e-3
    )
    table = [{**row, "market_price": None, "implied_volatility": one} for row, one in zip(rows, implied, strict=True)]
    table += [dict(zip(quotes, cells, strict=True)) for cells in zip(*quotes.values(), strict=True)]
    fit = calibrate(table, tol=5e-5)
    assert fit.parameters == pytest.approx(TRUTH, rel=0.01) and fit.points.by_pde.sum() == 10


def test_a_surface_without_types_is_read_once_so_it_may_be_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, (DATA / "dax.csv").read_bytes())
    os.close(writer)
    try:
        assert calibrate(f"/dev/fd/{reader}").points.row.size == 104
    finally:
        os.close(reader)


def test_a_notebook_shows_a_table_with_the_doubts_and_notes():
    with pytest.warns(hh.HestonWarning):
        quotes = by_volatility(surface(maturities=[0.5]), 0.002 * (-1) ** np.arange(9))
        fit = calibrate(quotes | {"<b>desk": np.zeros(9)}, fix={"rho": -0.6})
    page = ElementTree.fromstring(fit._repr_html_())
    assert [cell.text for cell in page.findall(".//tbody/tr")[-1]] == ["rho", "-0.6", None, "fixed"]
    below = " ".join(line.text for line in page.findall("p"))
    assert "9 quotes" in page.find(".//caption").text and "do not determine" in below and "<b>desk" in below


@pytest.mark.slow
def test_bates_on_american_quotes():
    """The prices are the PDE's own, at a finer tolerance: this holds the fit, and test_jumps.py the prices."""
    quotes = surface(TRUTH | JUMPS, maturities=[0.25, 1])
    dynamics = {name: value for name, value in (TRUTH | JUMPS).items() if name != "v0"}
    model, american = hh.Heston(rate=0.03, **dynamics), PUT.replace(exercise="american")
    prices = hh.price(model, american, 100, 0.04, 1e-5, strike=quotes["strike"], maturity=quotes["maturity"]).price
    kept = quotes["strike"] < 112  # the others are exercised at once, or nearly
    assert (prices - quotes["market_price"])[kept].max() > 0.3
    table = {name: column[kept] for name, column in (quotes | {"market_price": prices}).items()}
    held = {name: dynamics[name] for name in ("kappa", "sigma", "rho", "jump_std")}
    fit = calibrate(table, model="bates", exercise="american", fix=held, tol=5e-5)
    assert fit.points.by_pde.all() and fit.parameters == pytest.approx(TRUTH | JUMPS, rel=0.01)
