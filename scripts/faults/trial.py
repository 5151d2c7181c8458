"""One trial: start a job, do it harm, judge what it says, mend the harm and run it again."""

from __future__ import annotations

import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from injuries import BALLAST, PATIENCE, Fault, Target
from process_support import command_line, family, is_dead, send
from support import ENVIRONMENT, launcher
from workloads import Workload

import hpc_heston as hh

_LIMIT = 120.0  # seconds for one run, which needs a few
_SAME = 1e-9  # rounding differs between rank counts
_IN_START_UP = 0.3  # the share of faults that come before the first checkpoint


class Failure(Exception):
    pass


class Ending(NamedTuple):
    code: int
    said: str


class Undisturbed(NamedTuple):
    answer: np.ndarray
    start_up: float  # seconds
    work: float


class Run:
    """A job that has been started."""

    def __init__(self, bench: Bench, workload: Workload, ranks: int, *flags: str) -> None:
        self._log, self._folder, self._ranks = bench.home / "log", bench.folder, ranks
        words = [workload.name, workload.source, "-o", str(bench.folder / workload.output), *workload.flags, *flags]
        env = {
            "HPC_HESTON_FREEZE_SECONDS": str(PATIENCE),
            "OMPI_MCA_orte_execute_quiet": "1",
            "TMPDIR": str(bench.home),
        }
        with open(self._log, "w") as log:
            self.process = subprocess.Popen(
                [*launcher(ranks if ranks > 1 else None), sys.executable, "-m", "hpc_heston", *words],
                cwd=bench.home,
                env=ENVIRONMENT | env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
            )
        self.started = time.monotonic()

    def ranks(self) -> list[int]:
        """Once all have been started."""
        while self._goes_on():
            found = [pid for pid in family(self.process.pid) if command_line(pid)[1:3] == ["-m", "hpc_heston"]]
            if len(found) >= self._ranks:
                return sorted(found)[: self._ranks]
            time.sleep(0.005)
        return []

    def await_work(self, most: float = _LIMIT) -> None:
        """Until its first checkpoint, or for `most` seconds from its start."""
        while (
            self._goes_on() and time.monotonic() < self.started + most and not any(self._folder.rglob("*.checkpoint"))
        ):
            time.sleep(0.005)

    def end(self, members: list[int]) -> Ending:
        """`members` are the processes that it had when it was harmed. None may stay."""
        while time.monotonic() < self.started + _LIMIT:
            if self.process.poll() is not None and all(map(is_dead, members)):
                return Ending(self.process.returncode, self._log.read_text(errors="replace"))
            time.sleep(0.01)
        send([*family(self.process.pid), *members], signal.SIGKILL)
        self.process.wait()
        raise Failure(f"it hung, after saying:\n{self._log.read_text(errors='replace')}")

    def _goes_on(self) -> bool:
        return self.process.poll() is None and time.monotonic() < self.started + _LIMIT


class Bench:
    """A working folder `home`, and within it `folder` for the output, on a small disk of its own."""

    def __init__(self, home: Path) -> None:
        self.home, self.folder = home, home / "disk" / "out"
        self.folder.parent.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", self.folder.parent], check=True)
        # MPI names its shared memory by process numbers, which another namespace has too. Killed jobs also leave it.
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/dev/shm"], check=True)
        self._undisturbed: dict[tuple[str, int], Undisturbed] = {}

    def trial(self, workload: Workload, fault: Fault, draw: random.Random) -> str:
        """Returns "finished" if the job was not held up, else "resumed" or "restarted", for what the rerun did."""
        ranks = 2 if fault.needs_partner else draw.choice((1, 2, 2))
        clean = self._clean_run(workload, ranks)
        self._clear()
        run = Run(self, workload, ranks)
        victims = run.ranks()
        if draw.random() < _IN_START_UP:
            run.await_work(draw.random() * clean.start_up)
        else:
            run.await_work()
            time.sleep(draw.random() ** 2 * clean.work)  # early more often, since the end is Python's exit
        members = family(run.process.pid)
        if victims and run.process.poll() is None:
            fault.inflict(Target(run.process.pid, draw.choice(victims), self.folder))
        first = run.end(members)
        try:
            return self._judge(workload, fault, first, clean.answer, draw.choice((1, 1, 1, 2, 3)))
        except Failure as failure:
            raise Failure(f"{failure}\nOn {ranks} ranks it had ended with {first.code}:\n{first.said}") from None

    def _judge(self, workload: Workload, fault: Fault, first: Ending, answer: np.ndarray, ranks: int) -> str:
        output = self.folder / workload.output
        if first.code == 0 and (output.exists() or fault.name != "remove folder"):
            _compare(workload, output, answer)
            return "finished"
        if fault.harmless:
            raise Failure("a job that was only slow did not finish")
        messages = re.findall(r"^(?:error|stopped): .*", first.said, re.MULTILINE)
        signalled = fault.name.startswith("SIG") and first.code not in (1, 2, 75)  # before it could listen, or after
        if fault.explained and first.code and ("Traceback" in first.said or len(messages) != 1 - signalled):
            raise Failure("it did not end with one message")
        if workload.name == "run" and (kept := re.search(r"the result is in (\S+) instead", first.said)):
            _compare(workload, Path(kept[1]), answer)
        (self.folder.parent / BALLAST).unlink(missing_ok=True)
        self.folder.mkdir(exist_ok=True)
        run = Run(self, workload, ranks, *["--force"] * (workload.name == "price"))
        again = run.end([])
        if again.code:
            raise Failure(f"the rerun on {ranks} ranks ended with {again.code}:\n{again.said}")
        if (held := re.search(r"holds step (\d+)", first.said)) and f"at step {held[1]} of" not in again.said:
            raise Failure(f"the rerun did not go on from step {held[1]}:\n{again.said}")
        _compare(workload, output, answer)
        return "resumed" if re.search("resuming|finished already|already holds", again.said) else "restarted"

    def _clean_run(self, workload: Workload, ranks: int) -> Undisturbed:
        key = workload.name, ranks
        (self.home / workload.source).write_text(workload.text)
        if key not in self._undisturbed:
            self._clear()
            run = Run(self, workload, ranks)
            run.await_work()
            working = time.monotonic()
            if (ending := run.end([])).code:
                raise Failure(f"an undisturbed run ended with {ending.code}:\n{ending.said}")
            times = working - run.started, time.monotonic() - working
            self._undisturbed[key] = Undisturbed(workload.answer(self.folder / workload.output), *times)
        return self._undisturbed[key]

    def _clear(self) -> None:
        (self.folder.parent / BALLAST).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        with suppress(ChildProcessError):  # as the first process of its namespace, this one inherits every orphan
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _compare(workload: Workload, path: Path, answer: np.ndarray) -> None:
    try:
        found = workload.answer(path)
    except (hh.InputError, OSError) as error:
        raise Failure(f"the output cannot be read: {error}") from None
    if found.shape != answer.shape or not np.allclose(found, answer, rtol=0, atol=_SAME, equal_nan=True):
        raise Failure(f"{path} holds a wrong answer")
