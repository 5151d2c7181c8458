"""Bermudan, barrier and digital options and cash dividends, against independent truths."""

import math

import draws
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from support import book, case, orders

import hpc_heston as hh

MODEL = hh.Heston(kappa=2.5, theta=0.04, sigma=0.4, rho=-0.7, rate=0.05, dividend_yield=0.01)
RATE, YIELD, VOLATILITY = 0.06, 0.02, 0.25
FLAT = hh.Heston(1, VOLATILITY**2, 0, 0, RATE, YIELD)  # Black-Scholes when v0 = theta
PUT, CALL = hh.Option("put", 100, 1), hh.Option("call", 100, 1)


def price(option, spot=100, model=MODEL, tol=1e-5):
    quote = hh.price(model, option, spot, model.theta, tol)
    assert np.all(quote.status == "ok")
    return quote


def assert_bounded(quote, truth, doubt=1e-9):
    assert np.all(np.abs(quote.price - truth) <= quote.error + doubt), (quote, truth)


def black_scholes(kind, spot, maturity):
    deviation, side = VOLATILITY * math.sqrt(maturity), 1 if kind == "call" else -1
    forward = max(spot, 1e-300) * math.exp((RATE - YIELD) * maturity)
    d = math.log(forward / 100) / deviation + deviation / 2
    return math.exp(-RATE * maturity) * side * (forward * ndtr(side * d) - 100 * ndtr(side * (d - deviation)))


def one_step(later, spot, time, kinks=()):
    """The Black-Scholes value of receiving later(spot) after `time`."""
    drift, deviation = (RATE - YIELD - VOLATILITY**2 / 2) * time, VOLATILITY * math.sqrt(time)
    points = [(math.log(kink / spot) - drift) / deviation for kink in kinks]
    mean = quad(
        lambda z: later(spot * math.exp(drift + deviation * z)) * math.exp(-z * z / 2),
        -9,
        9,
        points=points or None,
        limit=200,
    )
    return math.exp(-RATE * time) * mean[0] / math.sqrt(2 * math.pi)


def by_images(paid, spot, barrier):
    """A Black-Scholes knock-out of `paid`, by reflection in the barrier."""

    def alive(end):
        return paid(end) * ((end > barrier) == (spot > barrier))

    power = 2 * (RATE - YIELD) / VOLATILITY**2 - 1
    values = [one_step(alive, start, 1, (barrier, 100)) for start in (spot, barrier**2 / spot)]
    return values[0] - (barrier / spot) ** power * values[1]


def paid_at_hit(spot, barrier):
    mu, distance = (RATE - YIELD) / VOLATILITY**2 - 0.5, math.log(barrier / spot)

    def density(t):
        exponent = -RATE * t - (distance - mu * VOLATILITY**2 * t) ** 2 / (2 * VOLATILITY**2 * t)
        return abs(distance) / (VOLATILITY * math.sqrt(2 * math.pi * t**3)) * math.exp(exponent)

    return quad(density, 0, 1)[0]


@pytest.mark.parametrize("row", book("contracts"), ids=lambda row: f"{row['id']}-{row['exercise']}")
def test_reference_book(row):
    model, option, spot, v0 = case(row)
    quote = hh.price(model, option, spot, v0)
    assert quote.status == "ok"
    assert quote.error <= 1e-5 * (1 if option.payoff == "digital" else option.strike)
    assert_bounded(quote, float(row["reference"]), float(row["reference_error"]))


def test_published_double_no_touch():
    option = hh.Option(maturity=1, payoff="digital", barrier_low=50, barrier_high=150)
    quote = hh.price(hh.Heston(2.58, 0.043, 1, -0.36), option, [75, 100, 125], 0.114)
    assert np.all(quote.status == "ok")
    np.testing.assert_allclose(quote.price, [0.834539, 0.899829, 0.668400], rtol=0, atol=1e-5)


