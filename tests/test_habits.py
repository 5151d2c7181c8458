"""What a newcomer tries first either works, or is refused with its mend."""

import time

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

import hpc_heston as hh
from hpc_heston.inputs.jobfile import parse_tables
from hpc_heston.solver.timeloop import March

MODEL = hh.Heston(1.5, 0.06, 0.55, -0.7, 0.045)
PUT = hh.Option("put", 52, "9M", valuation_date="2026-01-30")
GRID = hh.Grid(33, 17, 8)


@pytest.mark.parametrize("maturities", [np.array([3, 6], "m8[M]"), [np.timedelta64(3, "M"), np.timedelta64(6, "M")]])
def test_a_book_takes_numpys_months(maturities):
    priced = hh.price_book(
        {"type": ["put"] * 2, "strike": [52] * 2, "maturity": maturities}, model=MODEL, spot=50, v0=0.05
    )
    truth = hh.closed_form(MODEL, PUT, 50, 0.05, maturity=[0.25, 0.5])
    assert np.all(np.abs(priced["price"] - truth) <= priced["error"])


@pytest.mark.parametrize("function", [hh.price, hh.closed_form, hh.reference, hh.sensitivities])
def test_too_many_points_are_refused(function):
    with pytest.raises(hh.InputError, match="v0: makes 400,000,000 points"):
        function(MODEL, PUT, np.linspace(45, 55, 20_000)[:, None], np.linspace(0.03, 0.08, 20_000))


def test_maturities_are_read_as_the_options_own():
    as_number, as_text = (hh.closed_form(MODEL, PUT, 50, 0.05, maturity=one) for one in ([20260619], ["2026-06-19"]))
    assert as_number == as_text
    with pytest.raises(hh.InputError, match="'2026-01-01' is before the valuation date"):
        hh.price(MODEL, PUT, 50, 0.05, maturity="2026-01-01")
    with pytest.raises(hh.InputError, match="write days with their unit"):
        hh.price(MODEL, PUT, 50, 0.05, maturity=np.array([30, 90, 365]))


@pytest.mark.parametrize(
    ("mistake", "mend"),
    [
        (lambda: hh.Option("put", 52, ["1M", "2M"]), "pass maturity="),
        (lambda: MODEL.replace(v0=0.04), "pass it to price"),
        (lambda: hh.plot(hh.solve(MODEL, PUT, GRID, error=False), quantity="theta"), "'decay'"),
        (lambda: parse_tables("type,strike,maturity\nput,50,1\n", "book.csv"), "hpc-heston price"),
        (lambda: parse_tables("A put, for a test, today\n", "put.toml"), "a remark with #"),
    ],
)
def test_a_mistake_is_told_its_mend(mistake, mend):
    with pytest.raises(hh.InputError, match=mend):
        mistake()


def test_a_printed_table_says_which_row_is_which():
    rows = str(hh.price(MODEL, PUT, [[45], [50]], [0.04, 0.05])).splitlines()
    assert [row.split()[0] for row in rows] == ["index", "0,0", "0,1", "1,0", "1,1"]


def test_a_map_of_two_contracts_says_how_they_differ():
    american, european = (hh.solve(MODEL, one, GRID, error=False) for one in (PUT.replace(exercise="american"), PUT))
    with pytest.warns(hh.HestonWarning):
        title = hh.plot(american, european).texts[0].get_text()
    assert "(exercise = american) less (exercise = european)" in " ".join(title.split())


def test_compiling_during_the_steps_counts_as_set_up(monkeypatch):
    def compile_and_run(march, observer, run=March.run):
        with global_compiler_lock:
            time.sleep(0.2)
        run(march, observer)

    monkeypatch.setattr(March, "run", compile_and_run)
    timings = hh.solve(MODEL, PUT, GRID, error=False).info["timings"]
    assert timings["setup"] >= 0.2 and timings["stepping"] > 0
