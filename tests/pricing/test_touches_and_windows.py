"""One-touches paid at the hit, knock-ins with early exercise, barrier windows and dividends dated today."""

from functools import partial

import numpy as np
import pytest
from checkpoint_support import stop_at
from flat_truths import FLAT, american_put, at_hit, european, one_touch, received, window_out
from scipy.optimize import brentq
from support import MODEL_KEYS, TESTS, python

import hpc_heston as hh
from hpc_heston.post.snapshots import at_snapshot

MODEL = hh.Heston(kappa=2.5, theta=0.04, sigma=0.4, rho=-0.7, rate=0.05, dividend_yield=0.01)
PUT, CALL = hh.Option("put", 100, 1), hh.Option("call", 100, 1)
TOUCH = hh.Option(maturity=1, exercise="american", payoff="digital", knock="in", barrier_low=90, cash=5)
AMERICAN_IN = PUT.replace(exercise="american", knock="in", barrier_low=90)
WINDOWED = CALL.replace(barrier_low=90, barrier_window=[0.25, 0.75], rebate=3)
SPOTS, GRID = np.array([85.0, 91, 100, 115]), hh.Grid(97, 9, 48)


def assert_priced(option, spots, truth, doubt=1e-9, model=FLAT, tol=1e-5):
    quote = hh.price(model, option, spots, model.theta, tol)
    assert np.all(quote.status == "ok")
    assert np.all(np.abs(quote.price - truth) <= quote.error + doubt), (quote, truth)


def solved(option, spots, model=FLAT, grid=GRID, method="adi"):
    return hh.solve(model, option, grid, method, spots=spots, variances=[model.theta]).at(spots, model.theta)


@pytest.mark.parametrize(("side", "option"), [(-1, PUT), (1, CALL)], ids=["put", "call"])
def test_a_dividend_today_comes_off_the_spot(side, option):
    spots, option = np.array([1.0, 80, 104]), option.replace(cash_dividends=[(0, 4)])
    assert_priced(option, spots, european(side, spots - 4, 1))
    assert solved(option, spots).price == pytest.approx(european(side, spots - 4, 1), abs=1e-3)
    assert hh.price(FLAT, option, 2, 0.04).delta == 0
    assert_priced(option.replace(maturity=0), spots, european(side, spots - 4, 0))


def test_a_call_may_be_exercised_before_a_dividend_today():
    spots, model = np.array([100.0, 180]), FLAT.replace(dividend_yield=0)
    held = hh.closed_form(model, CALL, spots - 9, model.theta)
    for terms in ({"exercise": "american"}, {"exercise": "bermudan", "exercise_times": [0]}):
        option = CALL.replace(**terms, cash_dividends=[(0, 9)])
        assert_priced(option, spots, [held[0], 80], model=model)
        assert solved(option, spots, model).price == pytest.approx([held[0], 80], abs=1e-3)
    put = PUT.replace(exercise="bermudan", exercise_times=[0], cash_dividends=[(0, 9)])
    assert solved(put, [50]).price == hh.price(FLAT, put, 50, FLAT.theta).price == 59


@pytest.mark.parametrize(
    ("key", "barrier", "spots"), [("barrier_low", 90, [89, 92, 97]), ("barrier_high", 125, [124, 126])]
)
def test_a_barrier_sees_the_spot_before_and_after_a_dividend_today(key, barrier, spots):
    spots, option = np.array(spots, float), PUT.replace(**{key: barrier}, rebate=2, cash_dividends=[(0, 4)])
    truth = np.where(spots < 125, window_out(partial(european, -1, time=0), spots - 4, barrier, 0, 1, 2), 2)
    assert_priced(option, spots, truth)
    assert solved(option, spots).price == pytest.approx(truth, abs=1e-3)


def test_a_one_touch_is_paid_at_the_hit():
    truth = 5 * np.where(SPOTS > 90, one_touch(SPOTS, 90, 1), 1)
    put = hh.Option("put", 90, 1, "american", payoff="digital", cash=5)
    for option in (TOUCH, put):
        assert_priced(option, SPOTS, truth)
        assert solved(option, SPOTS).price == pytest.approx(truth, abs=5e-4)
    calls = hh.price(FLAT, put.replace(type="call"), 100, FLAT.theta, strike=[95, 120])
    assert np.all(np.abs(calls.price - [5, 5 * one_touch(100, 120, 1)]) <= calls.error)
    never = window_out(np.ones_like, SPOTS, 90, 0, 1)
    assert_priced(TOUCH.replace(rebate=2), SPOTS, truth + 2 * never)
    assert_priced(TOUCH.replace(barrier_times=[0.5]), SPOTS, received(lambda spots: 5 * (spots < 90), SPOTS, 0.5, [90]))
    assert_priced(TOUCH.replace(barrier_window=[0.3, 0.6]), SPOTS, window_out(np.zeros_like, SPOTS, 90, 0.3, 0.6, 5))


