"""The closed form with jumps, against the reference book, Merton's series and the Riccati equation itself."""

import itertools

import numpy as np
import pytest
from differences import differenced
from scipy.integrate import solve_ivp
from scipy.stats import norm, poisson
from support import book, case

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.analytic.riccati import exponents
from hpc_heston.inputs.model import JUMP_KEYS, Coefficients, Jumps, coefficients, jumps, knots

HESTON = hh.Heston(1.5, 0.04, 0.5, -0.7, 0.03, 0.01)
BATES = HESTON.replace(jump_intensity=0.8, jump_mean=-0.15, jump_std=0.2)
SVCJ = BATES.replace(variance_jump_mean=0.08, jump_correlation=-0.9)
STEPS = SVCJ.replace(kappa=hh.Curve([0, 0.4], [3, 0.5]), rho=hh.Curve([0, 0.2], [0.5, -0.7]), risk_premium=-0.8)
PUT = hh.Option("put", 100, 1)


def integrated(pieces, z, jump):
    """A and B by Runge-Kutta, which knows of no logarithm."""

    def moment(z, b):
        return np.exp(z * jump.mean + (z * jump.std) ** 2 / 2) / (1 - jump.variance_mean * (jump.correlation * z + b))

    state = np.zeros(2 * z.size, complex)
    for length, now in reversed(pieces):

        def slope(_, state, now=now):
            b = state[z.size :]
            change = z * (z - 1) / 2 - (now.reversion - now.rho * now.sigma * z) * b + now.sigma**2 * b**2 / 2
            return np.concatenate(
                [now.inflow * b + jump.intensity * (moment(z, b) - 1 - z * (moment(1, 0) - 1)), change]
            )

        state = solve_ivp(slope, (0, length), state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return state.reshape(2, -1)


def test_the_reference_book():
    for row in book("jumps"):
        model, *rest = case(row)
        price = hh.closed_form(model.replace(**{key: row[key] for key in JUMP_KEYS}), *rest)
        assert abs(price - float(row["reference"])) < float(row["reference_error"]), row["id"]


@pytest.mark.parametrize(
    ("intensity", "mean", "std", "variance"),
    [(0.3, -0.4, 0.3, 0.04), (2, 0.2, 0, 0.01), (1000, 0, 0.01, 0.04), (1, -0.1, 0.2, 0)]
    # The transform of many jumps of one size vanishes and comes back.
    + [(60, -0.1, 0, 1e-3), (1000, 0.03, 1e-4, 1e-5)],
)
def test_without_vol_of_vol_it_is_mertons_series(intensity, mean, std, variance):
    model = hh.Heston(0, 0, 0, 0, 0.03, 0.01, jump_intensity=intensity, jump_mean=mean, jump_std=std)
    spots, count = np.array([5, 70, 100, 101, 160]), np.arange(1400)[:, None]
    drift = 0.02 - intensity * np.expm1(mean + std**2 / 2) + count * (mean + std**2 / 2)
    deviation = np.sqrt(variance + count * std**2 + 1e-300)
    d = np.clip((np.log(spots / 100) + drift) / deviation - deviation / 2, -40, 40)
    weights = np.exp(-0.03) * poisson.pmf(count, intensity)
    weights *= np.exp(-0.03) / weights.sum()
    digital = (weights * norm.cdf(-d)).sum(axis=0)
    put = 100 * digital - (weights * spots * np.exp(drift) * norm.cdf(-d - deviation)).sum(axis=0)
    np.testing.assert_allclose(hh.closed_form(model, PUT, spots, variance), put, rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        hh.closed_form(model, PUT.replace(payoff="digital"), spots, variance), digital, atol=1e-11
    )


@pytest.mark.slow
def test_the_exponents_solve_their_equation_on_the_right_branch():
    random = np.random.default_rng(5)
    z = np.add.outer([0.03, 0.5, 0.97], 1j * np.array([0, 0.3, 1, 3, 10])).ravel()
    choices = ([0, 0.3], [-2, -0.3, 0, 1e-7, 0.5, 4], [0, 1e-6, 0.3, 1, 3], [-1, -0.9, 0, 0.7, 1], [0], [0])
    sizes = ([2], [-0.3, 0.1], [0, 0.1], [1e-9, 0.05, 0.5, 3], [-4, 0, 0.3])
    for count in [1, 2, 3] * 15:
        pieces = [(random.choice([0.01, 1, 4]), Coefficients(*map(random.choice, choices))) for _ in range(count)]
        jump = Jumps(*map(random.choice, sizes))
        found = exponents(pieces, z, jump)
        np.testing.assert_allclose(
            [found.a, found.b], integrated(pieces, z, jump), rtol=1e-9, atol=1e-10, err_msg=f"{pieces} {jump}"
        )


def test_piecewise_constant_curves_against_a_plain_quadrature():
    times = [0, *knots(STEPS, 1), 1]
    pieces = [(end - start, coefficients(STEPS, start)) for start, end in itertools.pairwise(times)]
    u = np.arange(0.05, 200, 0.1)  # the midpoint rule converges like exp(-pi / step) here
    a, b = integrated(pieces, 0.5 + 1j * u, jumps(STEPS))
    for spot in (70, 100, 125):
        terms = np.exp(a + 0.05 * b + (0.5 + 1j * u) * (np.log(spot / 100) + 0.02)).real / (u**2 + 0.25)
        truth = np.exp(-0.03) * (100 - 10 * terms.sum() / np.pi)
        assert hh.closed_form(STEPS, PUT, spot, 0.05) == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize("option", [PUT, PUT.replace(type="call"), PUT.replace(type="call", payoff="digital")])
@pytest.mark.parametrize("model", [BATES, SVCJ])
def test_greeks_are_the_derivatives_of_the_price(model, option):
    quote = closed_form_quote(model, option, 95, 0.05)
    _price, *greeks = differenced(model, option, 95, 0.05)
    assert [quote.delta, quote.gamma, quote.vega, quote.decay] == pytest.approx(
        greeks,
        rel=1e-6,
    )


@pytest.mark.parametrize("model", [BATES, BATES.replace(jump_std=0), SVCJ])
def test_the_decay_at_maturity_counts_the_chance_of_a_jump(model):
    spots = np.array([0, 80, 110])
    last, soon = (closed_form_quote(model, PUT.replace(maturity=time), spots, 0.04) for time in (0, 1e-6))
    np.testing.assert_allclose(last.decay, (last.price - soon.price) / 1e-6, rtol=1e-4)


def test_an_intensity_of_zero_changes_no_digit():
    assert closed_form_quote(SVCJ.replace(jump_intensity=0), PUT, 95, 0.05) == closed_form_quote(HESTON, PUT, 95, 0.05)
