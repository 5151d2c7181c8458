"""Books in the shapes of real exports. The prices are QuantLib 1.44's, with dates counted Actual/365 Fixed."""

import csv
import io
import shlex
import warnings

import pytest
from click.testing import CliRunner

import hpc_heston as hh
from hpc_heston.cli.price import command

MODEL = "--v0 0.04 --kappa 1.5 --theta 0.05 --sigma 0.6 --rho -0.7"
DATED = f"{MODEL} --valuation-date 2026-03-02"
MARKET = "--spot 84.2 --rate 0.04"

EXTRA_CELL = "type,maturity,spot,strike,comment\ncall,0.5,985,1,000,\nput,0.5,985,1,025,\ncall,1,985,1,100,\n"
DIVIDEND_RATE = """\
name,type,spot,strike,maturity,rate,dividend_rate
A,call,84.2,85,0.5,0.04,0.031
A,put,84.2,80,1,0.04,0.031
B,call,131.5,125,2,0.04,0.018
"""
OTHER_NAMES = "type,spot,strike,maturity,discount_rate,option_style\nput,100,100,1,0.05,American\n"
GREEKS_AND_FIT = """\
type,strike,maturity,delta,gamma,vega,rho,fit_theta,fit_rho
call,85,0.5,0.56,0.03,0.24,0.21,0.05,-0.7
put,80,0.5,-0.29,0.03,0.2,-0.14,0.05,-0.7
call,95,1,0.33,0.03,0.31,0.25,0.06,-0.6
"""
VENDOR_GREEKS = """\
symbol,type,strike,maturity,implied_vol,delta,gamma,theta,vega,rho
A,call,60,0.5,,,,,,
B,call,85,0.5,0.19,0.56,0.03,-0.017,0.24,0.21
C,put,80,0.5,0.21,-0.29,0.03,-0.009,0.2,-0.14
D,put,120,0.5,0.17,-1,0.001,0.013,0.007,-0.59
"""
DAYS = "type,strike,maturity\ncall,85,7\nput,80,35\ncall,90,97\nput,75,280\n"
THOUSANDTHS = "secid,type,strike,maturity\n1,P,2000000,0.25\n1,C,2150000,0.25\n1,P,2200000,0.5\n"
BATES = (
    "date,spot,rate,theta,kappa,rho,sigma,v0,lambda_,nu,delta\n2026-03-02,2140,0.04,0.06,1,-0.8,0.5,0.03,0.1,-0.3,0.3"
)
YFINANCE = """\
,lastTradeDate,strike,volume,inTheMoney,optionType,expiration,spotPrice,openInterest
0,2026-02-27 19:41:07+00:00,80.0,12.0,True,call,2026-03-20,84.2,10
1,2026-03-02 15:02:44+00:00,90.0,,False,call,2026-06-18,84.2,20
2,2026-01-14 17:20:09+00:00,85.0,3.0,True,put,2027-01-15,84.2,30
"""
MONTH_FIRST = "Expiry Date,Option Type,Strike\n4/2/2026,Put,80\n6/18/2026,Call,85\n12/04/2026,Put,75\n"
MONTH_FLAGS = f"{DATED} {MARKET} --column 'type=Option Type' --column 'maturity=Expiry Date'"
AMBIGUOUS = "type,strike,maturity\nput,80,04-02-2026\nput,75,12-04-2026\n"
CBOE = """
An Index,Last: 2140.5,Change:  -3.25
"Date: March 2, 2026 at 4:15 PM EST",Bid: 2139.8,Ask: 2141.1,Size: 1*1,Volume: 0
Expiration Date,Calls,Bid,Delta,Gamma,Strike,Puts,Bid,Delta,Gamma
Fri Feb 27 2026,C1,0,0,0,2100.00,P1,0,0,0
Mon Mar 02 2026,C2,0,0,0,2150.00,P2,9.1,-1,0
Fri Apr 17 2026,C3,88.2,0.64,0.002,2100.00,P3,38.1,-0.36,0.002
Fri Dec 18 2026,C4,137.5,0.54,0.001,2200.00,P4,128.4,-0.46,0.001
"""
CBOE_FLAGS = f"{DATED} --spot 2140.5 --rate 0.04 --type put --column 'maturity=Expiration Date'"
NSE_COLUMNS = "--column type=OPTION_TYP --column strike=STRIKE_PR --column maturity=EXPIRY_DT"
NSE = """\
INSTRUMENT,EXPIRY_DT,STRIKE_PR,OPTION_TYP,OPEN_INT,TIMESTAMP,
OPTIDX,26-Mar-2026,1800,CE,1250,02-MAR-2026,
OPTIDX,26-Mar-2026,1800,PE,3100,02-MAR-2026,
OPTIDX,28-MAY-2026,1900,CE,425,02-MAR-2026,
FUTIDX,26-Mar-2026,0,XX,9800,02-MAR-2026,
"""
SHORT = "T,K,Mkt\n0.25,80.0,6.45\n0.5,85.0,4.95\n1.5,100.0,3.10\n"
TWO_DATES = """\
trade_date,exdate,cp_flag,strike_price,spot
2026-03-02,2026-04-17,C,2100,2140.5
2026-03-02,2026-06-18,P,2000,2140.5
2026-03-09,2026-04-17,C,2100,2121
"""
TWO_FLAGS = f"{MODEL} --rate 0.04 --column type=cp_flag --column strike=strike_price --column maturity=exdate"
DERIBIT = 'mark_price,instrument_name,bids,greeks.rho\n0.02,A-27MAR26-3100-C,"[[0.02, 4.0]]",1.12\n'

