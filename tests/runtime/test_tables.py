"""Tables on stdout."""

import csv
import io
import json
import math
import subprocess
import sys

import numpy as np
import pytest
from support import ENVIRONMENT, python

from hpc_heston.runtime.tables import FORMATS, print_table

PRINT = "from hpc_heston.runtime.tables import print_table; print_table"


@pytest.fixture
def printed(capsys):
    def run(columns, rows, format):
        print_table(columns, iter(rows), format)
        return capsys.readouterr().out

    return run


def test_a_table_lines_up_text_and_decimal_points(printed):
    rows = [["東京", 1234.5, np.int64(3)], ["b", np.float64(-1 / 3), None], ["c", math.nan, 12]]
    assert printed(["id", "price", "n"], rows, "table").splitlines() == [
        "id             price   n",
        "東京  1234.5           3",
        "b       -0.333333333   -",
        "c        -            12",
    ]


def test_a_long_cell_is_neither_cut_nor_padded_into_other_lines(printed):
    lines = printed(["id", "n"], [["x" * 5000, 1], ["y", 2]], "table").splitlines()
    assert lines[1:] == ["x" * 5000 + "  1", "y   2"]


def test_csv_floats_round_trip(printed):
    values = [0.1 + 0.2, np.float64(-1 / 3), 5e-324, -1e300]
    _, row = csv.reader(io.StringIO(printed(list("abcdef"), [[*values, None, np.nan]], "csv")))
    assert [float(cell) for cell in row[:4]] == values
    assert row[4:] == ["", ""]


def test_csv_text_is_never_a_formula_and_numbers_stay_numbers(printed):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "-1e", "\uff1d1", '"=1']
    harmless = ["-0.5", "+3", "-1e-05", "-5%", "-.5", "a=b", 'two\nlines, "quoted"']
    split = {"a;=1": "a;'=1", "\t=1": "\t'=1", "a\n@b": "a\n'@b", "\r=1": "\\r=1"}
    header, *rows = csv.reader(io.StringIO(printed(["=x"], [[text] for text in [*formulas, *harmless, *split]], "csv")))
    assert header == ["'=x"]
    assert [row[0] for row in rows] == ["'" + text for text in formulas] + harmless + list(split.values())


def test_json_is_strict(printed):
    text = printed(list("abcdef"), [[np.nan, -np.inf, None, np.float32(0.5), np.bool_(True), "=é\x1b"]], "json")
    assert json.loads(text) == [{"a": None, "b": None, "c": None, "d": 0.5, "e": True, "f": "=é\x1b"}]


def test_no_rows(printed):
    assert [printed(["a", "b"], [], format) for format in FORMATS] == ["a  b\n", "a,b\n", "[\n]\n"]


@pytest.mark.parametrize("format", FORMATS)
def test_control_characters_never_reach_the_terminal(printed, format):
    text = "\x1b[2J\x07\x08\r\x7f\x9b\u202e"
    assert printed([text], [[text]], format).replace("\n", "").isprintable()


def test_an_ascii_stdout_gets_escapes():
    done = python("-c", PRINT + r"(['id'], [['Z\xfcrich']], 'csv')", env={"PYTHONIOENCODING": "ascii"})
    assert done.stdout == "id\nZ\\xfcrich\n"


def test_a_closed_pipe_is_quiet_and_a_full_disk_is_a_failure():
    command = [sys.executable, "-c", PRINT + "(['n'], ([n] for n in range(10**5)), 'csv')"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=ENVIRONMENT) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 0)
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=ENVIRONMENT, text=True, timeout=60)
    assert done.stderr.splitlines()[-1].endswith("SolveError: the table could not be written: No space left on device")
