"""`sensitivities`, and tolerances relative to the price, against independent truths."""

import draws
import numpy as np
import pytest
from support import book, case

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.pricing.sensitivities import Sensitivities, names_for

MODEL, PUT = hh.Heston(2, 0.04, 0.5, -0.6, 0.03, 0.01), hh.Option("put", 100, 1)


def by_fourier(model, option, spot, v0, name, step=1e-5):
    """A one-sided difference of second order."""
    step = -step if name == "rho" and model.rho > 0 else step

    def moved(shift):
        if name in ("v0", "vanna", "volga"):
            quote = closed_form_quote(model, option, spot, v0 + shift)
            return {"v0": quote.price, "vanna": quote.delta, "volga": quote.vega}[name]
        return hh.closed_form(model.replace(**{name: getattr(model, name) + shift}), option, spot, v0)

    return (4 * moved(step) - moved(2 * step) - 3 * moved(0)) / (2 * step)


SVCJ = MODEL.replace(jump_intensity=0.5, jump_mean=-0.1, jump_std=0.1, variance_jump_mean=0.04, jump_correlation=-0.3)
CASES = [*draws.europeans(4, seed=15), (MODEL.replace(sigma=0, kappa=0), PUT, 95, 0.04), (SVCJ, PUT, 95, 0.04)]


@pytest.mark.slow
@pytest.mark.parametrize("given", CASES)
def test_each_is_within_its_error_and_that_is_small(given):
    found = hh.sensitivities(*given)
    assert set(found) == {key for name in names_for(given[0]) for key in (name, f"{name}_error")}
    for name in names_for(given[0]):
        truth = by_fourier(*given, name)
        assert abs(found[name] - truth) <= found[f"{name}_error"] + 1e-6, name
        assert found[f"{name}_error"] < 0.02 * (abs(truth) + 1), name


@pytest.mark.slow
def test_an_americans_obey_the_scaling_of_time():
    model, option = hh.Heston(5, 0.16, 0.9, 0.1, 0.1, 0.02), hh.Option("put", 10, 0.25, "american")
    found, quote = hh.sensitivities(model, option, 10, 0.0625, tol=1e-5), hh.price(model, option, 10, 0.0625, 1e-6)
    assert abs(found.v0 - quote.vega) <= found.v0_error + quote.vega_error
    # Running time c times as fast is multiplying every rate, variance and the vol-of-vol by c.
    sizes = {name: getattr(model, name) for name in ("kappa", "theta", "sigma", "rate", "dividend_yield")} | {
        "v0": 0.0625
    }
    total, error = (sum(size * found[name + end] for name, size in sizes.items()) for end in ("", "_error"))
    assert abs(total + option.maturity * quote.decay) <= error + option.maturity * quote.decay_error < 0.01


@pytest.mark.slow
def test_curves_shift_in_parallel_and_arrays_broadcast():
    curved = MODEL.replace(rate=hh.Curve([0, 0.5], [0.03, 0.03]))
    found = hh.sensitivities(curved, PUT, [90, 110], 0.04, tol=1e-5)
    truth = [by_fourier(MODEL, PUT, spot, 0.04, "rate") for spot in (90, 110)]
    assert np.all(np.abs(found.rate - truth) <= found.rate_error)


def test_a_knocked_option_has_none():
    found = hh.sensitivities(MODEL, PUT.replace(barrier_low=90, rebate=1), 80, 0.04)
    assert not any(found.values())


def test_a_relative_tolerance_resolves_the_wings():
    strikes, call = np.array([100, 150, 200, 250]), PUT.replace(type="call")
    truth = hh.closed_form(MODEL, call, 100, 0.04, strike=strikes)
    quote = hh.price(MODEL, call, 100, 0.04, strike=strikes, rtol=1e-2)
    assert truth[-1] < 1e-3 and np.all(quote.status == "ok")
    assert np.all(np.abs(quote.price - truth) <= quote.error) and np.all(quote.error <= 1e-2 * truth)


def test_a_tolerance_in_volatility():
    for option, spot in ((PUT.replace(maturity=0.1), 130), (PUT.replace(type="call", maturity=0.25), 75)):
        quote = hh.price(MODEL, option, spot, 0.04, vol_tol=1e-4)
        ours, truth = (
            hh.implied_vol(one, option, spot, 0.03, 0.01)
            for one in (quote.price, hh.closed_form(MODEL, option, spot, 0.04))
        )
        assert quote.status == "ok" and abs(ours - truth) <= 1e-4
    with pytest.raises(hh.InputError, match="vol_tol"):
        hh.price(MODEL, PUT.replace(barrier_low=80), 100, 0.04, vol_tol=1e-4)


@pytest.mark.slow
def test_an_americans_tolerance_in_volatility():
    row = book("american_digits")[1]
    model, option, spot, v0 = case(row)
    quote = hh.price(model, option, spot, v0, 1e-3, vol_tol=1e-4)
    ours, truth = (hh.implied_vol(one, option, spot, model.rate) for one in (quote.price, float(row["reference"])))
    assert quote.status == "ok" and abs(ours - truth) <= 1e-4


def test_a_tolerance_in_volatility_with_some_points_exercised():
    with pytest.warns(hh.HestonWarning, match="at 1 of the points the time value is too small"):
        quote = hh.price(MODEL, PUT.replace(exercise="american"), [40, 100], 0.04, vol_tol=1e-3, max_work=1e7)
    assert quote.price[0] == pytest.approx(60) and quote.status[1] == "ok"


def test_a_price_too_small_to_resolve_says_so():
    with pytest.warns(hh.HestonWarning, match="too small to resolve"):
        quote = hh.price(MODEL, PUT.replace(maturity=0.01), 300, 0.04, rtol=1e-2, max_work=1e7)
    assert quote.status == "tolerance-not-met" and quote.price <= quote.error


def test_maturities_broadcast():
    maturities = np.array([[0], [0.25], [2]])
    quote = hh.price(MODEL, PUT, 100, 0.04, strike=[90, 110], maturity=maturities)
    assert np.all(
        np.abs(quote.price - hh.closed_form(MODEL, PUT, 100, 0.04, strike=[90, 110], maturity=maturities))
        <= quote.error + 1e-12
    )


@pytest.mark.parametrize("spot", [95, 105])
def test_vega_where_the_variance_is_stuck_at_zero(spot):
    model = hh.Heston(2, 0, 0.5, -0.6)
    quote, truth = (
        hh.price(model, PUT, spot, 0),
        (hh.closed_form(model, PUT, spot, 1e-7) - hh.closed_form(model, PUT, spot, 0)) / 1e-7,
    )
    assert abs(quote.vega - truth) <= quote.vega_error < 0.05 * truth


def test_vega_is_the_derivative_in_v0_and_an_unknown_key_lists_the_known():
    found = hh.sensitivities(MODEL, PUT, 95, 0.04, tol=1e-4)
    assert found["vega"] == found.vega == found["v0"] and "vega" not in list(found)
    assert found["vega"] == pytest.approx(closed_form_quote(MODEL, PUT, 95, 0.04).vega, abs=found["vega_error"])
    shown = Sensitivities({"rho": 0.21124177, "rho_error": 0.0123, "v0": np.array([47.549, 1]), "v0_error": [0.2, 0]})
    assert repr(shown).split() == ["rho", "0.21", "±", "1.3e-02", "v0", "[47.5", "1.0]", "±", "2.0e-01"]
    with pytest.raises(KeyError, match="kappa, theta.*price"):
        found["delta"]
