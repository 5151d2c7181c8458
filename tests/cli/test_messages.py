"""What users are told is true: of a result that exists, of the time left, and of a study with gaps."""

import math
import os
from xml.etree import ElementTree

import h5py
import pytest
from post_support import command, made_up
from slurm_support import JOB
from support import python

import hpc_heston as hh
from hpc_heston.runtime import progress
from hpc_heston.studies import runner
from hpc_heston.studies.case_folder import note_failure

STUDY = "study", "put.toml", "--set", "study.levels=[[17, 9, 4], [33, 17, 8], [65, 33, 16]]"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "put.toml").write_text(JOB)


def damage(path):
    with h5py.File(path, "r+") as file:
        file["value"][-1, -1] += 1e-9


def test_the_same_job_again_prints_its_result_and_any_other_is_refused(capsys, monkeypatch):
    command("run", "~/put.toml", "--output=~/put.h5")
    first, written = capsys.readouterr(), os.stat("put.h5").st_mtime_ns
    command("run", "put.toml", "--set", "output.checkpoint_seconds=5")
    again = capsys.readouterr()
    assert again.out == first.out and "already holds the result" in again.err
    for change in ("model.rho=-0.5", "grid.time_steps=65", "output.greeks=true", "method.order=2"):
        with pytest.raises(hh.InputError, match="exists.*--force"):
            command("run", "put.toml", "--set", change)
    with monkeypatch.context() as later, pytest.raises(hh.InputError, match="exists.*--force"):
        later.setattr("hpc_heston.solver.checkpoint.finished.__version__", "99")
        command("run", "put.toml")
    assert os.stat("put.h5").st_mtime_ns == written
    damage("put.h5")
    with pytest.raises(hh.InputError, match="damaged.*--force"):
        command("run", "put.toml")
    command("run", "put.toml", "--force")
    assert "wrote put.h5" in capsys.readouterr().err


def test_the_time_left_leaves_out_compiling(monkeypatch, capsys):
    clock = iter([0, *range(30, 200)])  # the first step takes half a minute, and each other a second
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.Progress(100, "steps") as bar:
        for done in range(1, 101):
            bar.update(done)
    assert capsys.readouterr().err.startswith("5/100 steps (5%), elapsed 0:00:34, ETA 0:01:35\n")


def test_a_study_solves_a_damaged_case_again(capsys):
    command(*STUDY)
    before = hh.Study("put.h5").rows[1]
    damage(before["file"])
    command(*STUDY)
    assert "2 of 3 cases were finished already" in capsys.readouterr().err
    assert hh.Study("put.h5").rows[1]["l2_error"] == before["l2_error"]


def test_a_note_of_failure_does_not_outlive_success(tmp_path, monkeypatch):
    attempt, solve = runner._attempt, runner.run_to_file

    def beside_a_refused_run(case, output, *rest):
        def noting(*arguments, **keywords):
            note_failure(case, output, "in use")
            solve(*arguments, **keywords)

        monkeypatch.setattr(runner, "run_to_file", noting)
        return attempt(case, output, *rest)

    monkeypatch.setattr(runner, "_attempt", beside_a_refused_run)
    command(*STUDY)
    assert {path.suffix for path in (tmp_path / "put.cases").iterdir()} == {".h5"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpc_heston.HestonWarning")
def test_a_convergence_plot_names_a_missing_level():
    for case in (0, 2):
        command(*STUDY, "--case", case)
    with pytest.raises(hh.SolveError, match="1 of 3 levels"):
        command(*STUDY, "--collect")
    _title, note = hh.Study("put.h5").plot().texts
    assert note.get_text() == "Missing, for want of a result: level 1"


@pytest.mark.parametrize("name", ["Düring.xdmf", "価格.xdmf", "a\xa0b.xdmf", os.fsdecode(b"\xe9.xdmf")], ids=range(4))
def test_xdmf_refers_to_its_numbers_in_ascii(tmp_path, name):
    hh.export(made_up(lambda s, v, t: s + v), name)
    assert (tmp_path / name).read_bytes().isascii()
    heavy, dataset = ElementTree.parse(name).find(".//Attribute/DataItem").text.split(":")
    with h5py.File(heavy) as file:
        assert file[dataset].shape == (1, 41, 81)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 2])
def test_running_out_of_memory_is_one_message(ranks):
    script = """
import sys
from hpc_heston.cli import main
from hpc_heston.solver.timeloop import March
from hpc_heston.runtime.team import world
March.check = lambda march: world().allgather(None) if world().rank else bytearray(2**60)
sys.argv[1:] = ["run", "put.toml"]
main()
"""
    done = python("-c", script, ranks=ranks, check=False, timeout=100)
    assert done.returncode == 1 and done.stderr.count("error: out of memory") == 1 and "Traceback" not in done.stderr


@pytest.mark.filterwarnings("ignore::hpc_heston.HestonWarning")
def test_errors_that_fall_across_a_gap_show_no_negative_order():
    # The second level that is finished gains nothing in time, where most of the error is.
    levels = "study.levels=[[17, 9, 2], [33, 17, 2], [65, 33, 3], [129, 65, 64], [257, 129, 64]]"
    study = "study", "put.toml", "--set", levels, "--set", "study.reference=finest"
    for case in (0, 2, 3):
        command(*study, "--case", case)
    with pytest.raises(hh.SolveError, match="2 of 5 levels"):
        command(*study, "--collect")
    coarse, _, fine, *_ = hh.Study("put.h5").rows
    assert 1 < coarse["l2_error"] / fine["l2_error"] < 3 and math.isnan(fine["l2_order"])
    assert "l2_error falls too slowly" in fine["remark"] and "level 3 stands in" in fine["remark"]


def test_a_table_or_a_plot_of_too_many_points_is_refused_at_once():
    many = ",".join(["1"] * 20_000)
    made_up(lambda s, v, t: s + v).save("put.h5")
    for words in (("show",), ("diff", "put.h5"), ("plot", "--kind=slices")):
        with pytest.raises(hh.InputError, match="^--spot: 20,000 .* more than the limit"):
            command(*words, "put.h5", "--spot", many, "--v0", many)
    flags = [f"--{name}=1" for name in ("spot", "v0", "strike") for _ in range(300)]
    with pytest.raises(hh.InputError, match="27,000,000 combinations, past the limit of 100,000"):
        command("price", "--model-file=put.toml", "--type=put", "--maturity=1", *flags)
