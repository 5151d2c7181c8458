"""A frozen rank ends the job, and a slow or paused one does not."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from checkpoint_support import wait_for
from process_support import family, is_dead, send
from support import ENVIRONMENT, launcher

import hpc_heston as hh
from hpc_heston.runtime import freezes, watchdog

pytestmark = pytest.mark.slow
# The ranks start as the command line starts them, and wait for each other twice.
PROGRAM = """
import ctypes, os, pathlib, signal, sys, time
from hpc_heston.runtime import freezes
from hpc_heston.runtime.team import launch, world
rank = launch().rank
{before}
freezes.watch()
{starting}
team = world()
pathlib.Path(f"pid{{rank}}").write_text(str(os.getpid()))
team.allgather(None)
{between}
team.allgather(None)
"""
FREEZE = "if rank == 1: os.kill(os.getpid(), signal.SIGSTOP)"


@contextmanager
def job(folder, before="", starting="", between=""):
    command = [*launcher(2), sys.executable, "-c", PROGRAM.format(before=before, starting=starting, between=between)]
    env = ENVIRONMENT | {freezes.PATIENCE: "1.5"}
    with subprocess.Popen(
        command, cwd=folder, env=env, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run
        finally:
            if run.poll() is None:
                send(family(run.pid), signal.SIGKILL)


@pytest.mark.parametrize(("moment", "culprit"), [("between", "rank 1 on "), ("before", "a rank on ")])
def test_a_frozen_rank_ends_the_job(tmp_path, moment, culprit):
    with job(tmp_path, **{moment: FREEZE}) as run:
        said = run.communicate(timeout=100)[1]
    (message,) = (line for line in said.splitlines() if line.startswith("error:"))
    assert run.returncode != 0 and message.startswith(f"error: {culprit}") and "frozen" in message


@pytest.mark.parametrize("death", ["raise MemoryError", "os._exit(1)"])
def test_a_rank_that_dies_before_mpi_has_started_ends_the_job(tmp_path, death):
    with job(tmp_path, starting=f"if rank == 1: {death}") as run:
        run.communicate(timeout=100)
    assert run.returncode == 1


@pytest.mark.parametrize(
    ("ending", "died"), [("raise MemoryError", True), ("os._exit(1)", True), ("sys.exit(2)", False), ("", False)]
)
def test_only_a_death_is_reported_to_the_launcher(ending, died):
    """This test is the launcher, since Open MPI's needs no telling."""
    program = f"import os, sys; from hpc_heston.runtime import freezes; freezes.watch(); {ending}"
    ours, theirs = socket.socketpair()
    with ours, ours.makefile() as lines:
        with theirs:
            env = ENVIRONMENT | {"PMI_RANK": "1", "PMI_SIZE": "2", "PMI_FD": str(theirs.fileno())}
            subprocess.run([sys.executable, "-c", program], env=env, pass_fds=[theirs.fileno()])
        ours.settimeout(100)
        assert lines.read() == "cmd=abort exitcode=1\n" * died


@pytest.mark.parametrize(
    ("under_srun", "last_words", "culprit"),
    [(True, b".", "rank 1"), (True, b"." + watchdog.LEAVING, None), (True, b"", None), (False, b".", None)],
)
def test_a_neighbour_that_goes_without_a_word_is_missed_under_srun_alone(under_srun, last_words, culprit):
    watch = watchdog._Watch(None, os.getpid(), os.getppid(), pausable=False, under_srun=under_srun)
    watch.before, neighbour = socket.socketpair()
    watch.starting, watch.name_before = False, "rank 1"
    with watch.before:
        with neighbour:
            neighbour.send(last_words)
        assert [watch.frozen() for _ in range(2 * watchdog._TICKS)][-1] == culprit


@pytest.mark.parametrize(
    ("messages", "stuck"), [([watchdog.OPENING], True), ([watchdog.OPENING, watchdog.OPENED], False)]
)
def test_only_an_open_that_goes_on_is_timed(messages, stuck):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours, theirs:
        watch = watchdog._Watch(theirs, os.getpid(), os.getppid(), pausable=True, under_srun=False)
        for message in messages:
            ours.send(message)
        assert watch.wait(0.01)  # one tick for all of them, or frequent saves would look like a silent neighbour
    alarms = [watch.is_stuck_in_open() for _ in range(11 * watchdog._TICKS)]
    assert not any(alarms[: 10 * watchdog._TICKS]) and alarms[-1] == stuck


def test_one_of_the_watchdogs_that_see_a_rank_frozen_in_its_start_speaks(monkeypatch):
    monkeypatch.setattr(watchdog, "_siblings", lambda launcher: [11, 12, 13])
    monkeypatch.setattr(watchdog, "_is_stopped", lambda pid: pid == 11)
    watches = [watchdog._Watch(None, rank, 10, pausable=True, under_srun=False) for rank in (11, 12, 13)]
    alarms = [[bool(watch.frozen()) for watch in watches] for _ in range(2 * watchdog._TICKS)]
    assert alarms.count([False, True, False]) > 10 and alarms[-1] == [True] * 3


def test_a_long_step_and_a_pause_of_all_ranks_do_not(tmp_path):
    # PyDLL keeps Python's lock through the call, as a compiled kernel or a PETSc solve does.
    busy = "if rank == 1: ctypes.PyDLL(None).sleep(3); pathlib.Path('woke').touch()"
    with job(tmp_path, between=f"{busy}\nwhile not os.path.exists('go'): time.sleep(0.05)") as run:
        wait_for(lambda: (tmp_path / "woke").exists() or run.poll() is not None, "the long step")
        everyone, ranks = family(run.pid), [int(path.read_text()) for path in tmp_path.glob("pid*")]
        send(ranks, signal.SIGSTOP)
        time.sleep(3)
        send(ranks, signal.SIGCONT)
        (tmp_path / "go").touch()
        said = run.communicate(timeout=100)[1]
    assert (run.returncode, said) == (0, "")
    assert len(everyone) >= 5  # the launcher, and each rank with its watchdog
    wait_for(lambda: all(map(is_dead, everyone)), "the watchdogs to leave")


@pytest.mark.parametrize("text", ["soon", "-1", "nan", "0.001"])
def test_a_bad_patience_is_refused(monkeypatch, text):
    monkeypatch.setenv(freezes.PATIENCE, text)
    with pytest.raises(hh.InputError, match=freezes.PATIENCE):
        freezes.watch()
