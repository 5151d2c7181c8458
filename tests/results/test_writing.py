"""A finished solve reaches the disk, by one route or another."""

import re
import shutil

import numpy as np
import pytest
from checkpoint_support import AMERICAN, MODEL, at_each_step
from post_support import made_up
from support import TESTS, python

import hpc_heston as hh
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.checkpoint.resumable import run_to_file
from hpc_heston.solver.job import Job

PUT = MODEL, AMERICAN, hh.Grid(33, 17, 12)


@pytest.mark.slow
def test_every_route_gives_the_same_file_and_checksums(tmp_path):
    made_up(lambda s, v, t: np.sin(s) + v + t, shape=(141, 75), snapshots=[0.1, 0.2]).save(tmp_path / "whole.h5")
    python(TESTS / "results/ranks_writing.py", ranks=4, cwd=tmp_path)


@pytest.mark.parametrize(
    ("mishap", "cause", "kept_in"),
    [
        (lambda path: shutil.rmtree(path.parent, ignore_errors=True), "the folder .*out does not exist", "."),
        (lambda path: path.write_text("someone else's"), "put.h5 exists", "out"),
    ],
)
def test_a_result_that_cannot_go_to_its_place_is_kept_elsewhere(tmp_path, monkeypatch, mishap, cause, kept_in):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "out" / "put.h5"
    path.parent.mkdir()
    with at_each_step(lambda march: mishap(path)), pytest.raises(hh.SolveError, match=cause) as raised:
        run_to_file(Job(*PUT, Output(), make_method({})), path, ALONE)
    (spare,) = (tmp_path / kept_in).glob("put.rescued-*.h5")
    assert re.search(f"the result is in {spare} instead", str(raised.value))
    np.testing.assert_array_equal(hh.load(spare).read(), hh.solve(*PUT).read())


@pytest.mark.slow
def test_an_open_that_fails_on_one_rank_does_not_hang_the_others(tmp_path):
    script = """
from hpc_heston.runtime.team import world
team = world()
import pathlib, h5py
from hpc_heston.results import field_writer
field_writer._STRAGGLER_SECONDS = 0.5
if not h5py.get_config().mpi:
    raise SystemExit("MPI-IO could not open anything, since this h5py has none")
if team.rank == 1:
    h5py.File = lambda *_, **__: open("absent")
field_writer.rehearse(pathlib.Path("put.h5"), team)
"""
    done = python("-c", script, ranks=2, cwd=tmp_path, check=False, timeout=100)
    assert done.returncode == 1 and "MPI-IO could not open" in done.stderr


@pytest.mark.slow
def test_an_open_that_no_rank_comes_out_of_ends_the_job(tmp_path):
    """As Open MPI's does if a rank runs out of memory inside it."""
    script = """
from hpc_heston.runtime import freezes
freezes.watch()
from hpc_heston.runtime.team import world
team = world()
import h5py, signal
from hpc_heston.results import field_writer
h5py.File = lambda *_, **__: signal.pause()
field_writer._open_together("put.h5", "put.h5.partial", team)
"""
    done = python("-c", script, ranks=2, cwd=tmp_path, env={"HPC_HESTON_FREEZE_SECONDS": "1"}, check=False, timeout=100)
    assert done.returncode != 0 and done.stderr.count("error: MPI-IO has not opened a file within 10 s") == 1