# The book, its flags, the least strike, and for each row a price or a word of its refusal.
PRICED = {
    "thousands mended": (
        EXTRA_CELL.replace(",1,0", ",10").replace("1,100", "1100"),
        MODEL,
        1000,
        [42.57555, 70.35111, 22.38859],
    ),
    "extra cell": (EXTRA_CELL, MODEL, 1, ["6 cells for 5"] * 3),
    "dividend rate": (
        DIVIDEND_RATE,
        f"{MODEL} --column dividend_yield=dividend_rate",
        80,
        [4.05292, 4.19333, 20.32417],
    ),
    "greeks and fit": (
        GREEKS_AND_FIT,
        f"{MARKET} --v0 0.04 --kappa 1.5 --sigma 0.6 --column theta=fit_theta --column rho=fit_rho",
        80,
        [4.88785, 2.48371, 3.37012],
    ),
    "vendor greeks": (VENDOR_GREEKS, f"{MODEL} {MARKET}", 60, [25.66115, 4.88785, 2.48371, 33.42791]),
    "days": (DAYS, f"{MODEL} {MARKET} --time-unit days", 75, [0.58734, 0.67477, 1.09782, 2.11498]),
    "thousandths": (
        THOUSANDTHS,
        f"{MODEL} --spot 2140.5 --rate 0.04 --strike-divisor 1000",
        2000,
        [33.04929, 87.42833, 117.58397],
    ),
    "yfinance": (
        YFINANCE,
        f"{DATED} --rate 0.04 --column spot=spotPrice --column type=optionType --column maturity=expiration",
        80,
        [4.65338, 1.25787, 4.88262],
    ),
    "month first": (MONTH_FIRST, MONTH_FLAGS, 75, [0.59079, 3.53460, 2.09842]),
    "month first with hyphens": (MONTH_FIRST.replace("/", "-"), MONTH_FLAGS, 75, [0.59079, 3.53460, 2.09842]),
    "order given": (AMBIGUOUS, f"{DATED} {MARKET} --date-order month-first", 75, [0.59079, 2.09842]),
    "cboe": (CBOE, CBOE_FLAGS, 2100, ["expired", 9.5, 39.36431, 134.81296]),
    "cboe with semicolons": (CBOE.replace(",", ";"), CBOE_FLAGS, 2100, ["expired", 9.5, 39.36431, 134.81296]),
    "nse": (
        NSE,
        f"{DATED} --spot 1820 --rate 0.065 {NSE_COLUMNS}",
        1800,
        [53.18361, 25.50688, 40.90913, "future"],
    ),
    "short": (
        SHORT,
        f"{MODEL} {MARKET} --type call --column maturity=T --column strike=K",
        80,
        [6.57306, 4.88785, 3.10473],
    ),
    "two dates": (TWO_DATES, f"{TWO_FLAGS} --column valuation_date=trade_date", 2000, [90.42398, 37.96506, 71.61506]),
}
REFUSED = {
    "dividend rate": (DIVIDEND_RATE, MODEL, "--column dividend_yield=dividend_rate"),
    "other names": (OTHER_NAMES, MODEL, "--column rate=discount_rate --column exercise=option_style"),
    "greeks and fit": (GREEKS_AND_FIT, f"{MARKET} --v0 0.04 --kappa 1.5 --sigma 0.6 --theta 0.05", "rho among Greeks"),
    "vendor greeks": (VENDOR_GREEKS, f"{MARKET} --v0 0.04 --kappa 1.5 --sigma 0.6", "theta and rho among Greeks"),
    "two greeks": (
        "maturity,theta,rho\n1,-0.1,0.2\n1,-0.1,0.1\n2,0.01,0.3",
        f"{MARKET} --v0 0.04 --kappa 1 --sigma 1 --type P --strike 80",
        "Greeks",
    ),
    "days": (DAYS, f"{MODEL} {MARKET}", "^maturity: .*years.*--time-unit days"),
    "days by their heading": (
        SHORT.replace("T,", "DTE,"),
        f"{MODEL} {MARKET} --type C --strike 1 --column maturity=DTE",
        "--time-unit",
    ),
    "bates": (BATES, "--type put --strike 2000 --maturity 0.5", "--column jump_intensity=lambda_"),
    "half of bates": (
        BATES,
        "--type P --strike 2000 --maturity 1 --column jump_intensity=lambda_",
        "jump_mean=nu .*jump_std=delta",
    ),
    "ambiguous": (AMBIGUOUS, f"{DATED} {MARKET}", "^maturity: .*ambiguous.*--date-order"),
    "no valuation date": (TWO_DATES, TWO_FLAGS, "^--valuation-date: is missing"),
    "short": (SHORT, f"{MODEL} {MARKET} --type call", "--column maturity=T --column strike=K"),
    "deribit": (DERIBIT, f"{DATED} --spot 3105", "no column maturity, type, strike .*instrument_name"),
}


