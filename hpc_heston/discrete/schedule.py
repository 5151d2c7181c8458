"""The time steps, which hit every date of the contract, of the model's tables and of the snapshots exactly."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from hpc_heston.discrete.step_sizes import POWERS, Spacing, shares
from hpc_heston.equation.contract import window
from hpc_heston.inputs.model import Heston, knots
from hpc_heston.inputs.option import SAME_DATE, Option

T = TypeVar("T")


@dataclass
class Event:
    """What happens on one date."""

    exercise: bool = False
    barrier: bool = False
    dividend: float = 0.0
    snapshots: tuple[int, ...] = ()  # places in the list of snapshot times
    window_starts: bool = False  # of `barrier_window`; then `barrier` is true as well
    window_ends: bool = False
    readings: int = 0  # how many times a caller stops here to read prices

    def changes_value(self) -> bool:
        return self.exercise or self.barrier or self.window_ends or self.dividend > 0


class Schedule(NamedTuple):
    """Step n takes the time to maturity from tau[n] to tau[n + 1]."""

    tau: np.ndarray
    sizes: np.ndarray  # the differences of tau, but exactly equal where they are meant to be, so factors can be kept
    rough: np.ndarray  # whether step n must damp, as after a kink or a jump
    events: dict[int, Event]  # by the index in tau

    def runs(self, at: Callable[[float], T], varies: bool, first: int, last: int) -> Iterator[tuple[int, int, T]]:
        """Steps `first` to `last` as runs (first, last, value) on which `at`, of the years from today at the middle
        of a step, has one value."""
        if not varies:
            yield first, last, at(0.0)
            return
        values = [at(self.middle(n)) for n in range(first, last)]
        start = first
        for n in range(first + 1, last + 1):
            if n == last or values[n - first] != values[start - first]:
                yield start, n, values[start - first]
                start = n

    def middle(self, step: int) -> float:
        """In years from today."""
        return self.tau[-1] - self.tau[step] - self.sizes[step] / 2


def dates(
    model: Heston, option: Option, snapshots: Sequence[float] = (), readings: Sequence[float] = ()
) -> dict[float, Event]:
    """The events by time to maturity, in order, with maturity and today always among them."""
    maturity = option.maturity
    found = {0.0: Event(), maturity: Event()}
    known = sorted(found)

    def on(time: float) -> Event:
        tau = maturity - time
        place = bisect.bisect_left(known, tau - SAME_DATE * maturity)
        if known[place] > tau + SAME_DATE * maturity:
            known.insert(place, tau)
        return found.setdefault(known[place], Event())

    for time in option.exercise_times:
        on(time).exercise = True
    for time in option.barrier_times:
        on(time).barrier = True
    start, end = window(option)
    if start is not None:
        on(start).window_starts = on(start).barrier = True
    if end is not None:
        on(end).window_ends = True
    for time, amount in option.cash_dividends:
        if time <= maturity * (1 + SAME_DATE) and amount:
            on(time).dividend += amount
    for time in knots(model, maturity):
        on(time)
    for place, time in enumerate(snapshots):
        on(time).snapshots += (place,)
    for time in readings:
        on(time).readings += 1
    return {tau: found[tau] for tau in known}


def make_schedule(
    events: dict[float, Event], steps: int, spacing: Spacing, split: int = 1, fewest: int = 1
) -> Schedule:
    """About `steps` steps through `events`, with `fewest` or more between any two; then `split` times as many in each.

    The spacing starts afresh at maturity and at each event that leaves a kink, with a damped step. Eased and graded
    steps are also damped just before a snapshot, a reading or today.
    """
    marks = list(events)
    maturity, graded = marks[-1], spacing == "graded"
    starts = [n for n, tau in enumerate(marks[:-1]) if n == 0 or events[tau].changes_value()] + [len(marks) - 1]
    stretches, places, damped, taken = [np.zeros(0)], [0], [], 0
    for begin, end in itertools.pairwise(starts):
        kink, length = marks[begin], marks[end] - marks[begin]
        damped.append(places[-1])
        for n in range(begin, end):
            # Smooth dates within a graded stretch get the steps that grading would spend up to them.
            share = ((marks[n + 1] - kink) / length) ** (1 / POWERS[spacing])
            count = max(round(steps * (kink + length * share) / maturity) - taken, fewest)
            taken += count
            count *= split
            today = n == len(marks) - 2
            seen = today or bool(events[marks[n + 1]].snapshots or events[marks[n + 1]].readings)
            start = (marks[n] - kink) / (marks[n + 1] - kink)
            stretches.append((marks[n + 1] - marks[n]) * shares(spacing, count, start, seen))
            places.append(places[-1] + count)
            if seen and (spacing == "eased" or (graded and count >= 24)):
                damped.append(places[-1] - 1)
            if graded and seen and not today and count >= 12:
                damped.append(places[-1])  # multistep methods cannot follow the jump in size
    sizes = np.concatenate(stretches)
    tau, rough = np.zeros(sizes.size + 1), np.zeros(sizes.size, dtype=bool)
    np.add.accumulate(sizes, out=tau[1:])
    for place, mark in zip(places, marks, strict=True):
        tau[place] = mark
    for place in damped:
        rough[place] = True
    return Schedule(tau, sizes, rough, dict(zip(places, events.values(), strict=True)))
