"""The `price` command, as users run it."""

import csv
import io
import json

import numpy as np
import pytest
from click.testing import CliRunner
from support import DATA, book, case, cli, python

import hpc_heston as hh
from hpc_heston.analytic import closed_form_quote
from hpc_heston.books import valuation
from hpc_heston.books.columns import RESULTS
from hpc_heston.cli.price import command

FLAGS = "--type P --strike 10 --maturity 0.25 --rate 10% --v0 0.0625 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1"
MODEL, PUT = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 10, 0.25)
BOOK = """\
id,spot,strike,maturity,exercise,price
=1+1,9,10,0.25,,1.5
b,abc,10,0.25,,
c,10,11,0.25,,
d,10,10,0.25,american,
e,10,10,0.5,,
f,9,10,0,,
g,10,10,1,,
"""
REST = [*FLAGS.replace("--strike 10 --maturity 0.25", "").split(), "--tol", "1e-4", "--format", "csv"]


def invoke(*arguments):
    """In this process, which saves the start-up. An expected failure is left in `exception`."""
    return CliRunner().invoke(command, [str(argument) for argument in arguments])


def rows_of(done):
    return [row for row in csv.DictReader(io.StringIO(done.stdout)) if row.get("status")]


def numbers(rows):
    return np.array([[float(row[name] or "nan") for name in RESULTS[:-1]] for row in rows])


