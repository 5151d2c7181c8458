"""The flags that choose the method, the tolerances and the Greeks' errors."""

import json

import pytest
from click.testing import CliRunner

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.cli.price import command
from hpc_heston.inputs.quote import GREEK_ERRORS, GREEKS

MODEL, PUT = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 10, 0.25)
FLAGS = "--type put --maturity 0.25 --rate 0.1 --v0 0.0625 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1"


@pytest.fixture
def price(tmp_path):
    def run(book, flags):
        (tmp_path / "book.csv").write_text(book)
        return CliRunner().invoke(command, [str(tmp_path / "book.csv"), *f"{FLAGS} --format json {flags}".split()])

    return run


def rows_of(done):
    return json.JSONDecoder().raw_decode(done.stdout, done.stdout.index("["))[0]


def test_greek_errors_come_last_hold_and_are_replaced_in_an_earlier_output(price):
    book = "spot,strike\n9,10\n"
    (row,) = rows_of(price(book, "--greek-errors --implied-vol"))
    assert list(row)[-5:] == ["implied_vol_error", *GREEK_ERRORS]
    truth = closed_form_quote(MODEL, PUT, 9, 0.0625)
    assert all(abs(row[name] - getattr(truth, name)) <= row[f"{name}_error"] < 0.05 for name in GREEKS)
    again = price(price(book, "--greek-errors --format csv").stdout, "")
    assert list(rows_of(again)[0])[-1] == "status" and "delta_error" not in again.output


@pytest.mark.parametrize(
    ("flag", "error", "scale"), [("--rtol", "error", "price"), ("--vol-tol", "implied_vol_error", None)]
)
def test_a_tolerance_of_the_price_or_its_volatility(price, flag, error, scale):
    loose, tight = (
        rows_of(price("spot,strike\n14,10\n", f"--tol 1e-2 --implied-vol {more}"))[0] for more in ("", f"{flag} 1e-4")
    )
    assert tight["status"] == "ok" and tight[error] <= 1e-4 * tight.get(scale, 1) and tight["error"] < loose["error"]
    assert abs(tight["price"] - hh.closed_form(MODEL, PUT, 14, 0.0625)) <= tight["error"]


def test_a_row_without_a_volatility_is_refused_alone(price):
    plain, digital = rows_of(price("spot,strike,payoff\n9,10,vanilla\n9,10,digital\n", "--vol-tol 0.01"))
    assert plain["status"] == "ok" and digital["status"].startswith("bad-input: vol_tol")


@pytest.mark.slow
def test_the_reference_prices_what_it_covers_and_refuses_the_rest(price):
    book = "spot,strike,exercise,barrier_low\n9,10,,\n9,12,,\n10,10,american,\n20,20,american,\n10,10,american,5\n"
    done = price(book, "--reference --greek-errors")
    *europeans, small, large, barrier = rows_of(done)
    for row in europeans:
        truth = closed_form_quote(MODEL, PUT.replace(strike=row["strike"]), 9, 0.0625)
        assert all(row[name] == pytest.approx(getattr(truth, name), abs=1e-8) for name in ("price", *GREEKS))
    for row, size in ((small, 1), (large, 2)):
        assert abs(row["price"] - 0.52003308 * size) <= row["error"] <= 1e-4 * size
        assert (row["status"], row["delta"], row["delta_error"]) == ("ok", None, None)
    assert barrier["status"].startswith("bad-input: barrier_low") and isinstance(done.exception, hh.InputError)


@pytest.mark.parametrize("flags", ["--rtol 0", "--vol-tol 2", "--rtol 1e-3 --reference", "--max-work 1e9 --reference"])
def test_a_bad_setting_is_refused_by_its_flag(price, flags):
    error = price("spot,strike\n9,10\n", flags).exception
    assert isinstance(error, hh.InputError) and error.field == flags.split()[0]


def test_the_same_from_python():
    book = {"spot": [9.0], "strike": [10.0], "type": ["put"], "maturity": [0.25], "v0": [0.0625]}
    exact = hh.price_book(book, model=MODEL, reference=True)["price"][0]
    priced = hh.price_book(book, model=MODEL, rtol=1e-5, vol_tol=1e-3, greek_errors=True)
    assert exact == pytest.approx(hh.closed_form(MODEL, PUT, 9, 0.0625), abs=1e-10)
    assert abs(priced["price"][0] - exact) <= priced["error"][0] <= 1e-5 * exact and priced["gamma_error"][0] > 0