def test_without_interest_a_double_touch_and_no_touch_add_up_to_the_cash():
    model, touch = MODEL.replace(rate=0), TOUCH.replace(barrier_low=70, barrier_high=130)
    none = hh.price(model, touch.replace(exercise="european", knock="out"), SPOTS, 0.04, 1e-4)
    assert_priced(touch, SPOTS, 5 - none.price, none.error, model, 1e-4)


@pytest.mark.parametrize("window", [(0, 0.4), (0.25, 0.75), (0.5, 1), (0, 1)])
@pytest.mark.parametrize(("key", "barrier"), [("barrier_low", 90), ("barrier_high", 120)])
def test_windows_against_quadrature(window, key, barrier):
    option, later = CALL.replace(**{key: barrier}, barrier_window=window), partial(european, 1, time=1 - window[1])
    assert_priced(option.replace(rebate=3), SPOTS, window_out(later, SPOTS, barrier, *window, 3))
    assert_priced(option.replace(knock="in"), SPOTS, european(1, SPOTS, 1) - window_out(later, SPOTS, barrier, *window))


def test_an_american_leaves_before_a_window_knocks_it_out():
    # With no yield that is the only reason to exercise a call: at the barrier, or above it as the window opens.
    model, option = MODEL.replace(dividend_yield=0), CALL.replace(barrier_high=125, barrier_window=[0, 0.5])
    rebated = hh.price(model, option.replace(rebate=25), [100, 120], 0.04)
    assert_priced(option.replace(exercise="american"), [100, 120], rebated.price, rebated.error, model, 1e-4)


def test_prices_right_beside_the_barrier_of_an_open_window():
    option, spots = WINDOWED.replace(barrier_window=[0, 0.5]), np.array([90.1, 90.5])
    truth = window_out(partial(european, 1, time=0.5), spots, 90, 0, 0.5, 3)
    assert solved(option, spots).price == pytest.approx(truth, abs=1e-3)
    put = option.replace(type="put", exercise="american")
    assert solved(put, spots).price == pytest.approx(solved(put, spots, grid=hh.Grid(1025, 9, 48)).price, abs=1e-3)


@pytest.mark.slow
def test_with_jumps():
    # With no interest, a touch and a no-touch in the same window add up to the cash.
    model, grid = MODEL.replace(rate=0, jump_intensity=1, jump_mean=-0.1, jump_std=0.1), hh.Grid(129, 17, 24)
    for touch in (TOUCH, TOUCH.replace(barrier_window=[0.25, 0.75])):
        none = touch.replace(exercise="european", knock="out")
        both = solved(touch, SPOTS[1:], model, grid).price + solved(none, SPOTS[1:], model, grid).price
        assert both == pytest.approx(5, abs=2e-3)
    with pytest.raises(hh.InputError, match="jump_intensity: a knock-in with early exercise"):
        hh.price(model.replace(rate=0.05), AMERICAN_IN, 100, 0.04)


def test_dates_at_the_ends_of_a_window():
    def at_end(spots):  # the barrier sees the spot after the dividend too
        return (spots > 93) * european(1, spots - 3, 0.25)

    def at_start(spots):
        return (spots > 92) * received(at_end, np.maximum(spots - 2, 1), 0.5, [93], 90)

    option = WINDOWED.replace(rebate=0, cash_dividends=[(0.25, 2), (0.75, 3)])
    assert_priced(option, SPOTS, received(at_start, SPOTS, 0.25, [92]), 1e-6)


def test_an_american_knock_in_gets_the_american_at_the_hit():
    spots = SPOTS[1:]
    truth = at_hit(spots, 90, 1, lambda times: american_put(90, 1 - times))
    assert_priced(AMERICAN_IN, SPOTS, [american_put(85, np.ones(1), 800)[0], *truth], 3e-4)
    # Below the perpetual put's boundary the holder exercises at once.
    assert_priced(AMERICAN_IN.replace(barrier_low=55), [56, 70], 45 * one_touch(np.array([56, 70]), 55, 1))
    # Until then the holder may not, however deep in the money.
    up = AMERICAN_IN.replace(barrier_low=None, barrier_high=105, rebate=1)
    truth = at_hit(np.array([60.0]), 105, 1, lambda times: american_put(105, 1 - times))
    truth += received(lambda spots: spots < 105, np.array([60.0]), 1, [105], 105)
    assert_priced(up, [60], truth, 1e-5)


def test_a_bermudan_knock_in():
    def bermudan(spots):
        return np.maximum(100 - spots, european(-1, spots, 0.5))

    option = AMERICAN_IN.replace(exercise="bermudan", exercise_times=[0.5])
    kinks, spots = [90, brentq(lambda spot: european(-1, spot, 0.5) - 100 + spot, 70, 100)], SPOTS[1:]
    # Less what a path that has not hit by then lacks of the Bermudan.
    lacking = partial(window_out, partial(european, -1, time=0), barrier=90, start=0, end=0.5)
    lacks = received(lambda s: (s > 90) * (bermudan(s) - european(-1, s, 0.5) + lacking(s)), spots, 0.5, kinks, 90)
    assert_priced(option, spots, received(bermudan, spots, 0.5, kinks) - lacks, 1e-6)


