"""The closed form against the reference book, Black-Scholes, exact distributions and the Riccati equation itself."""

import itertools

import numpy as np
import pytest
from differences import differenced
from scipy.integrate import quad, solve_ivp
from scipy.special import spherical_jn
from scipy.stats import ncx2, norm
from support import book, case

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.analytic.fourier import moments
from hpc_heston.analytic.implied import implied_volatility
from hpc_heston.analytic.riccati import exponents
from hpc_heston.inputs.model import Coefficients, coefficients, knots

MODEL = hh.Heston(1.5, 0.04, 0.5, -0.7, 0.03, 0.01)
PUT = hh.Option("put", 100, 1)
CONTRACTS = [PUT.replace(type=type, payoff=payoff) for type in ("put", "call") for payoff in ("vanilla", "digital")]
STEPS = hh.Heston(
    kappa=hh.Curve([0, 0.4], [3, 0.5]),
    theta=hh.Curve([0, 0.7, 9], [0.04, 0.09, 1]),
    sigma=hh.Curve([0, 0.4], [0.3, 0.6]),
    rho=hh.Curve([0, 0.2], [0.5, -0.7]),
    risk_premium=-0.8,
)


def black(option, spot, variance, rate=0.0, dividends=0.0):
    """Black-Scholes from the variance, rate and yield accrued to maturity."""
    sign, forward = (1 if option.type == "call" else -1), spot * np.exp(rate - dividends)
    d = (np.log(forward / option.strike) - variance / 2) / np.sqrt(variance)
    if option.payoff == "digital":
        return option.cash * np.exp(-rate) * norm.cdf(sign * d)
    shares = forward * norm.cdf(sign * (d + np.sqrt(variance)))
    return sign * np.exp(-rate) * (shares - option.strike * norm.cdf(sign * d))


def integrated(pieces, z):
    """A and B by Runge-Kutta, which knows of no logarithm."""
    state = np.zeros(2 * z.size, complex)
    for length, now in reversed(pieces):

        def slope(_, state, now=now):
            b = state[z.size :]
            change = z * (z - 1) / 2 - (now.reversion - now.rho * now.sigma * z) * b + now.sigma**2 * b**2 / 2
            return np.concatenate([now.inflow * b, change])

        state = solve_ivp(slope, (0, length), state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return state.reshape(2, -1)


def test_the_reference_book():
    for row in book("european"):
        price = hh.closed_form(*case(row))
        assert type(price) is float
        assert abs(price - float(row["reference"])) < 1e-11 * float(row["strike"]), row["id"]


def test_the_moments_are_spherical_bessel_functions():
    omega, order = np.append([0, 2, 32], np.geomspace(1e-3, 1e3, 200)), np.arange(32)[:, None]
    truth = 2 * 1j**order * spherical_jn(order, omega)
    np.testing.assert_allclose([moments(omega), moments(-omega)], [truth, truth.conj()], rtol=0, atol=2e-14)


def test_the_reference_digital():
    (row,) = (row for row in book("contracts") if row["id"] == "digital")
    assert abs(hh.closed_form(*case(row)) - float(row["reference"])) < float(row["reference_error"])


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0, 1e-200, 1e-13])
@pytest.mark.parametrize(("kappa", "premium"), [(2, 0), (0, 0), (1, -1), (1, -1 + 1e-9), (0.5, -0.6), (500, 1)])
def test_without_vol_of_vol_it_is_black_scholes(sigma, kappa, premium):
    model = MODEL.replace(kappa=kappa, sigma=sigma, risk_premium=premium)
    spots, reversion = np.array([1e-3, 50, 99, 100, 101, 200, 1e4]), kappa + premium
    for contract, maturity in itertools.product(CONTRACTS, (1 / 365, 30)):

        def variance(time):
            span = -np.expm1(-reversion * time) / reversion if reversion else time
            return 0.3 * np.exp(-reversion * time) + kappa * 0.04 * span

        option = contract.replace(maturity=maturity)
        total = quad(variance, 0, maturity, points=[maturity / 500], epsabs=1e-14, epsrel=1e-13)[0]
        truth = black(option, spots, total, 0.03 * maturity, 0.01 * maturity)
        np.testing.assert_allclose(hh.closed_form(model, option, spots, 0.3), truth, rtol=1e-12, atol=1e-10)


