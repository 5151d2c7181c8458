"""Starting a thread."""

import pytest

from hpc_heston.runtime import threads


def test_a_thread_that_dies_before_it_reports_does_not_hang_its_parent(monkeypatch):
    monkeypatch.setattr(threads, "_START_SECONDS", 0.05)
    monkeypatch.setattr(threads.Background, "_bootstrap", lambda thread: None)
    with pytest.raises(MemoryError):
        threads.Background(target=print).start()
