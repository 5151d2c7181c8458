"""The time steps, which hit every date of the contract, of the model's tables and of the snapshots exactly."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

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

    def changes_value(self) -> bool:
        return self.exercise or self.barrier or self.dividend > 0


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


def dates(model: Heston, option: Option, snapshots: Sequence[float] = ()) -> dict[float, Event]:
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
    for time, amount in option.cash_dividends:
        if time <= maturity * (1 + SAME_DATE) and amount:
            on(time).dividend += amount
    for time in knots(model, maturity):
        on(time)
    for place, time in enumerate(snapshots):
        on(time).snapshots += (place,)
    return {tau: found[tau] for tau in known}


def _graded(count: int) -> list[float]:
    """Shares that grow like those of (n / count)^1.5, in runs of equal size: two for each doubling of n."""
    shares: list[float] = []
    end, octave, turn = count, float(count), 0
    while end > 0:
        octave, turn = (octave / 2, 0) if turn else (octave, 1)
        start = min(round(octave * 0.75 if turn else octave), end - 1)
        shares += [((end / count) ** 1.5 - (start / count) ** 1.5) / (end - start)] * (end - start)
        end = start
    return shares[::-1]


def _tapered(shares: list[float]) -> list[float]:
    """The shares with the last few halved, pair by pair."""
    halvings = min(len(shares) // 12, 6)
    kept = shares[: len(shares) - 2 * halvings]
    kept += [kept[-1] / 2 ** (1 + n // 2) for n in range(2 * halvings)]
    total = sum(kept)
    return [share / total for share in kept]


def _eased(count: int) -> list[float]:
    """Shares from a smooth map, so that Richardson's expansion holds, that is gentle at both ends."""
    ends = [s * (0.4 + s * (1.5 - 0.9 * s)) for s in (n / count for n in range(count + 1))]
    return [later - earlier for earlier, later in zip(ends, ends[1:], strict=False)]


def make_schedule(
    events: dict[float, Event], steps: int, graded: bool, split: int = 1, eased: bool = False
) -> Schedule:
    """About `steps` steps through `events`, and at least one between any two; then `split` times as many in each gap.

    Graded steps start small after maturity and after each event that leaves a kink. They also shrink towards snapshots
    and today, and the last is damped: a long step leaves ripples in gamma beside an exercise boundary. Eased steps,
    also damped at the end, are for extrapolating from a few long ones.
    """
    marks = list(events)
    maturity = marks[-1]
    rough = [tau == 0 or events[tau].changes_value() for tau in marks]
    starts = [n for n in range(len(marks) - 1) if rough[n]] + [len(marks) - 1]
    sizes: list[float] = []
    places, damp, taken = [0], [], 0
    for begin, end in zip(starts, starts[1:], strict=False):
        length = marks[end] - marks[begin]
        damp.append(len(sizes))
        for n in range(begin, end):
            # Smooth dates within a graded stretch get the steps that grading would spend up to them.
            share = (marks[n + 1] - marks[begin]) / length
            count = max(
                round(steps * (marks[begin] + length * (share ** (2 / 3) if graded else share)) / maturity) - taken, 1
            )
            taken += count
            count *= split
            shares = _graded(count) if graded and n == begin else [1 / count] * count
            shares = _eased(count) if eased else shares
            seen = n == len(marks) - 2 or events[marks[n + 1]].snapshots
            shares = _tapered(shares) if graded and seen else shares
            sizes += [(marks[n + 1] - marks[n]) * part for part in shares]
            if seen and (eased or (graded and count >= 24)):
                damp.append(len(sizes) - 1)
            if graded and seen and n < len(marks) - 2 and count >= 12:
                damp.append(len(sizes))  # multistep methods cannot follow the jump in size
            places.append(len(sizes))
    tau = np.zeros(len(sizes) + 1)
    steps_taken = np.array(sizes, dtype=float)
    np.cumsum(steps_taken, out=tau[1:])
    tau[places] = marks
    flags = np.zeros(len(sizes), dtype=bool)
    flags[damp] = True
    return Schedule(tau, steps_taken, flags, dict(zip(places, events.values(), strict=True)))
