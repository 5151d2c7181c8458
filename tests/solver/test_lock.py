"""Two runs on different nodes, on a file system whose flock holds within one node only."""

import os
from contextlib import ExitStack

import pytest
from checkpoint_support import AMERICAN, MODEL, at_each_step

import hpc_heston as hh
from hpc_heston.results import checkpoint_file
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.checkpoint import lock


@pytest.fixture
def move_to(monkeypatch):
    """Give this process the name of a node, on which nobody else holds a flock."""
    monkeypatch.setattr(lock.fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.05)
    return lambda node: monkeypatch.setattr(lock.socket, "gethostname", lambda: node)


@pytest.fixture
def no_renewals(monkeypatch):
    """As when the holder has died, or is deep in one long step."""
    monkeypatch.setattr(lock.Lock, "_renew", lambda *_: None)


def test_a_live_holder_on_another_node_is_respected(tmp_path, move_to, monkeypatch):
    monkeypatch.setattr(lock, "_MISSED_RENEWALS", 1000)
    move_to("node1")
    with lock.locked(tmp_path / "put", ALONE) as first:
        move_to("node2")
        with pytest.raises(hh.InputError, match="still going on node1"), lock.locked(tmp_path / "put", ALONE):
            pass
        first.check()
        assert os.listdir(tmp_path)
    assert not os.listdir(tmp_path)


def test_a_silent_holder_loses_the_lock_and_saves_no_more(tmp_path, move_to, no_renewals):
    def rival(march):
        if march.step == 4:
            move_to("node2")
            stack.enter_context(lock.locked(tmp_path / "put", ALONE))

    move_to("node1")
    with ExitStack() as stack:
        with at_each_step(rival), pytest.raises(hh.InputError, match="taken over by a run on node2"):
            hh.solve(MODEL, AMERICAN, hh.Grid(33, 17, 12), checkpoint=tmp_path / "put", checkpoint_seconds=1e-9)
        assert checkpoint_file.read(tmp_path / "put").header["step"] == 3
        assert len(os.listdir(tmp_path)) == 2
    assert os.listdir(tmp_path) == ["put"]


def test_a_requeued_job_does_not_wait_for_its_earlier_self(tmp_path, move_to, no_renewals, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    move_to("node1")
    with lock.locked(tmp_path / "put", ALONE) as first:
        move_to("node2")
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        monkeypatch.setattr(lock.time, "sleep", pytest.fail)
        with lock.locked(tmp_path / "put", ALONE):
            assert first.rival() == "node2"