@pytest.mark.parametrize("option", [PUT, CALL], ids=["put", "call"])
@pytest.mark.parametrize(("side", "barrier"), [("barrier_low", 85), ("barrier_high", 125)])
def test_black_scholes_barriers_with_rebates(option, side, barrier):
    sign = 1 if option.type == "call" else -1
    out = by_images(lambda end: max(sign * (end - 100), 0), 102, barrier)
    option = option.replace(**{side: barrier}, rebate=3)
    assert_bounded(price(option, 102, FLAT), out + 3 * paid_at_hit(102, barrier))
    never_in = 3 * by_images(lambda end: 1, 102, barrier)
    assert_bounded(price(option.replace(knock="in"), 102, FLAT), black_scholes(option.type, 102, 1) - out + never_in)


@pytest.mark.parametrize("dates", [(), (0.25, 0.5, 0.75, 1)])
@pytest.mark.parametrize("walls", [{"barrier_low": 80}, {"barrier_low": 80, "barrier_high": 130}])
def test_in_out_parity(walls, dates):
    spots = np.array([70, 80, 85, 110, 140])
    one, other = (
        price(PUT.replace(**walls, barrier_times=dates, knock=knock), spots, tol=1e-4) for knock in ("in", "out")
    )
    assert np.all(np.abs(one.price + other.price - hh.closed_form(MODEL, PUT, spots, 0.04)) <= one.error + other.error)


def test_a_spot_at_or_past_the_barrier_gives_the_knocked_value():
    out, grid = CALL.replace(barrier_low=90, rebate=2), hh.Grid(129, 33, 64)
    for quote in (price(out, [50, 90]), hh.solve(MODEL, out, grid).at([50, 90], 0.04)):
        assert (quote.price.tolist(), quote.delta.tolist()) == ([2, 2], [0, 0])
    solution = hh.solve(MODEL, out.replace(knock="in"), grid)
    vanilla = hh.closed_form(MODEL, CALL, [80, 89.9, 90], 0.04)
    np.testing.assert_allclose(solution.at([80, 89.9, 90], 0.04).price, vanilla, atol=2e-3)
    assert hh.solve(MODEL, out, grid).spot[0] == pytest.approx(90, rel=1e-14)
    assert price(out.replace(barrier_times=[0, 1]), 89).price == 2
    one_touch = hh.Option(maturity=1, payoff="digital", cash=5, barrier_low=90, knock="in")
    assert price(one_touch, 80).price == pytest.approx(5 * math.exp(-0.05))


def test_a_barrier_on_dates():
    option = CALL.replace(barrier_low=95, barrier_times=[0.4], rebate=1)
    truth = one_step(lambda spot: black_scholes("call", spot, 0.6) if spot > 95 else 1, 93, 0.4, [95])
    assert_bounded(price(option, 93, FLAT), truth)
    at_maturity = one_step(lambda spot: max(spot - 100, 0) * (spot < 120), 100, 1, [100, 120])
    assert_bounded(price(CALL.replace(barrier_high=120, barrier_times=[1]), 100, FLAT), at_maturity)


def test_an_american_knock_out_is_exercised_before_its_barrier():
    # With no dividend yield, the only moment worth exercising a call is just before the knock-out.
    model, option = MODEL.replace(dividend_yield=0), CALL.replace(barrier_high=125)
    american, rebated = (
        price(option.replace(exercise="american"), model=model),
        price(option.replace(rebate=25), model=model),
    )
    assert abs(american.price - rebated.price) <= american.error + rebated.error


