"""Workbooks, DataFrames, curves and fitted models, through `price_book`."""

import json
import math
import sys
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hpc_heston as hh
from hpc_heston.books.book import read_book
from hpc_heston.books.columns import RESULTS, Column
from hpc_heston.books.contracts import read_contracts
from hpc_heston.books.frames import price_book
from hpc_heston.books.reading import Reading
from hpc_heston.inputs.model import accrued

PARAMETERS = {"kappa": 1.5, "theta": 0.05, "sigma": 0.6, "rho": -0.7}
FLAGS = {"model": hh.Heston(**PARAMETERS), "v0": 0.04, "spot": 84.2, "rate": 0.04, "valuation_date": date(2026, 3, 2)}
PRICES = pytest.approx([0.59079, 3.53460], abs=8e-4)  # QuantLib 1.44
COLUMNS = {"type": ["put", "call"], "strike": [80, 85], "maturity": [datetime(2026, 4, 2), datetime(2026, 6, 18)]}


def test_a_frame_keeps_its_index_and_columns_and_a_bad_row_is_nan():
    frame = pd.DataFrame(COLUMNS).reindex([0, 1, 2]).rename(columns={"maturity": "expiry"}).assign(price=[1, 2, 3])
    frame = frame.set_index("strike")
    with pytest.warns(hh.HestonWarning, match="1 of 3 rows"):
        priced = price_book(frame, columns={"maturity": "expiry"}, **FLAGS)
    assert list(priced["price"].iloc[:2]) == PRICES and math.isnan(priced["price"].iloc[2])
    assert priced["status"].iloc[2].startswith("bad-input") and tuple(priced.columns[-7:]) == RESULTS
    pd.testing.assert_frame_equal(priced.iloc[:, :3], frame.rename(columns={"price": "input_price"}))
    assert "strike" not in priced.columns


def test_durations_and_lists_in_a_table():
    rows = [{"maturity": pd.Timedelta(days=73), "cash_dividends": [(date(2026, 4, 1), 2.0)]}]
    rows += [{"maturity": np.timedelta64(3, "M"), "cash_dividends": None}]
    reading = Reading.of_keywords(type="put", strike=80, spot=80, valuation_date=np.datetime64("2026-03-02"))
    first, second = (row.option for row in read_contracts(rows, reading, {}).rows)
    assert (first.maturity, first.cash_dividends, second.maturity) == (0.2, ((30 / 365, 2),), 92 / 365)


def test_without_pandas_a_path_gives_arrays(tmp_path, monkeypatch):
    pd.DataFrame(COLUMNS).to_csv(tmp_path / "book.csv")
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setenv("HOME", str(tmp_path))
    priced = price_book("~/book.csv", output="~/priced.json", **FLAGS)
    assert isinstance(priced, dict) and list(priced["price"]) == PRICES
    written = json.loads((tmp_path / "priced.json").read_text())
    assert [(row["maturity"], row["strike"]) for row in written] == [("2026-04-02", 80), ("2026-06-18", 85)]


@pytest.mark.parametrize(
    ("book", "keywords", "message"),
    [
        (5, {}, "book: must be a path"),
        (COLUMNS, {"sopt": 1}, "did you mean 'spot'"),
        (COLUMNS, {"model": 1}, "model: must be"),
        (COLUMNS, {"dividend_yield": math.nan}, "must have a value"),
        (COLUMNS, {"model": hh.Heston(lambda time: 1, 0.04, 0.5, 0)}, "model.kappa: must be a number or a Curve"),
    ],
)
def test_bad_arguments(book, keywords, message):
    with pytest.raises(hh.InputError, match=message):
        price_book(book, **FLAGS | keywords)


