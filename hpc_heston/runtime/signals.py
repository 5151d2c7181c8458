"""The reasons to stop early: a signal, or the end of the time allowed."""

from __future__ import annotations

import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hpc_heston.runtime.errors import InputError

SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
# Each holds seconds since 1970. Slurm sets its own from version 23.02.
_DEADLINES = ("HPC_HESTON_DEADLINE", "SLURM_JOB_END_TIME")
_heard: list[int] = []


def _note(number: int, _: object) -> None:
    _heard.append(number)


@contextmanager
def listening() -> Iterator[None]:
    """Within the block SIGUSR1 and SIGTERM are only noted, for the next solve to act on. Blocks may be nested."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(SIGNALS[0]) is _note:
        yield
        return
    before = {number: signal.signal(number, _note) for number in SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _heard.clear()


def heard() -> int:
    """The number of the first signal that this process has noted, or 0."""
    return _heard[0] if _heard else 0


def deadline() -> float:
    """When the environment says that this process will be killed, on the clock of `time.time`."""
    times = [math.inf]
    for name in _DEADLINES:
        if text := os.environ.get(name, "").strip():
            if not text.isdecimal():
                raise InputError(name, f"must be whole seconds since 1970, as from `date +%s`, not {text!r}")
            times.append(float(text) or math.inf)
    return min(times)
