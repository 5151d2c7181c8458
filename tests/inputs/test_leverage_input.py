"""A leverage as users give it: tables, files and functions."""

import numpy as np
import pytest

import hpc_heston as hh
from hpc_heston.equation.registry import equation_of
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.model import knots

MODEL = hh.Heston(2, 0.04, 0.25, -0.5)
TABLE = {"times": [0, 0.5], "spots": [80, 100, 120], "values": [[1.3, 1, 0.9], [1.2, 1.1, 0.95]]}
MATRIX = "time,80,100,120\n0,1.3,1,0.9\n0.5,1.2,1.1,0.95\n"
PAIRS = "time,spot,leverage\n0,80,1.3\n0,100,1\n0,120,0.9\n0.5,80,1.2\n0.5,100,1.1\n0.5,120,0.95\n"


def leverage(given):
    return MODEL.replace(leverage=given).leverage


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **keys):
        (path := tmp_path / "leverage.csv").write_bytes(text.encode(encoding))
        return leverage({"file": path, **keys} if keys else path)

    return run


def test_interpolation_and_extension():
    linear, constant = leverage(TABLE), leverage(TABLE | {"interpolation": "constant"})
    assert linear([1, 90, 500], 0.25) == pytest.approx([1.25, 1.15, 0.925])
    assert linear(100, 7) == constant(100, 0.5) == 1.1 and constant(100, 0.49) == 1
    assert leverage(5000)(100, 1) == 1000


def test_equal_rows_give_equal_terms_and_steps_hit_the_times():
    stepped = MODEL.replace(leverage=TABLE | {"interpolation": "constant"})
    terms = equation_of(stepped).terms
    assert terms(0.1) == terms(0.4) != terms(0.6) and knots(stepped, 1) == [0.5]
    assert not equation_of(MODEL.replace(leverage=TABLE | {"values": [[1, 2, 3]] * 2})).varies


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        PAIRS,
        MATRIX.replace("time", ""),
        MATRIX.replace("time,", ""),
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX.replace(",", "\t").replace("0.5", "6M"),
        MATRIX.replace("time", "Days").replace("0.5", "182.5"),
        "Leverage surface,,,\nExported,2026-06-18,,\n,,,\n" + MATRIX + ",,,\n",
        "spot\\time,0,0.5\n120,0.9,0.95\n100,1,1.1\n80,1.3,1.2\n",
        ",0d,6M\n80,130%,120%\n100,100%,110%\n120,90%,95%\n",
        "Book 7\n" + PAIRS.replace("time,spot,leverage", "Expiry (years),Strike,L").replace("\n", ",x\n"),
        PAIRS.replace(",", ";").replace(".", ","),
    ],
)
def test_layouts_give_the_same_table(read, text):
    assert read(text) == read(text.replace("\n", "\r\n"), "utf-16") == leverage(TABLE)


def test_dates_need_a_valuation_date(read):
    text = MATRIX.replace("\n0,", "\n18/06/2026,").replace("0.5", "18/12/2026")
    assert read(text, valuation_date="2026-06-18", day_count="30/360") == leverage(TABLE)
    with pytest.raises(hh.InputError, match="line 2, column 1: the time is a date.*valuation_date"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATRIX.replace("1.1", "-1.1"), "line 3, column 3: the leverage must be at least 0"),
        (MATRIX.replace("1.1", ""), "line 3, column 3: the leverage is missing"),
        (MATRIX.replace(",0.95", ""), "line 3, column 4: the leverage is missing"),
        (MATRIX.replace("1.1", "nan"), "line 3, column 3: the leverage must be a finite"),
        (MATRIX.replace("100", ""), "line 1, column 3: the spot"),
        (MATRIX.replace("80", "-0.2"), "not its logarithm"),
        (MATRIX + "1,1,1,1,1\n", "line 4 has 5 cells"),
        (MATRIX.replace("0.5", "182"), "write days as 30d"),
        (MATRIX.replace("time", "spot").replace("\n0,", "\n0.1,"), "times from 80 to 120"),
        (MATRIX.partition("\n")[2].replace("0,", "0.1,", 1), "no header"),
        (PAIRS.replace("0,100,1\n", ""), "lacks the leverage at 0 years and spot 100"),
        (PAIRS + "0,100,2\n", "line 8 gives 0 years and spot 100 again"),
        ("", "holds no table"),
    ],
)
def test_a_files_fault_is_refused_with_its_place(read, text, message):
    with pytest.raises(hh.InputError, match=f"^leverage: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (TABLE | {"values": [[1, 1, 1], [1, np.inf, 1]]}, "leverage.values: row 2, entry 2 must be a finite"),
        (TABLE | {"values": [[1, 1, None], [1, 1, 1]]}, "row 1, entry 3 is missing"),
        (TABLE | {"values": [[1, 1, 1], [1, 1]]}, "row 2 has 2 entries for 3 spots"),
        (TABLE | {"spots": [80, 120, 100]}, "leverage.spots: must increase"),
        (TABLE | {"file": "a.csv"}, "both given"),
        ([1, 2], "leverage: must be a function"),
        (lambda spot, time: (spot - 90) / 10, "leverage: the function gives -.* at spot .* and time"),
        (lambda time: 1, "leverage: the function must take a spot and a time"),
    ],
)
def test_other_faults(given, message):
    with pytest.raises(hh.InputError, match=message):
        hh.price(MODEL.replace(leverage=given), hh.Option("put", 100, 1), 100, 0.04)


def test_a_jobs_file_is_found_beside_it_and_replaced_by_its_table(tmp_path):
    (tmp_path / "l.csv").write_text(MATRIX)
    (job := tmp_path / "job.toml").write_text('[model]\nleverage = "l.csv"\n[study.sweep]\nmodel.leverage = ["l.csv"]')
    tables = read_tables(job)
    assert tables["model"]["leverage"] == TABLE | {"interpolation": "linear"}
    assert tables["study"]["sweep"]["model"]["leverage"] == [str(tmp_path / "l.csv")]
    with pytest.raises(hh.InputError, match="^model.leverage: .*none.csv does not exist"):
        read_tables(job, ["model.leverage=none.csv"])
