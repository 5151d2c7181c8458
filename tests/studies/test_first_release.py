"""A study that release 0.1.0 began or finished goes on."""

import json
import shutil

import pytest
from post_support import command
from support import RELEASED

import hpc_heston as hh
from hpc_heston import __version__
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.studies.cases import design


@pytest.fixture
def then(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASED / "study.cases", "study.cases")
    for name in ("study.toml", "study.h5"):
        shutil.copy(RELEASED / name, name)
    return hh.Study("study.h5")


def column(study, name):
    return [row[name] for row in study.rows]


@pytest.mark.slow
def test_its_finished_cases_are_listed_and_collected(then, capsys):
    command("study", "study.toml", "--list", "--format", "json")
    assert [row["status"] for row in json.loads(capsys.readouterr().out)] == ["ok"] * 6
    command("study", "study.toml", "--collect")
    now = hh.Study("study.h5")
    assert "solved by hpc_heston 0.1.0" in capsys.readouterr().out
    assert column(now, "file") == column(then, "file") and set(column(now, "version")) == {"0.1.0"}
    assert column(now, "l2_error")[:3] == pytest.approx(column(then, "l2_error")[:3], rel=1e-6)
    assert then.plot()._suptitle.get_text() == "European put and American put, strike 100, maturity 0.5"


def test_it_is_finished_by_its_own_exercise_rule_with_a_warning(then, tmp_path):
    (tmp_path / then.rows[-1]["file"]).unlink()
    for case in ("4", "5"):
        command("study", "study.toml", "--case", case)
    assert len(list(tmp_path.glob("study.cases/*"))) == 6
    with pytest.warns(hh.HestonWarning, match=f"american, two versions .* level 1 by 0.1.0, level 2 by {__version__}"):
        command("study", "study.toml", "--set", "study.reference=finer", "--force")
    assert hh.Study("study.h5").solution(-1).info["job"]["method"]["early_exercise"] == "splitting"


@pytest.mark.slow
def test_without_its_cases_it_is_solved_anew_over_its_own_file(then):
    shutil.rmtree("study.cases")
    with pytest.raises(hh.InputError, match="exists"):
        command("study", "study.toml", "--set", "study.levels=2")
    now = hh.study("study.toml", progress=False)
    assert set(column(now, "version")) == {__version__}
    assert now.solution(-1).info["job"]["method"]["early_exercise"] == "brennan-schwartz"


def test_a_case_goes_on_from_its_checkpoint(tmp_path):
    tables, output = (
        read_tables(RELEASED / "put.toml") | {"study": {"levels": 1, "reference": "none"}},
        tmp_path / "s.h5",
    )
    case = design(tables).as_first_released().cases[0].file(output)
    case.parent.mkdir()
    shutil.copy(RELEASED / "put.h5.checkpoint", f"{case}.checkpoint")
    assert hh.study(tables, output, progress=False).solution(0).info["resumed_at_step"] == 25