def test_a_workbook(tmp_path, monkeypatch):
    path, workbook = tmp_path / "book.xlsx", openpyxl.Workbook()
    workbook.active.append(["Notes on the strike"])
    sheet = workbook.create_sheet("Chain")
    for row in (["A title"], [], [*COLUMNS, "dividend_yield"], *zip(*COLUMNS.values(), strict=True)):
        sheet.append(row)
    sheet.append(["put", 80, 1, "=1/50"])
    workbook.save(path)
    with pytest.warns(hh.HestonWarning, match="1 of 3 rows"):
        priced = price_book(path, **FLAGS)
    assert list(priced["price"][:2]) == PRICES and "dividend_yield: must be a number" in priced["status"][2]

    workbook.copy_worksheet(sheet).delete_rows(6)
    workbook.save(path)
    with pytest.raises(hh.InputError, match="^--sheet: .*'Chain', 'Chain Copy'"):
        price_book(path, **FLAGS)
    assert len(price_book(path, sheet="Chain Copy", **FLAGS)) == 2
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(hh.InputError, match="cannot be read as a workbook"):
        price_book(path, **FLAGS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(hh.InputError, match="pip install openpyxl"):
        price_book(path, **FLAGS)


@pytest.mark.parametrize(
    "text",
    [
        "maturity,zero_rate\n1,4%\n0.2,2%",
        "Days;Forward Rate\n73;0,02\n365;0,045",
        "Days,Forward Rate\n73d,0.02\n365,0.045",
        f"date,discount_factor\n2026-03-02,1\n2026-05-14,{math.exp(-0.004)}\n1Y,{math.exp(-0.04)}",
    ],
)
def test_curves(tmp_path, text):
    (tmp_path / "curve.csv").write_text(text)
    flags = {**PARAMETERS, "v0": 0.04, "spot": 80, "valuation_date": "2026-03-02"}
    reading = Reading.of_keywords(dividend_curve=tmp_path / "curve.csv", **flags)
    model = read_book(COLUMNS, reading).trades[0].model
    integrals = [accrued(model, "dividend_yield", np.zeros(1), end)[0] for end in (0.1, 0.2, 1, 2)]
    assert integrals == pytest.approx([0.002, 0.004, 0.04, 0.085], abs=1e-14)


def test_a_european_price_sees_a_curve_only_through_its_zero_rate():
    curve = {"maturity": ["10d", "2026-04-02", "2026-06-18"], "zero_rate": [0.01, 0.04, 0.04]}
    assert list(price_book(COLUMNS, **FLAGS | {"rate": None}, rate_curve=curve)["price"]) == PRICES
    for bad, message in (({"zero_rate": [1, 4, 4]}, "5% as 0.05"), ({"maturity": [1, 2, 2]}, "row 3: .*come once")):
        with pytest.raises(hh.InputError, match=f"^--rate-curve: .*{message}"):
            price_book(COLUMNS, **FLAGS | {"rate": None}, rate_curve=curve | bad)


def test_a_model_file_yields_to_flags_and_to_the_rates_of_the_book(tmp_path):
    model = {**PARAMETERS, "rate": 0.01, "dividend_yield": {"times": [0, 1], "values": [0.01, 0.02]}}
    (tmp_path / "fit.json").write_text(json.dumps({"model": model, "v0": 0.03, "rmse_vol": 0.01}))
    book = {"type": ["put"], "spot": [80], "strike": [80], "maturity": [1], "rate": [0.05], "rho": [0.2]}
    (trade,) = read_book(book, Reading({"kappa": "2"}), tmp_path / "fit.json").trades
    assert (trade.model, trade.v0) == (hh.Heston(**model | {"rate": 0.05, "kappa": 2}), 0.03)


def test_quotes_are_read_without_a_model():
    extra = {name: Column("number", "") for name in ("market_price", "weight")}
    quotes = {"type": ["P", "C"], "strike": [80, 85], "maturity": ["3M", 1], "Mid": ["2,5", "x"], "weight": [None, 1]}
    good, bad = read_contracts(quotes, Reading({"spot": 84, "rate": "4%"}, {"market_price": "mid"}), extra).rows
    assert good == (hh.Option("put", 80, 0.25), 84, 0.04, 0, {"market_price": 2.5}) and bad.field == "market_price"


@pytest.mark.parametrize("heading", ["Rate (%)", "rate_pct", "Rate in bps"])
def test_a_bare_rate_under_a_heading_with_a_unit_is_refused(tmp_path, heading):
    book, model = tmp_path / "book.csv", hh.Heston(1.5, 0.05, 0.6, -0.7)
    book.write_text(f"type,strike,maturity,spot,v0,{heading}\ncall,100,1,100,0.04,0.5\n")
    with pytest.raises(hh.InputError, match="may or may not be a fraction"):
        hh.price_book(book, model=model, columns={"rate": heading})
    book.write_text(book.read_text().replace("0.5\n", "0.5%\n"))
    (price,) = hh.price_book(book, model=model, columns={"rate": heading})["price"]
    truth = hh.closed_form(model.replace(rate=0.005), hh.Option("call", 100, 1), 100, 0.04)
    assert price == pytest.approx(truth, abs=1e-3)
