"""`--sensitivities`, and a priced book whose folder has gone."""

import shutil

import pytest

import hpc_heston as hh
from hpc_heston.books import valuation

MODEL = hh.Heston(2, 0.04, 0.5, -0.6, 0.03)
BOOK = {"type": ["put"], "spot": [95.0], "strike": [100.0], "maturity": [0.5], "v0": [0.04]}


def test_the_columns_are_the_functions_and_an_output_can_be_priced_again():
    table = hh.price_book(BOOK, model=MODEL, sensitivities=True)
    found = hh.sensitivities(MODEL, hh.Option("put", 100, 0.5), 95, 0.04, tol=1e-5)
    assert (table["d_rho"][0], table["volga_error"][0]) == (found.rho, found.volga_error)
    assert list(table).index("status") < list(table).index("d_kappa")
    assert "d_kappa" not in hh.price_book(table)


def test_a_book_whose_folder_goes_is_kept_elsewhere(tmp_path, monkeypatch):
    def price(*given, real=valuation.price, **settings):
        shutil.rmtree(tmp_path / "out")
        return real(*given, **settings)

    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(valuation, "price", price)
    with pytest.raises(hh.HestonError, match="priced.rescued-"):
        hh.price_book(BOOK, model=MODEL, output="out/priced.csv")
    assert next(tmp_path.glob("priced.rescued-*.csv")).read_text().rstrip().endswith(",ok")