@pytest.mark.slow
def test_the_exponents_solve_their_equation_on_the_right_branch():
    random = np.random.default_rng(3)
    z = np.add.outer([0.03, 0.5, 0.97], 1j * np.array([0, 0.3, 1, 3, 10])).ravel()
    choices = ([0, 0.3], [-2, -0.3, 0, 1e-7, 0.5, 4], [0, 1e-6, 0.3, 1, 3], [-1, -0.9, 0, 0.7, 1], [0], [0])
    for count in [1, 2, 3] * 20:
        pieces = [(random.choice([0.01, 1, 4]), Coefficients(*map(random.choice, choices))) for _ in range(count)]
        np.testing.assert_allclose(
            exponents(pieces, z)[:2], integrated(pieces, z), rtol=1e-9, atol=1e-10, err_msg=str(pieces)
        )


def test_piecewise_constant_curves_against_a_plain_quadrature():
    times = [0, *knots(STEPS, 1), 1]
    pieces = [(end - start, coefficients(STEPS, start)) for start, end in itertools.pairwise(times)]
    u = np.arange(0.05, 200, 0.1)  # the midpoint rule converges like exp(-pi / step) here
    a, b = integrated(pieces, 0.5 + 1j * u)
    for spot in (70, 100, 125):
        terms = np.exp(a + 0.05 * b + (0.5 + 1j * u) * np.log(spot / 100)).real / (u**2 + 0.25)
        assert hh.closed_form(STEPS, PUT, spot, 0.05) == pytest.approx(100 - 10 * terms.sum() / np.pi, abs=1e-9)


def test_rates_enter_through_their_integrals():
    model = MODEL.replace(rate=lambda time: 0.09 * time**2, dividend_yield=hh.Curve([0, 1], [0, 0.02], "linear"))
    assert hh.closed_form(model, PUT, 95, 0.04) == pytest.approx(hh.closed_form(MODEL, PUT, 95, 0.04), abs=1e-12)


@pytest.mark.parametrize(("theta", "v0"), [(0.04, 0.04), (0.5, 0), (0.002, 0.1)])
def test_full_correlation_against_the_chi_squared_law(theta, v0):
    # With rho = 1 and sigma = 2 kappa, log(S_T / S) = (v_T - v0 - kappa theta T) / sigma. The transform barely decays.
    model, scale = hh.Heston(kappa=0.5, theta=theta, sigma=1, rho=1), (1 - np.exp(-0.5)) / 2
    spots = np.array([20, 80, 100, 101.5, 150])
    freedom, centre = 2 * theta, v0 * np.exp(-0.5) / scale + 1e-300
    edge = (np.log(100 / spots) + v0 + theta / 2) / scale
    exercised = ncx2.cdf(edge, freedom, centre)
    shares = ncx2.cdf(edge * (1 - 2 * scale), freedom, centre / (1 - 2 * scale))
    np.testing.assert_allclose(hh.closed_form(model, PUT.replace(payoff="digital"), spots, v0), exercised, atol=1e-11)
    np.testing.assert_allclose(hh.closed_form(model, PUT, spots, v0), 100 * exercised - spots * shares, atol=1e-9)


@pytest.mark.parametrize("rho", [-1, -0.999, 0.3])
@pytest.mark.parametrize(("maturity", "v0"), [(1 / 365, 0), (1, 0.04), (30, 0.5)])
def test_put_call_symmetry_with_a_violated_feller_condition(rho, maturity, v0):
    # With the stock as numeraire rho changes sign and the reversion drops by rho sigma, here also below 0.
    model = hh.Heston(0.1, 0.02, 2, rho, 0.03, -0.01)
    mirror = hh.Heston(0.1, 0.02, 2, -rho, -0.01, 0.03, risk_premium=-2 * rho)
    spots = np.array([1e-3, 0.5, 0.999, 1, 1.02, 2, 1e3])
    calls = hh.closed_form(model, hh.Option("call", 1, maturity), spots, v0)
    puts = hh.closed_form(mirror, hh.Option("put", 1, maturity), 1 / spots, v0)
    np.testing.assert_allclose(calls, spots * puts, rtol=0, atol=1e-11)


