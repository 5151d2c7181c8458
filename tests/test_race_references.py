"""The references of the contract race, which no PDE solver made."""

import importlib

import pytest
from support import ROOT, book, case

import hpc_heston as hh

RACE = book("race_contracts")


@pytest.mark.slow
def test_the_recursion_over_dates_agrees_with_the_closed_form_and_the_reference_book(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    dated = importlib.import_module("dated_reference")
    known = {case(row): row for row in book("contracts")}
    for row in (row for row in RACE if case(row) in known):
        other = known[case(row)]
        assert float(row["reference"]) == pytest.approx(float(other["reference"]), abs=float(other["reference_error"]))
    (row,) = (row for row in RACE if row["id"] == "dividends-american")
    model, option, spot, v0 = case(row)
    assert dated.dated_price(model, option, spot, v0, dated.COARSE) == pytest.approx(float(row["reference"]), abs=1e-4)
    plain = option.replace(exercise="european", cash_dividends=())
    in_two_steps = dated.dated_price(model, plain.replace(cash_dividends=[(0.5, 0)]), spot, v0, dated.COARSE)
    assert in_two_steps == pytest.approx(hh.closed_form(model, plain, spot, v0), abs=1e-4)


@pytest.mark.parametrize("row", RACE, ids=lambda row: row["id"])
def test_price_meets_them(row):
    quote = hh.price(*case(row), tol=row["tolerance"])
    assert abs(quote.price - float(row["reference"])) <= quote.error + float(row["reference_error"])
