"""Dropping a task in hand."""

import ctypes
import sys
import threading
import time

from hpc_heston.runtime.task_queue import distribute
from hpc_heston.runtime.team import ALONE


def test_a_task_that_is_stopped_within_a_callback_from_c_ends_in_silence(monkeypatch):
    """As when it is loading a compiled kernel."""
    inside, printed, collected = threading.Event(), [], []
    monkeypatch.setattr(sys, "unraisablehook", printed.append)

    def linger():
        inside.set()
        while True:
            time.sleep(0.001)

    def work(task, team):
        ctypes.CFUNCTYPE(None)(linger)()
        linger()

    reason = distribute(ALONE, [0], work, lambda *done: collected.append(done), lambda: "now" * inside.is_set())
    assert (reason, printed, collected) == ("now", [], [])
    assert sys.unraisablehook == printed.append