@pytest.fixture
def path(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    return tmp_path / "book.csv"


def test_flags_give_prices_greeks_and_implied_volatilities():
    done = invoke(*FLAGS.split(), "--spot", 9, "--spot", 11, "--tol", 1e-6, "--implied-vol", "--format", "json")
    for row, spot in zip(json.loads(done.stdout), (9, 11), strict=True):
        truth = closed_form_quote(MODEL, PUT, spot, 0.0625)
        assert (row["spot"], row["rate"], row["status"]) == (spot, 0.1, "ok")
        assert abs(row["price"] - truth.price) <= row["error"] <= 1e-5
        assert [row[name] for name in RESULTS[2:6]] == pytest.approx(
            [getattr(truth, n) for n in RESULTS[2:6]], abs=1e-3
        )
        flat = hh.closed_form(hh.Heston(0, 0, 0, 0, 0.1), PUT, spot, row["implied_vol"] ** 2)
        assert flat == pytest.approx(row["price"], abs=1e-10) and 0 < row["implied_vol_error"] < 1e-4


@pytest.mark.parametrize(
    ("extra", "field"),
    [
        ("", "--spot"),
        ("--spot -1", "--spot"),
        ("--spot 9 --rho 2", "--rho"),
        ("--spot 9 --tol nan", "--tol"),
        ("--spot 9 --tol 0", "--tol"),
        ("--spot 9 --max-work many", "--max-work"),
        ("--spot 9 --exercise bermudan", "--exercise-times"),
        ("absent.csv", "book"),
    ],
)
def test_bad_flags_are_named_and_print_no_table(extra, field):
    done = invoke(*FLAGS.split(), *extra.split())
    assert (done.exception.field, done.stdout) == (field, "")


def test_a_tolerance_that_the_pricer_refuses_is_not_blamed_on_the_rows():
    done = invoke(DATA / "european.csv", "--tol", 5)
    assert (done.exception.field, done.stdout) == ("--tol", "")


def test_the_contract_columns_reach_the_solver():
    rows = rows_of(invoke(DATA / "contracts.csv", "--tol", 1e-4, "--format", "csv"))
    for row, given in zip(rows, book("contracts"), strict=True):
        assert {name: row[name] for name in given} == given and row["status"] == "ok"
        assert abs(float(row["price"]) - float(row["reference"])) <= float(row["error"]) + float(row["reference_error"])


@pytest.mark.slow
def test_a_bad_row_is_reported_and_the_rest_is_priced_alike_on_any_ranks(path):
    alone, shared = (cli("price", path, *REST, ranks=ranks, check=False) for ranks in (None, 3))
    for done in (alone, shared):
        assert done.returncode == 2 and "Traceback" not in done.stderr
        assert done.stderr.count("line 3, column spot: must be a number") == done.stderr.count("1 of 7 rows") == 1
    assert shared.stdout == alone.stdout
    rows = rows_of(alone)
    assert [row["id"] for row in rows] == ["'=1+1", *"bcdefg"] and rows[0]["input_price"] == "1.5"
    assert [row["status"].split(":")[0] for row in rows] == ["ok", "bad-input"] + ["ok"] * 5
    for row in (rows[index] for index in (0, 2, 4, 5, 6)):
        truth = hh.closed_form(*case({**row, "dividend_yield": 0}))
        assert abs(float(row["price"]) - truth) <= float(row["error"]) + 1e-12 < 1.1e-3
    assert float(rows[3]["price"]) == pytest.approx(0.520034, abs=1e-3)

    path.write_text(alone.stdout)
    assert rows_of(invoke(path, "--tol", 1e-4, "--format", "csv")) == rows


@pytest.mark.slow
def test_ranks_to_spare_work_together_on_one_price(path):
    path.write_text("spot,strike,maturity\n9,10,0.25\n10,10,0.5\n")
    alone, shared = rows_of(invoke(path, *REST)), rows_of(cli("price", path, *REST, ranks=3))
    np.testing.assert_allclose(numbers(shared), numbers(alone), rtol=0, atol=1e-9)


def test_a_tolerance_out_of_reach_gives_the_best_price_and_one_warning():
    with pytest.warns(hh.HestonWarning, match="2 of 2 prices did not reach") as caught:
        done = invoke(*FLAGS.split(), "--spot", 9, "--spot", 10, "--tol", 1e-9, "--max-work", 1e6, "--format", "csv")
    assert done.exit_code == 0 and len(caught) == 1
    for row in rows_of(done):
        assert row["status"] == "tolerance-not-met"
        assert abs(float(row["price"]) - hh.closed_form(MODEL, PUT, float(row["spot"]), 0.0625)) <= float(row["error"])


@pytest.mark.parametrize("fault", [hh.SolveError("diverged"), MemoryError(), KeyboardInterrupt()])
def test_a_solve_that_fails_loses_no_other_row(path, monkeypatch, fault):
    def price(model, option, spot, *arguments, real=hh.price, **settings):
        if 11 in spot:
            raise fault
        return real(model, option, spot, *arguments, **settings)

    monkeypatch.setattr(valuation, "price", price)
    path.write_text("spot,strike,maturity\n10,10,2\n11,10,0.25\n9,10,0.25\n")
    done = invoke(path, *REST)
    expected = ["ok", "interrupted", "interrupted"] if isinstance(fault, KeyboardInterrupt) else ["ok", "failed", "ok"]
    assert [row["status"].split(":")[0] for row in rows_of(done)] == expected and done.exit_code == 1


FARM = """
import pathlib, sys, time
from hpc_heston.runtime.task_queue import distribute
from hpc_heston.runtime.team import world

team, folder = world(), pathlib.Path(sys.argv[1])
for slow in range(3):
    def work(task, crew):
        # One rank is held in its first task until the others have done all the rest.
        (folder / f"{slow}-{task}").touch()
        while team.rank == slow and len(list(folder.glob(f"{slow}-*"))) < 12:
            time.sleep(0.01)
        return task, team.rank

    results = {}
    distribute(team, range(12) if team.rank == 0 else [], work, results.__setitem__)
    if team.rank == 0:
        assert [results[index][0] for index in range(12)] == list(range(12))
        print([rank for _, rank in results.values()].count(slow))
for count in range(3):
    distribute(team, range(count), lambda task, crew: len(crew.allgather(task)), lambda index, size: print(size))
"""


def test_a_busy_rank_holds_up_no_other_and_spare_ranks_join_in(tmp_path):
    assert python("-c", FARM, tmp_path, ranks=3, timeout=120).stdout.split() == ["1", "1", "1", "3", "2", "1"]
