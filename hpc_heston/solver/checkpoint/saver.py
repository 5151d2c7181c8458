"""When to save and when to stop."""

from __future__ import annotations

import os
import signal
import sys
import time

from hpc_heston.results.checkpoint_file import Record
from hpc_heston.runtime import signals
from hpc_heston.runtime.errors import SolveError, Stopped
from hpc_heston.solver.checkpoint import state
from hpc_heston.solver.checkpoint.lock import Lock
from hpc_heston.solver.timeloop import March

# Until a write has been timed, assume a busy shared disk.
BYTES_PER_SECOND = 5e7
# For the ranks to leave, and the batch script to act.
_SPARE_SECONDS = 2.0


class Saver:
    """Attends a march: resumes it from `earlier`, saves it every `interval` seconds, and stops it when it must.

    `deadline` is on the clock of `time.time`. The finished state is saved too if the steps took `keep_after` seconds.
    """

    def __init__(
        self, lock: Lock, record: Record, earlier: Record | None, interval: float, deadline: float, keep_after: float
    ) -> None:
        self._lock, self._path, self._record, self._earlier = lock, lock.path, record, earlier
        self._interval, self._deadline, self._keep_after = interval, deadline, keep_after
        self._saved_step: int = earlier.header["step"] if earlier else 0
        self.earlier_seconds: float = earlier.header["seconds"] if earlier else 0.0  # of stepping, in earlier runs
        self.seconds = self.earlier_seconds  # in all runs so far, on the slowest rank
        self._started: float | None = None
        self._seen = self._due = self._longest_gap = self._write_seconds = 0.0

    def __call__(self, march: March) -> None:
        if self._started is None:
            self._begin(march)
        now = time.monotonic()
        self._longest_gap = max(self._longest_gap, now - self._seen)
        margin = 2 * (self._longest_gap + self._write_seconds) + _SPARE_SECONDS
        wishes = signals.heard(), time.time() + margin >= self._deadline, now >= self._due, self._seconds_until(now)
        number, late, due, self.seconds = march.partition.team.reduce(wishes, "MAX")
        if march.step == march.steps:
            if self.seconds < self._keep_after:
                return
            late, due = False, True
        if number or late:
            self._stop(march, f"on {signal.Signals(int(number)).name}" if number else "before the time limit")
        if due:
            try:
                self._save(march)
            except _NotSaved as error:
                march.partition.team.warn(f"{error}; the solve goes on")
            self._due = time.monotonic() + self._interval
        self._seen = time.monotonic()

    def holds(self, step: int) -> bool:
        """Whether the checkpoint has the state at this step."""
        return self._saved_step == step

    def _seconds_until(self, now: float) -> float:
        return self.earlier_seconds + now - (self._started or now)

    def _begin(self, march: March) -> None:
        if self._earlier is not None:
            state.restore(self._path, march, self._earlier)
            if march.partition.team.rank == 0:
                print(f"resuming from {self._path} at step {march.step} of {march.steps}", file=sys.stderr, flush=True)
        self._write_seconds = 8 * march.plan.x.size * march.plan.v.size * len(march.blocks()) / BYTES_PER_SECOND
        self._started = self._seen = time.monotonic()
        self._due = self._started + self._interval

    def _save(self, march: March) -> None:
        if march.step == self._saved_step:
            return
        march.check()  # a failed solve must not replace a sound state
        march.partition.team.on_root(self._lock.check)
        start = time.monotonic()
        seconds = self._seconds_until(start)
        try:
            state.save(self._path, march, self._record._replace(header=self._record.header | {"seconds": seconds}))
        except SolveError as error:
            raise _NotSaved(str(error)) from None
        self._saved_step, self._write_seconds = march.step, time.monotonic() - start

    def _stop(self, march: March, reason: str) -> None:
        where = f"{reason}, at step {march.step} of {march.steps}"
        try:
            self._save(march)
        except _NotSaved as error:
            # The last one may have gone with its folder.
            if not self._saved_step or not march.partition.team.on_root(lambda: os.path.exists(self._path)):
                raise SolveError(f"stopped {where}, with no checkpoint: {error}") from None
            march.partition.team.warn(str(error))
        if not self._saved_step:
            raise Stopped(f"{reason}, before the first step; run the same command again, with time enough to start")
        raise Stopped(f"{where}; {self._path} holds step {self._saved_step}, so run the same command again to go on")


class _NotSaved(SolveError):
    """The disk has failed, not the solve."""