def test_a_certain_outcome():
    spots = np.array([0, 90, 100, 110])
    payoffs = [[100, 10, 0, 0], [1, 1, 0.5, 0], [0, 0, 0, 10], [0, 0, 0.5, 1]]
    for contract, payoff in zip(CONTRACTS, payoffs, strict=True):
        np.testing.assert_allclose(hh.closed_form(MODEL, contract.replace(maturity=0), spots, 0.04), payoff, atol=1e-13)
    frozen = closed_form_quote(MODEL.replace(kappa=0), PUT, spots, 0)
    np.testing.assert_allclose(frozen.price, np.maximum(100 * np.exp(-0.03) - spots * np.exp(-0.01), 0), atol=1e-13)
    np.testing.assert_allclose(frozen.delta, np.array([-1, -1, 0, 0]) * np.exp(-0.01))
    assert frozen.decay[1] == pytest.approx(3 * np.exp(-0.03) - 0.9 * np.exp(-0.01))
    assert np.isnan(closed_form_quote(MODEL, PUT.replace(maturity=0), 100, 0.04).gamma)


@pytest.mark.parametrize("option", [*CONTRACTS, CONTRACTS[1].replace(cash=7)])
@pytest.mark.parametrize("model", [MODEL, MODEL.replace(rho=-1, sigma=0.2, risk_premium=-2)])
def test_greeks_are_the_derivatives_of_the_price(model, option):
    quote = closed_form_quote(model, option, 95, 0.05)
    assert [quote.price, quote.delta, quote.gamma, quote.vega, quote.decay] == pytest.approx(
        differenced(model, option, 95, 0.05),
        rel=1e-6,
    )


def test_decay_under_curves_moves_the_curves_too():
    def later(time):
        curves = {name: value for name, value in STEPS if isinstance(value, hh.Curve)}
        moved = {name: curve.replace(times=[0, *np.subtract(curve.times[1:], time)]) for name, curve in curves.items()}
        return hh.closed_form(STEPS.replace(**moved), PUT.replace(maturity=1 - time), 95, 0.05)

    assert closed_form_quote(STEPS, PUT, 95, 0.05).decay == pytest.approx((later(1e-5) - later(-1e-5)) / 2e-5, rel=1e-6)


def test_a_mesh_scattered_points_and_single_points_agree():
    spots, variances = 100 * np.exp(np.linspace(-30, 30, 121)), np.linspace(0, 3, 121)
    field = hh.closed_form(MODEL, PUT, spots, variances[:, None])
    np.testing.assert_allclose(hh.closed_form(MODEL, PUT, spots, variances), field.diagonal(), rtol=0, atol=1e-11)
    for row, column in ((0, 60), (7, 0), (120, 120), (50, 63)):
        assert hh.closed_form(MODEL, PUT, spots[column], variances[row]) == pytest.approx(field[row, column], abs=1e-11)
    assert field.min() >= 0 and np.diff(field, axis=0).min() > -1e-11 and np.diff(field, axis=1).max() < 1e-11
    assert hh.closed_form(MODEL, PUT, [], 0.04).shape == (0,)


@pytest.mark.parametrize("option", [CONTRACTS[0], CONTRACTS[3].replace(cash=7)])
def test_strikes_and_maturities_broadcast(option):
    strikes, maturities, spots = np.array([1e-3, 80, 100, 130]), np.array([[0], [0.3], [2], [0.3]]), [90, 95, 99, 140]
    table = hh.closed_form(STEPS, option, spots, 0.04, strike=strikes, maturity=maturities)
    for (row, column), price in np.ndenumerate(table):
        single = option.replace(strike=strikes[column], maturity=maturities[row, 0])
        assert price == pytest.approx(hh.closed_form(STEPS, single, spots[column], 0.04), abs=1e-12)
    assert type(hh.closed_form(STEPS, option, 100, 0.04, strike=90, maturity=2)) is float
    in_years = hh.closed_form(STEPS, option, 100, 0.04, maturity=[0.25, 1])
    for tenors in (["3M", "1Y"], np.array([3, 12], "timedelta64[M]")):
        np.testing.assert_array_equal(hh.closed_form(STEPS, option, 100, 0.04, maturity=tenors), in_years)


