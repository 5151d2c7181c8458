"""Quotes and solutions as people, notebooks, pandas and xarray see them."""

import sys

import numpy as np
import pytest
from post_support import MODEL, PUT

import hpc_heston as hh
from hpc_heston.runtime.tables import error_digits, supported_digits


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.520033083, 2.8e-5, "0.52003"),
        (2.0, 1e-4, "2.0000"),
        (9.9996, 3e-3, "10.000"),
        (-3e-7, 2e-3, "0.000"),
        (123456.7, 250.0, "1.235e+05"),
        (12.3, 4.0, "12"),
        (1.234e-12, 5e-14, "1.23e-12"),
        (1 / 3, None, "0.333333333"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert supported_digits(value, error) == text


def test_an_error_is_never_rounded_down():
    assert [error_digits(error) for error in (2.31e-5, 9.91e-3, 1e-4, 0.0)] == ["2.4e-05", "1.0e-02", "1.0e-04", "0"]


def test_a_quote_prints_with_its_errors():
    quote = hh.Quote(0.520033083, -0.4328263, *[np.nan] * 3, 2.8e-5, "ok", delta_error=0.004)
    assert str(quote) == repr(quote) == "Quote(price=0.52003 ± 2.8e-05, delta=-0.433 ± 4.0e-03, status=ok)"
    assert "0.52003 ± 2.8e-05" in quote._repr_html_()
    assert quote.to_frame().loc[0, "price"] == quote.price


def test_arrays_turn_into_frames_and_datasets(monkeypatch):
    solution = hh.solve(MODEL, PUT, hh.Grid(65, 33, 16), snapshots=[0.1], greeks=True)
    quote = solution.at(solution.spot[20:40], solution.variance[5:8, None])
    assert len(str(quote).splitlines()) == 22 and "(40 more)" in str(quote)
    assert quote.to_frame().loc[(2, 7), "gamma_error"] == quote.gamma_error[2, 7]
    data = solution.to_xarray()
    assert data["snapshot_error"].dims == data["snapshots"].dims == ("time", "variance", "spot")
    np.testing.assert_array_equal(data["error"][5:8, 20:40], quote.error)
    np.testing.assert_array_equal(data["gamma"], solution.read("gamma"))
    for name, convert in (("pandas", quote.to_frame), ("xarray", solution.to_xarray)):
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(hh.InputError, match=f"pip install {name}"):
            convert()


def test_users_text_stays_text_in_a_notebook():
    solution = hh.solve(MODEL, PUT, hh.Grid(17, 9, 4))
    solution.info["job"]["method"]["petsc_options"] = "<script>alert(1)</script>"
    assert "<script>" not in solution._repr_html_() and "&lt;script&gt;" in solution._repr_html_()
