"""How a stretch of time between two dates is divided into steps."""

from __future__ import annotations

from functools import lru_cache
from typing import Literal

import numpy as np

# uniform    equal steps
# eased      gentle at both ends, for extrapolating from a few long steps
# graded     t ~ n^1.5 in runs of equal steps, for exercise rules of first order and methods that keep their factors
# quadratic  t ~ n^2, which an exercise boundary that starts like sqrt(t) needs for the second order
Spacing = Literal["uniform", "eased", "graded", "quadratic"]
POWERS: dict[Spacing, float] = {"uniform": 1, "eased": 1, "graded": 1.5, "quadratic": 2}


@lru_cache(maxsize=256)
def shares(spacing: Spacing, count: int, start: float, seen: bool) -> np.ndarray:
    """The sizes of `count` steps, which add up to 1. Do not change them.

    `start` is the time from the last kink to the stretch's start, over that to its end. A stretch whose end is `seen`
    closes with short steps, because a long one leaves ripples in gamma beside an exercise boundary. The maps of
    "eased" and "quadratic" are smooth, so that Richardson's expansion holds.
    """
    s = np.arange(count + 1) / count
    if spacing == "eased":
        return np.diff(s * (0.4 + s * (1.5 - 0.9 * s)))  # the slope is 0.4 at the start and 0.7 at the end
    if spacing == "quadratic":
        s = s * (1.25 - s**4 / 4) if seen and count > 2 else s  # the slope is 0 at the end
        return np.diff((start**0.5 + (1 - start**0.5) * s) ** 2) / (1 - start)
    sizes = _graded(count) if spacing == "graded" and not start else [1 / count] * count
    return np.array(_tapered(sizes) if spacing == "graded" and seen else sizes)


def _graded(count: int) -> list[float]:
    """Shares that grow like those of (n / count)^1.5, in runs of equal size: two for each doubling of n."""
    sizes: list[float] = []
    end, octave, turn = count, float(count), 0
    while end > 0:
        octave, turn = (octave / 2, 0) if turn else (octave, 1)
        start = min(round(octave * 0.75 if turn else octave), end - 1)
        sizes += [((end / count) ** 1.5 - (start / count) ** 1.5) / (end - start)] * (end - start)
        end = start
    return sizes[::-1]


def _tapered(sizes: list[float]) -> list[float]:
    """The shares with the last few halved, pair by pair."""
    halvings = min(len(sizes) // 12, 6)
    kept = sizes[: len(sizes) - 2 * halvings]
    kept += [kept[-1] / 2 ** (1 + n // 2) for n in range(2 * halvings)]
    total = sum(kept)
    return [share / total for share in kept]