def test_an_american_is_exercised_before_a_barrier_date():
    model = MODEL.replace(dividend_yield=0)
    option = CALL.replace(exercise="american", barrier_high=120, barrier_times=[1])
    assert_bounded(price(option, model=model), hh.closed_form(model, CALL, 100, 0.04))
    # With no yield the only moment worth exercising is just before the date, when above the barrier.
    flat, later = FLAT.replace(dividend_yield=0), CALL.replace(maturity=0.5)
    z = np.linspace(-8, 8, 16001)
    spots = 100 * np.exp((RATE - VOLATILITY**2 / 2) / 2 + VOLATILITY * z / math.sqrt(2))
    values = np.where(spots >= 120, spots - 100, hh.closed_form(flat, later, spots, flat.theta))
    truth = math.exp(-RATE / 2) * np.average(values, weights=np.exp(-(z**2) / 2))
    assert_bounded(price(option.replace(barrier_times=[0.5]), model=flat), truth, 5e-4)


@pytest.mark.parametrize("date", [0.5, 1])
def test_a_tiny_dividend_changes_nothing_where_dates_clash(date):
    option = CALL.replace(exercise="bermudan", exercise_times=[0.5], barrier_high=115, barrier_times=[0.5, 1])
    plain, paying = price(option, tol=1e-4), price(option.replace(cash_dividends=[(date, 1e-9)]), tol=1e-4)
    assert_bounded(paying, plain.price, plain.error)


def test_a_knock_in_with_close_barriers_is_the_option_or_is_refused():
    option, truth = PUT.replace(barrier_low=99.9, barrier_high=100.1, knock="in"), hh.closed_form(MODEL, PUT, 100, 0.04)
    assert hh.solve(MODEL, option, hh.Grid(129, 33, 64)).at(100, 0.04).price == pytest.approx(truth, abs=5e-3)
    assert_bounded(price(option, tol=1e-4), truth)
    with pytest.raises(hh.InputError, match="grid.spot_points: .* or more"):
        hh.solve(MODEL, option, hh.Grid(129, 33, 64, spacing="uniform"))


@pytest.mark.filterwarnings("ignore::hpc_heston.HestonWarning")
def test_early_exercise_of_payoff_functions():
    capped = hh.Option(strike=100, maturity=1, exercise="american", payoff=lambda s: np.clip(s - 100, 0, 10))
    model = MODEL.replace(dividend_yield=0)
    truth = price(CALL.replace(barrier_high=110, rebate=10), model=model)
    assert_bounded(hh.price(model, capped, 100, 0.04, 1e-4, max_work=3e7), truth.price, truth.error)
    today = capped.replace(exercise="bermudan", exercise_times=[0], payoff=lambda s: np.minimum(s - 100, 0))
    assert price(today, 105).price == 0


def test_a_bermudan_with_one_date():
    truth = one_step(lambda spot: max(100 - spot, black_scholes("put", spot, 0.7)), 96, 0.3)
    assert_bounded(price(PUT.replace(exercise="bermudan", exercise_times=[0.3]), 96, FLAT, 1e-6), truth, 1e-7)
    today = PUT.replace(exercise="bermudan", exercise_times=[0])
    assert_bounded(price(today, [70, 100], FLAT), [30, black_scholes("put", 100, 1)])


def test_bermudans_climb_from_the_european_to_the_american():
    bermudans = [
        price(PUT.replace(exercise="b", exercise_times=np.arange(1, n + 1) / n)).price for n in (1, 4, 8, 16, 32)
    ]
    american = price(PUT.replace(exercise="american")).price
    assert bermudans[0] == pytest.approx(hh.closed_form(MODEL, PUT, 100, 0.04), abs=1e-3)
    assert np.all(np.diff([*bermudans, american]) > 0)
    assert orders(american - np.array(bermudans[1:])) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [{"exercise": "bermudan", "exercise_times": [0.3, 0.6]}, {"barrier_low": 85, "barrier_times": [0.3, 0.6, 1]}],
    ids=["bermudan", "barrier"],
)
def test_the_orders_survive_dates(terms):
    def at(points, steps):
        solution = hh.solve(MODEL, PUT.replace(**terms), hh.Grid(points, 33, steps), spots=[100], variances=[0.04])
        return solution.at(np.linspace(85, 115, 7), 0.04).price

    in_space = [np.abs(at(points, 160) - at(1025, 160)).max() for points in (65, 129, 257)]
    in_time = [np.abs(at(129, steps) - at(129, 2 * steps)).max() for steps in (80, 160, 320)]
    assert orders(in_space).mean() > 3.3
    assert orders(in_time) == pytest.approx(2, abs=0.25)


