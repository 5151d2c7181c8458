"""Whatever a program could use of release 0.1.0 is still there. New things may be added, after the old."""

import json
import shutil
import tomllib

import pytest
from post_support import command
from support import RELEASED
from surface import surface

from hpc_heston.cli.example import examples
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import checked_plan
from hpc_heston.studies.cases import design

THEN, NOW = json.loads((RELEASED / "interface.json").read_text()), surface()
# A more accurate rule for the same prices. A checkpoint keeps the rule that it began with.
NEW_DEFAULTS = {("method adi", "early_exercise"): "'brennan-schwartz'"}
JOBS = json.loads((RELEASED / "jobs.json").read_text())


def test_names_and_errors():
    assert set(THEN["names"]) <= set(NOW["names"])
    for name, (bases, exit_code) in THEN["errors"].items():
        assert set(bases) <= set(NOW["errors"][name][0]) and NOW["errors"][name][1] == exit_code
    assert NOW["positional"].items() >= THEN["positional"].items()
    assert NOW["quote"][: len(THEN["quote"])] == THEN["quote"]


@pytest.mark.parametrize("name", THEN["calls"])
def test_arguments_keep_their_names_places_and_defaults(name):
    then, now = THEN["calls"][name], NOW["calls"][name]
    assert [argument for argument in now if argument in then] == then
    for _, kind, default in (argument for argument in now if argument not in then):
        assert kind == "KEYWORD_ONLY" and default != "required"


@pytest.mark.parametrize("table", THEN["keys"])
def test_keys_keep_their_defaults_and_keywords(table):
    then, now = THEN["keys"][table], NOW["keys"][table]
    for key in then:
        assert set(then[key]["words"]) <= set(now[key]["words"]), key
        assert now[key]["default"] == NEW_DEFAULTS.get((table, key), then[key]["default"]), key
    assert all(now[key]["default"] != "required" for key in now.keys() - then.keys())


@pytest.mark.parametrize("name", THEN["flags"])
def test_flags(name):
    for spelling, then in THEN["flags"][name].items():
        now = NOW["flags"][name][spelling]
        assert now["switch"] == then["switch"] and now["repeats"] >= then["repeats"], spelling
        assert set(then["words"]) <= set(now["words"]), spelling


@pytest.mark.slow
@pytest.mark.parametrize("line", THEN["columns"])
def test_output_columns_keep_their_places(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "copy"))
    words = line.split()
    command(*words, "--format", "csv")
    printed = capsys.readouterr().out
    if words[0] == "export":
        printed = (tmp_path / "copy" / words[-1]).read_text()
    then = THEN["columns"][line].split(",")
    assert printed.splitlines()[0].split(",")[: len(then)] == then


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpc_heston.HestonWarning")
@pytest.mark.parametrize("name", JOBS)
def test_shipped_jobs_are_still_shipped_and_their_copies_accepted(name):
    assert name in examples()
    tables = tomllib.loads(JOBS[name])
    job = design(tables).cases[0].job if "study" in tables else Job.from_tables(tables)
    assert checked_plan(job).schedule.sizes.size > 0
