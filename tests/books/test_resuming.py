"""A long book loses no work."""

import os
import signal
import threading
import time

import pytest
from click.testing import CliRunner
from support import cli, python

import hpc_heston as hh
from hpc_heston.books import valuation
from hpc_heston.cli.price import command

FLAGS = "--type P --spot 10 --strike 10 --v0 0.0625 --maturity 0.5 --theta 0.16 --sigma 0.9 --rho 0.1 --tol 1e-3"
BOOK = "kappa\n0.5\n0.25\n0.75\n1\n0.1\n"


def invoke(*arguments):
    return CliRunner().invoke(command, ["book.csv", *FLAGS.split(), *arguments])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.csv").write_text(BOOK)
    return tmp_path


@pytest.fixture
def solves(monkeypatch):
    """The kappas that were priced. While the list holds "hang", the kappa 0.75 sends a signal and never ends."""
    seen = []

    def price(model, option, *arguments, real=hh.price, **settings):
        if model.kappa == 0.75 and "hang" in seen:
            os.kill(os.getpid(), signal.SIGUSR1)
            while True:
                time.sleep(0.01)
        seen.append(model.kappa)
        return real(model, option, *arguments, **settings)

    monkeypatch.setattr(valuation, "price", price)
    return seen


def stop_after_two_rows(solves):
    solves[:] = ["hang"]
    threads = threading.active_count()
    done = invoke("-o", "out.csv")
    assert done.exception.exit_code == 75 and "on SIGUSR1, with 2 of 5 rows" in str(done.exception)
    assert threading.active_count() == threads and not os.path.exists("out.csv")
    solves.clear()


def test_a_signal_ends_the_solve_in_hand_and_the_same_command_does_only_the_rest(folder, solves):
    whole = invoke("--format", "csv").stdout
    stop_after_two_rows(solves)
    done = invoke("-o", "out.csv")
    assert "resuming from out.csv.checkpoint with 2 of 5" in done.stderr and solves == [0.75, 1, 0.1]
    assert (folder / "out.csv").read_text() == whole and done.stdout == ""
    assert sorted(os.listdir()) == ["book.csv", "out.csv"]
    assert "--force" in str(invoke("-o", "out.csv").exception) and invoke("-o", "out.csv", "--force").exit_code == 0


@pytest.mark.parametrize(
    ("flags", "book", "again"),
    [
        ("--rate 0.05", BOOK, 5),
        ("--tol 2e-3", BOOK, 5),
        ("--implied-vol", BOOK, 5),
        ("", BOOK.replace("0.25", "0.3"), 4),
    ],
    ids=range(4),
)
def test_a_changed_book_or_flag_is_noticed(folder, solves, flags, book, again):
    stop_after_two_rows(solves)
    (folder / "book.csv").write_text(book)
    assert "has changed" in invoke("-o", "out.csv", *flags.split()).stderr and len(solves) == again
    assert (folder / "out.csv").read_text() == invoke("--format", "csv", *flags.split()).stdout


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:-40] + b"7" + data[-40:]])
def test_a_damaged_line_is_priced_again(folder, solves, damage):
    stop_after_two_rows(solves)
    kept = folder / "out.csv.checkpoint"
    kept.write_bytes(damage(kept.read_bytes()))
    stop_after_two_rows(solves)
    assert invoke("-o", "out.csv").exit_code == 0 and solves == [0.75, 1, 0.1]


def test_nothing_of_the_users_is_overwritten(folder):
    (folder / "out.csv.checkpoint").write_text("mine")
    assert "not a book's checkpoint" in str(invoke("-o", "out.csv").exception)
    assert "the book itself" in str(invoke("-o", "./book.csv", "--force").exception)
    assert ((folder / "out.csv.checkpoint").read_text(), (folder / "book.csv").read_text()) == ("mine", BOOK)


def test_a_time_limit_and_a_deadline_from_the_environment(monkeypatch):
    done = invoke("--time-limit", "0.000001s", "--format", "csv")
    assert done.exception.exit_code == 75 and "time limit" in str(done.exception)
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1")
    assert invoke("-o", "out.csv").exception.exit_code == 75


ENDED = """
import os, pathlib, sys, time
from hpc_heston.books import valuation
from hpc_heston.cli import main
from hpc_heston.runtime.team import world

number, kept, real = int(sys.argv.pop(1)), pathlib.Path("out.csv.checkpoint"), valuation.price
team, calls = world(), []

def price(*arguments, **settings):
    # Each rank prices one row and hangs in its next. The last rank alone is signalled, once those rows are kept.
    calls.append(None)
    while len(calls) > 1:
        if team.rank == team.size - 1 and kept.exists() and kept.read_bytes().count(b"\\n") > team.size:
            os.kill(os.getpid(), number)
        time.sleep(0.05)
    return real(*arguments, **settings)

valuation.price = price
main()
"""


@pytest.mark.slow
def test_a_run_that_is_killed_or_stopped_goes_on_with_other_ranks(folder):
    (folder / "book.csv").write_text(BOOK + "".join(f"1.{tenth}\n" for tenth in range(1, 4)))
    arguments = ("price", "book.csv", *FLAGS.split(), "-o", "out.csv")
    stopped = python("-c", ENDED, int(signal.SIGUSR1), *arguments, ranks=2, check=False)
    assert stopped.returncode == 75 and stopped.stderr.count("stopped: on SIGUSR1, with 2 of 8 rows") == 1
    killed = python("-c", ENDED, int(signal.SIGKILL), *arguments, check=False)
    assert killed.returncode == -signal.SIGKILL and "with 2 of 8" in killed.stderr
    assert cli(*arguments, ranks=2).stderr.count("resuming from out.csv.checkpoint with 3 of 8") == 1
    assert (folder / "out.csv").read_text() == invoke("--format", "csv").stdout
