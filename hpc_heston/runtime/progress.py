"""Progress on stderr: a bar on a terminal, an occasional plain line with an ETA in a log."""

from __future__ import annotations

import sys
import time
from datetime import timedelta
from typing import Any, Self

_BAR_DELAY = 0.5
_FIRST_LINE = 5.0
_SHORTEST_SAMPLE = 4.0  # seconds of work on which an estimate is based
_LONGEST_SILENCE = 300.0


class Progress:
    """Counts `total` things called `noun`. Quick work shows nothing. Pass `show=False` on all ranks but one."""

    def __init__(self, total: int, noun: str, show: bool = True, done: int = 0) -> None:
        self._total, self._noun, self._show, self._first = total, noun, show, done
        self._start = time.monotonic()
        self._next_line = _FIRST_LINE
        self._bar: Any = None
        # The time and the count at the first update. What came before includes compiling, so it sets no pace.
        self._warm: tuple[float, int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, done: int) -> None:
        elapsed = time.monotonic() - self._start
        if not self._show or done <= self._first:
            return
        if self._warm is None:
            self._warm = elapsed, done
        since, done_then = self._warm
        if elapsed < _BAR_DELAY:
            return
        if sys.stderr.isatty():
            self._draw(done)
        elif elapsed >= max(self._next_line, since + _SHORTEST_SAMPLE) and done_then < done < self._total:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            left = (elapsed - since) * (self._total - done) / (done - done_then)
            print(
                f"{done}/{self._total} {self._noun} ({done / self._total:.0%}), "
                f"elapsed {timedelta(seconds=round(elapsed))}, ETA {timedelta(seconds=round(left))}",
                file=sys.stderr,
                flush=True,
            )

    def _draw(self, done: int) -> None:
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                self._noun,
                progress.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._bar.add_task("", total=self._total, completed=done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done)