def test_a_payoff_function():
    def butterfly(spot):  # for one number at a time
        return max(spot - 90, 0) - 2 * max(spot - 100, 0) + max(spot - 115, 0) + 3 * (spot > 120)

    calls = [hh.closed_form(MODEL, CALL.replace(strike=strike), 100, 0.04) for strike in (90, 100, 115)]
    digital = hh.closed_form(MODEL, CALL.replace(strike=120, payoff="digital", cash=3), 100, 0.04)
    assert_bounded(price(hh.Option(strike=100, maturity=1, payoff=butterfly)), np.dot(calls, [1, -2, 1]) + digital)
    mine = price(
        hh.Option(strike=100, maturity=1, payoff=lambda s: np.maximum(100 - s, 0), exercise="american"), tol=1e-4
    )
    assert_bounded(mine, price(PUT.replace(exercise="american")).price, 1e-3)
    with pytest.raises(hh.InputError, match="payoff: .*finite"):
        price(hh.Option(strike=100, maturity=1, payoff=lambda s: np.where(s > 120, np.nan, 0)))


@pytest.mark.parametrize("amount", [4, 90, 500])
@pytest.mark.parametrize("option", [PUT, CALL], ids=["put", "call"])
def test_a_dividend_even_above_the_spot(option, amount):
    truth = one_step(lambda spot: black_scholes(option.type, spot - amount, 0.5), 100, 0.5, [amount])
    assert_bounded(price(option.replace(cash_dividends=[(0.5, amount)]), 100, FLAT), truth, 1e-7)


def test_dividends_on_special_dates():
    at_maturity = CALL.replace(cash_dividends=[(1, 5)])
    assert_bounded(price(at_maturity), hh.closed_form(MODEL, CALL.replace(strike=105), 100, 0.04))
    assert_bounded(price(at_maturity.replace(exercise="b", exercise_times=[1])), hh.closed_form(MODEL, CALL, 100, 0.04))
    assert_bounded(price(CALL.replace(cash_dividends=[(1.5, 5)])), hh.closed_form(MODEL, CALL, 100, 0.04))
    for kind, paid in (("call", lambda spot: spot - 100), ("put", lambda spot: 108 - spot)):
        option = hh.Option(kind, 100, 1, "bermudan", exercise_times=[0.5], cash_dividends=[(0.5, 8)])
        truth = one_step(lambda spot, k=kind, p=paid: max(p(spot), black_scholes(k, spot - 8, 0.5)), 100, 0.5)
        assert_bounded(price(option, 100, FLAT), truth, 1e-6)


def test_grid_delta_equals_bump_and_reprice_before_a_large_dividend():
    option = PUT.replace(exercise="american", cash_dividends=[(0.05, 15)])
    delta = hh.solve(MODEL, option, hh.Grid(257, 65, 128), spots=[60], variances=[0.04]).at(60, 0.04).delta
    down, up = (price(option, spot, tol=1e-6).price for spot in (59.5, 60.5))
    assert delta == pytest.approx(up - down, abs=1e-4)
    assert down > 100 - 59.5 + 14  # the holder waits for the drop


@pytest.mark.slow
@pytest.mark.parametrize("kind", draws.CONTRACTS)
def test_the_error_bound_holds_on_random_contracts(kind):
    for one in draws.contracts(kind, 5, seed=5):
        rough, fine = hh.price(*one, tol=3e-4), hh.price(*one, tol=2e-5)
        assert rough.status == fine.status == "ok"
        assert abs(rough.price - fine.price) <= rough.error + fine.error
