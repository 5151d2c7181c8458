"""The viewing commands, `example` and `doctor`, with and without MPI."""

import csv
import json
import re

import numpy as np
import pytest
from post_support import FIXTURE, command
from support import ROOT, TESTS, book, cli, python

import hpc_heston as hh
from hpc_heston.cli.example import examples
from hpc_heston.cluster import selfcheck, trial
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.solver.job import Job
from hpc_heston.studies.cases import design

SCRIPT = TESTS / "post/ranks_post.py"


def printed_once(done):
    for words in "name = implicit", "relative_l2", "\n[option]", "reads back exactly", "name = adi":
        assert done.stdout.count(words) == 1
    assert done.stderr.count("wrote result-v1-surface.png") == done.stderr.count("wrote result-v1.csv") == 1


@pytest.mark.slow
def test_everything_works_without_mpi_and_petsc(tmp_path):
    done = python(SCRIPT, "hidden", cwd=tmp_path)
    printed_once(done)
    assert re.search("PETSc and MPI +missing .*mpi extra", done.stdout)
    coarse, fine, gap = map(float, re.findall(r" l2 (\S+)  max", done.stdout))
    assert fine < coarse / 3 and coarse - fine <= 1.01 * gap <= 1.02 * (coarse + fine)
    made = "result-v1-surface.png result-v1.csv put.h5 put-boundary.pdf difference.png delta.svg delta.csv"
    assert {path.name for path in tmp_path.iterdir()} == set(made.split())


@pytest.mark.slow
def test_two_ranks_speak_once_and_share_a_solution(tmp_path):
    done = python(SCRIPT, "ranks", cwd=tmp_path, ranks=2)
    printed_once(done)
    assert re.search("ranks +ok +2 on 1 host", done.stdout) and re.search("solve by implicit +ok", done.stdout)
    hh.export(tmp_path / "put.h5", tmp_path / "whole.csv", quantity=["price", "gamma"], stride=4)
    spread, whole = (np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1) for name in ("spread", "whole"))
    assert spread == pytest.approx(whole, abs=1e-9)


@pytest.mark.slow
def test_a_truncated_file_gets_one_line_and_exit_code_2(tmp_path):
    (tmp_path / "cut.h5").write_bytes(FIXTURE.read_bytes()[:9000])
    done = cli("show", "cut.h5", cwd=tmp_path, check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch("error: file: cut.h5 is cut off or damaged .*\n", done.stderr)


def test_help_loads_nothing_heavy():
    imports = ", ".join(f"hpc_heston.cli.{name}" for name in ("show", "plot", "diff", "export", "example", "doctor"))
    assert (
        python("-c", f"import sys, {imports}; print({{'numpy', 'matplotlib'}} & set(sys.modules))").stdout == "set()\n"
    )


@pytest.mark.slow
def test_a_study_file_is_shown_plotted_and_exported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command("study", examples()["convergence"], "--set", "study.levels=2", "--format", "csv", "-o", "s.h5")
    errors = capsys.readouterr().out
    command("show", "s.h5", "--format", "csv")
    assert capsys.readouterr().out == errors
    command("export", "s.h5")
    assert (tmp_path / "s.csv").read_text() == errors
    command("plot", "s.h5")
    assert (tmp_path / "s-convergence.png").exists()
    with pytest.raises(hh.InputError, match="--time: does not apply to a study"):
        command("plot", "s.h5", "--time", 1)


def test_every_job_is_an_example_that_parses(tmp_path, capsys):
    assert {path.resolve() for path in examples().values()} == set((ROOT / "jobs").rglob("*.*"))
    for name in examples().keys() - {"book", "quotes"}:
        command("example", name)
        (tmp_path / "job.toml").write_text(capsys.readouterr().out, "utf-8")
        tables = read_tables(tmp_path / "job.toml")
        assert (design(tables, tmp_path).cases[0].job if "study" in tables else Job.from_tables(tables)).option.maturity
    with pytest.raises(hh.InputError, match="(?s)not an example.*american_put.*convergence"):
        command("example", "../setup")


def test_the_example_quotes_are_the_dax_quotes_with_their_credit(capsys):
    command("example", "quotes.csv")
    lines = capsys.readouterr().out.splitlines()
    assert "Sepp (2003)" in lines[1]
    for given, true in zip(csv.DictReader(lines[2:]), book("dax"), strict=True):
        given["maturity"] = int(given["maturity"].removesuffix("W")) * 7 / 365
        assert [float(given[name]) for name in true] == pytest.approx(list(map(float, true.values())), abs=5e-7)


def wrong_prices(monkeypatch):
    true = hh.closed_form
    monkeypatch.setattr(trial, "closed_form", lambda *given: true(*given) + 1e-4)


def wrong_file(monkeypatch):
    true = hh.load
    monkeypatch.setattr(trial, "load", lambda path: true(FIXTURE))


def broken_petsc(monkeypatch):
    monkeypatch.setattr(selfcheck, "has_petsc", lambda: True)
    monkeypatch.setattr(selfcheck, "petsc", lambda: __import__("petsc4py_without_its_library"))


@pytest.mark.parametrize(
    ("fault", "item"), [(wrong_prices, "solve by adi"), (wrong_file, "write and read"), (broken_petsc, "PETSc and MPI")]
)
def test_doctor_finds_a_fault(tmp_path, monkeypatch, capsys, fault, item):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(selfcheck, "has_petsc", lambda: False)
    fault(monkeypatch)
    with pytest.raises(hh.SolveError, match=item):
        command("doctor", "--format", "json")
    assert [row["item"] for row in json.loads(capsys.readouterr().out) if row["status"] == "FAILED"] == [item]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("library", ["numba", "h5py"])
def test_doctor_names_a_library_that_does_not_load(tmp_path, library):
    script = f"""
import runpy, sys
sys.modules.update({library}=None, petsc4py=None)
runpy.run_module("hpc_heston", run_name="__main__")
"""
    done = python("-c", script, "doctor", cwd=tmp_path, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert f"{library} does not load" in done.stdout