@pytest.fixture
def run(tmp_path):
    def invoke(text, flags):
        (tmp_path / "book.csv").write_text(text)
        return CliRunner().invoke(command, [str(tmp_path / "book.csv"), *shlex.split(flags), "--format", "csv"])

    return invoke


def rows_of(done):
    return list(csv.DictReader(io.StringIO(done.stdout)))


@pytest.mark.parametrize("shape", PRICED)
def test_each_row_is_priced_or_refused_by_itself(run, shape):
    text, flags, strike, expected = PRICED[shape]
    with warnings.catch_warnings(action="error", category=hh.HestonWarning):
        done = run(text, flags)
    for row, truth in zip(rows_of(done), expected, strict=True):
        if isinstance(truth, str):
            assert truth in row["status"] and not row["price"] and done.exception.exit_code == 2
        else:
            assert row["status"] == "ok" and float(row["price"]) == pytest.approx(truth, abs=1e-5 * strike)


@pytest.mark.parametrize("shape", REFUSED)
def test_a_book_that_would_be_misread_is_refused_with_the_mend(run, shape):
    text, flags, message = REFUSED[shape]
    done = run(text, flags)
    assert done.stdout == ""
    with pytest.raises(hh.InputError, match=message):
        raise done.exception


def test_other_units_are_pointed_out(run):
    with pytest.warns(hh.HestonWarning, match="^strike is about 1004 times the spot.*--strike-divisor 1000$"):
        run(THOUSANDTHS, f"{MODEL} --spot 2140.5 --tol 1e-2")
    with pytest.warns(hh.HestonWarning, match="^maturity runs up to 35 .*years"):
        run("type,strike,maturity\nput,80,35", f"{MODEL} {MARKET} --tol 1e-2")


def test_stderr_says_what_was_assumed_unread_and_overruled(run):
    done = run(VENDOR_GREEKS, f"{MODEL} --spot 84.2")
    assert done.stderr.splitlines() == [
        "note: assumed exercise european, rate 0, dividend_yield 0, maturity in years",
        "note: columns not read: symbol, implied_vol, delta, gamma, vega; columns overruled by flags: theta, rho",
    ]
    second = rows_of(done)[1]
    assert (second["input_rho"], second["rho"]) == ("0.21", "-0.7")
    assert rows_of(run(done.stdout, "")) == rows_of(done)
    assert "day_count act/365f, maturity month-first" in run(MONTH_FIRST, MONTH_FLAGS).stderr
