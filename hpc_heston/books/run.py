"""A book from its reading to its table, as the command and `price_book` both take it."""

from __future__ import annotations

import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from hpc_heston.books.book import Book, Trade
from hpc_heston.books.columns import INPUTS, flag
from hpc_heston.books.destination import Destination, write_or_rescue
from hpc_heston.books.journal import Journal, digest
from hpc_heston.books.report import table
from hpc_heston.books.valuation import Outcome, Pricing, group, value
from hpc_heston.results.whole_files import check_writable, clear_partials
from hpc_heston.runtime import signals
from hpc_heston.runtime.errors import HestonError, HestonWarning, InputError, SolveError, Stopped
from hpc_heston.runtime.progress import Progress
from hpc_heston.runtime.tables import render_table, tell
from hpc_heston.runtime.team import Team
from hpc_heston.solver.checkpoint.lock import locked
from hpc_heston.solver.checkpoint.resumable import checkpoint_of

_MOST_MESSAGES = 50
_SPARE_SECONDS = 2.0  # before a deadline, for the ranks to leave; at most a quarter of the time allowed


class BookRun:
    """Every method that does not say otherwise is for rank 0, which alone has the book and its outcomes."""

    book: Book

    def __init__(self, team: Team, pricing: Pricing, output: Destination | None, deadline: float = math.inf) -> None:
        """`deadline` is on the clock of `time.time`."""
        self.team, self.pricing, self.output, self.deadline = team, pricing, output, deadline
        self.outcomes: dict[int, Outcome] = {}
        self._journal: Journal | None = None

    def run(self, read: Callable[[], Book]) -> None:
        """Collective. Read the book on rank 0, price it and write any file. Raises `Stopped` if it ends early."""
        team = self.team
        with team.guard(), self._claimed():
            with team.agree():
                stop = self._stop_check()
                if team.rank == 0:
                    self._load(read())
            reason = self._price(stop)
            with team.agree():
                if team.rank == 0:
                    self._finish(reason)

    def table(self, typed: bool) -> tuple[list[str], Iterator[list[Any]]]:
        return table(self.book, self.outcomes, self.pricing.results(), typed)

    def conclude(self) -> HestonError | None:
        """Tell of the rows that pricing let down, and give the error that sums up all those without a price."""
        outcomes = self.outcomes.values()
        self._tell_errors([index for index, trade in enumerate(self.book.trades) if isinstance(trade, Trade)])
        if short := sum(isinstance(outcome, dict) and outcome["status"] != "ok" for outcome in outcomes):
            limit, mend = ("", "--tol") if self.pricing.reference else (" within the work limit", "--max-work or --tol")
            message = (
                f"{short} of {len(outcomes)} prices did not reach the tolerance{limit}; "
                f"`error` says what they reached. Raise {mend}"
            )
            if self.pricing.rtol is not None or self.pricing.vol_tol is not None:
                message += ". No work meets --rtol or --vol-tol where the price or its time value is all but zero"
            warnings.warn(message, HestonWarning, stacklevel=3)
        errors = [outcome for outcome in outcomes if isinstance(outcome, HestonError)]
        summary = f"{len(errors):,} of {len(outcomes):,} rows could not be priced; the status of each says why"
        if any(isinstance(error, InputError) for error in errors):
            return InputError("book", summary)
        return SolveError(summary) if errors else None

    @contextmanager
    def _claimed(self) -> Iterator[None]:
        """Collective. Hold the output and its checkpoint against other runs."""
        with ExitStack() as stack:
            if (output := self.output) is not None:
                stack.enter_context(signals.listening())
                self.team.on_root(lambda: check_writable(output.path, output.force))
                stack.enter_context(locked(checkpoint_of(output.path), self.team))
            yield

    def _stop_check(self) -> Callable[[], str] | None:
        """For any rank. What gives the reason to stop now, if there is one."""
        if self.output is None and self.deadline == math.inf:
            return None
        deadline = min(self.deadline, signals.deadline())
        if deadline < math.inf:
            deadline -= min(_SPARE_SECONDS, max(deadline - time.time(), 0) / 4)

        def reason() -> str:
            if number := signals.heard():
                return f"on {signal.Signals(number).name}"
            return "before the time limit" if time.time() >= deadline else ""

        return reason

    def _load(self, book: Book) -> None:
        self.book = book
        self.outcomes = {index: trade for index, trade in enumerate(book.trades) if isinstance(trade, InputError)}
        for note in book.notes:
            tell(f"note: {note}")
        self._tell_errors(list(self.outcomes))  # now, in case the user would rather mend the book than wait
        if self.output is not None:
            clear_partials(self.output.path)
            self._journal = Journal(checkpoint_of(self.output.path))

    def _price(self, stop: Callable[[], str] | None) -> str:
        """Collective. Price what is not done yet, and give the reason if that was stopped."""
        trades = dict(enumerate(self.book.trades)) if self.team.rank == 0 else {}
        valid = {index: trade for index, trade in trades.items() if isinstance(trade, Trade)}
        waiting = self._resume(group(valid, across_maturities=not self.pricing.reference), valid)
        groups = [[valid[index] for index in rows] for rows in waiting]
        with Progress(len(trades), "rows", show=self.team.rank == 0, done=len(self.outcomes)) as progress:

            def collect(number: int, outcomes: Sequence[Outcome]) -> None:
                self.outcomes.update(zip(waiting[number], outcomes, strict=True))
                # A failure may be the machine's, so its group is tried again after a stop.
                if self._journal and all(isinstance(outcome, dict) for outcome in outcomes):
                    self._journal.add(digest(self.pricing, groups[number]), outcomes)
                progress.update(len(self.outcomes))

            return value(self.team, groups, self.pricing, collect, stop)

    def _resume(self, groups: list[list[int]], trades: dict[int, Trade]) -> list[list[int]]:
        """Take the results that the checkpoint has for these very trades, and give the other groups."""
        if self._journal is None or not self._journal.kept:
            return groups
        kept, waiting, used = self._journal.kept, [], set()
        for rows in groups:
            if (key := digest(self.pricing, [trades[index] for index in rows])) in kept:
                self.outcomes.update(zip(rows, kept[key], strict=True))
                used.add(key)
            else:
                waiting.append(rows)
        if stale := sum(len(results) for key, results in kept.items() if key not in used):
            tell(f"note: the book, a flag or the version has changed, so {stale:,} kept rows are not used")
        if used:
            done = len(trades) - sum(map(len, waiting))
            tell(f"resuming from {self._journal.path} with {done:,} of {len(trades):,} rows priced")
        return waiting

    def _finish(self, reason: str) -> None:
        for outcome in self.outcomes.values():
            if isinstance(outcome, InputError) and outcome.field in ("tol", "max_work"):  # no row could be priced
                self.outcomes.clear()
                raise InputError(flag(outcome.field), outcome.problem)
        if len(self.outcomes) < len(self.book.trades):
            raise self._stopped(reason)
        if self.output is not None and self._journal is not None:
            text = render_table(*self.table(typed=self.output.format == "json"), self.output.format)
            write_or_rescue(self.output, text.encode(errors="backslashreplace"))
            self._journal.discard()
            tell(f"wrote {self.output.path}")

    def _stopped(self, reason: str) -> HestonError:
        done = sum(isinstance(outcome, dict) for outcome in self.outcomes.values())
        where = f"{reason}, with {done:,} of {len(self.book.trades):,} rows priced"
        if self._journal is None:
            return Stopped(f"{where}; with -o FILE they would be kept for the next run")
        if self._journal.failed:
            return SolveError(f"stopped {where}, but {self._journal.path} could not keep them all")
        if not done:
            return Stopped(f"{where}; run the same command again, with time enough for one price")
        return Stopped(f"{where}; {self._journal.path} holds them, so run the same command again to go on")

    def _tell_errors(self, indices: list[int]) -> None:
        """Say which of these rows have no price, by line and column."""
        errors = [(index, error) for index in indices if isinstance(error := self.outcomes.get(index), HestonError)]
        for index, error in errors[:_MOST_MESSAGES]:
            column = isinstance(error, InputError) and error.field in INPUTS
            tell(f"error: {self.book.sheet.where(index)}{', column' if column else ':'} {error}")
        if len(errors) > _MOST_MESSAGES:
            tell(f"error: and {len(errors) - _MOST_MESSAGES:,} more rows; see their status")