@pytest.mark.parametrize("terms", [{}, {"barrier_window": [0.25, 0.75]}, {"barrier_times": [0.5, 1]}], ids=str)
def test_a_knock_in_that_waits_for_a_european_obeys_parity(terms):
    option = PUT.replace(barrier_low=85, cash_dividends=[(0.4, 2)], **terms)
    whole, out = (hh.price(MODEL, one, SPOTS, 0.04) for one in (PUT.replace(cash_dividends=[(0.4, 2)]), option))
    waiting = option.replace(knock="in", exercise="bermudan", exercise_times=[1])
    assert_priced(waiting, SPOTS, whole.price - out.price, whole.error + out.error, MODEL, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["implicit", "ts"])
def test_the_other_methods(method):
    solve = partial(solved, spots=SPOTS[1:], grid=hh.Grid(49, 9, 16), method=method)
    truth = window_out(partial(european, 1, time=0.25), SPOTS[1:], 90, 0.25, 0.75, 3)
    assert solve(WINDOWED).price == pytest.approx(truth, abs=2e-2)
    assert solve(TOUCH).price == pytest.approx(5 * one_touch(SPOTS[1:], 90, 1), abs=5e-3)
    truth = at_hit(SPOTS[1:], 90, 1, lambda times: american_put(90, 1 - times, 50))
    assert solve(AMERICAN_IN).price == pytest.approx(truth, abs=2e-2)


@pytest.mark.parametrize("step", [3, 6])
def test_a_checkpoint_resumes_within_a_window(tmp_path, step):
    job = MODEL, AMERICAN_IN.replace(barrier_window=[0.25, 0.75], cash_dividends=[(0, 1), (0.5, 1)]), hh.Grid(33, 9, 12)
    stop_at(step, *job, checkpoint=tmp_path / "state")
    hh.solve(*job, checkpoint=tmp_path / "state").save(tmp_path / "result.h5")
    loaded = hh.load(tmp_path / "result.h5")
    assert loaded.option == job[1]
    np.testing.assert_array_equal(loaded.read("value"), hh.solve(*job).read("value"))


def test_snapshots_know_whether_the_window_is_open():
    solution = hh.solve(FLAT, WINDOWED, GRID, snapshots=[0.1, 0.5, 0.9], spots=[85], variances=[FLAT.theta])
    before = window_out(partial(european, 1, time=0.25), SPOTS[:1], 90, 0.15, 0.65, 3)[0]
    for layer, truth in enumerate([before, 3, european(1, 85, 0.1)]):
        assert at_snapshot(solution, layer).at(85, FLAT.theta).price == pytest.approx(truth, abs=5e-3)


def test_an_unused_window_stays_out_of_results():
    assert "barrier_window" not in hh.solve(MODEL, PUT, hh.Grid(17, 9, 2)).info["job"]["option"]


@pytest.mark.slow
def test_on_every_process_grid():
    python(TESTS / "pricing/ranks_contracts.py", ranks=2)


def test_a_book_with_a_window_and_a_dividend_on_the_valuation_date():
    terms = {"type": "call", "strike": 100, "maturity": 1, "barrier_low": 90, "valuation_date": "2026-03-02"}
    terms |= {"barrier_window": "2026-01-05 73d", "cash_dividends": "2026-03-01:7 2026-03-02:4"}
    market = {"spot": 104, "v0": FLAT.theta, **{key: getattr(FLAT, key) for key in MODEL_KEYS}}
    truth = window_out(partial(european, 1, time=0.8), np.array([100.0]), 90, 0, 0.2)
    assert hh.price_book([terms | market])["price"][0] == pytest.approx(truth[0], abs=1e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"barrier_window": [0.5]}, "barrier_window: must be a start and an end"),
        ({"barrier_window": [0.5, 0.5]}, "barrier_window: must end after it starts"),
        ({"barrier_window": [0.5, 30]}, "barrier_window: 30 is after the maturity"),
        ({"barrier_window": [-1, 1]}, "barrier_window: must be at least 0"),
        ({"barrier_window": "2026-01-05 2026-02-05", "valuation_date": "2026-03-02"}, "barrier_window: closed before"),
        ({"barrier_times": [0.5]}, "barrier_window: .* with barrier_times"),
        ({"barrier_low": None, "rebate": 0}, "barrier_window: needs a barrier"),
        ({"exercise": "american", "payoff": "digital"}, "exercise: an American digital is a one-touch"),
        ({"cash_dividends": [(-0.1, 1)]}, "cash_dividends: needs times from today on"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(hh.InputError, match=message):
        WINDOWED.replace(**terms)