def test_bad_strikes_and_maturities_are_refused_by_name():
    bad = {"strike": (0, [90, -1], "x", [1, 2, 3]), "maturity": (-1, 101, np.nan, "soon", [1, 2, 3])}
    for name, values in bad.items():
        for value in values:
            with pytest.raises(hh.InputError, match=f"^{name}: "):
                hh.closed_form(MODEL, PUT, [90, 100], 0.04, **{name: value})


def test_what_has_no_closed_form_is_refused_by_name():
    changes = {"exercise": "american", "payoff": np.sqrt, "barrier_low": 80, "cash_dividends": "0.5:1"}
    calls = [(name, (MODEL, PUT.replace(**{name: value}), 100, 0.04)) for name, value in changes.items()]
    changes = {"theta": hh.Curve([0, 1], [0.04, 0.09], "linear"), "rho": np.cos}
    calls += [(name, (MODEL.replace(**{name: value}), PUT, 100, 0.04)) for name, value in changes.items()]
    calls += [("spot", (MODEL, PUT, spot, 0.04)) for spot in (-1, np.nan, [1, np.inf], "x", None, True, [[1], [2, 3]])]
    calls += [("v0", (MODEL, PUT, [1, 2], v0)) for v0 in (-0.1, [1, 2, 3])] + [("model", (PUT, MODEL, 100, 0.04))]
    for name, arguments in calls:
        with pytest.raises(hh.InputError, match=f"^{name}: "):
            hh.closed_form(*arguments)


def test_an_integral_that_does_not_converge_is_an_error():
    with pytest.raises(hh.SolveError, match="Greeks does not converge"):
        closed_form_quote(hh.Heston(kappa=0.5, theta=0.002, sigma=1, rho=1), PUT, 100, 0.1)
    with pytest.raises(hh.SolveError, match="price does not converge"):
        hh.closed_form(hh.Heston(0, 0, 0, 0, risk_premium=-1000), PUT, 100, 0.1)


def test_implied_volatility_inverts_black_scholes_within_its_own_error():
    found = 0
    for type, maturity, spot, volatility in itertools.product(
        ("put", "call"), (1e-3, 1, 30), (1, 70, 100, 101, 300), (0.001, 0.2, 3)
    ):
        option = hh.Option(type, 100, maturity)
        price = black(option, spot, volatility**2 * maturity, 0.03 * maturity, 0.01 * maturity)
        if implied := implied_volatility(MODEL, option, spot, price + 0.9e-8, 1e-8):
            assert implied[1] * 0.5 < implied[0] - volatility <= implied[1]
            found += 1
    assert found >= 40


def test_no_implied_volatility_where_the_price_does_not_determine_one():
    model = MODEL.replace(rate=0, dividend_yield=0)
    for price in (9, 10, 10.0009, 99.9995, 101, np.nan):
        assert implied_volatility(model, PUT, 90, price, 1e-3) is None
    for change in ({"maturity": 0}, {"exercise": "american"}, {"payoff": "digital"}, {"barrier_low": 50}):
        assert implied_volatility(model, PUT.replace(**change), 90, 12, 1e-3) is None
    assert implied_volatility(model, PUT, 90, 12, 1e-3) is not None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("maturity", [0, 1e-12, 1])
def test_extreme_spots_give_numbers_or_a_message_and_no_warning(maturity):
    model, put = hh.Heston(1.5, 0.04, 0.5, -0.7), hh.Option("put", 1e-30, maturity)
    quote = closed_form_quote(model, put, [0, 1e-300, 1e200], 0.04)
    assert quote.price == pytest.approx([1e-30, 1e-30, 0], abs=1e-40) and not np.isnan(quote.gamma).any()
    with pytest.raises(hh.InputError, match="^spot: .*too many times the strike"):
        hh.closed_form(model, put, 1e300, 0.04)
