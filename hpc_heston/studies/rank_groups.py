"""Dividing the ranks among cases: small ones side by side, large ones on all ranks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import process_grid

_AMPLE = 2**15  # with this many points each, ranks spend little of their time on messages
_SCANT = 2**12  # with fewer, a further rank is of no use even if it would be idle


class Load(NamedTuple):
    shape: tuple[int, int]
    seconds: float  # on one core
    spot_ranks: int | None = None


class Round(NamedTuple):
    """Group n is the `width` ranks from n * width on, and solves the cases `queues[n]` in turn."""

    width: int
    queues: list[list[int]]


def rounds(loads: Mapping[int, Load], ranks: int) -> list[Round]:
    """A timetable for the cases in `loads`. Small ones come first, so that a large one that fails costs no others."""
    by_width: dict[int, list[int]] = {}
    for index, load in loads.items():
        wanted = max(load.shape[0] * load.shape[1] // _AMPLE, 1)
        groups = max(ranks >> (wanted.bit_length() - 1), 1)
        by_width.setdefault(_fitting([load], ranks // groups, ranks), []).append(index)
    found = []
    for width, members in sorted(by_width.items()):
        own = [loads[index] for index in members]
        spare = min(ranks // len(members), *(load.shape[0] * load.shape[1] // _SCANT for load in own))
        width = max(width, _fitting(own, spare, width))
        queues: list[list[int]] = [[] for _ in range(min(ranks // width, len(members)))]
        for index in sorted(members, key=lambda index: -loads[index].seconds):
            min(queues, key=lambda queue: sum(loads[other].seconds for other in queue)).insert(0, index)
        found.append(Round(width, queues))
    return found


def _fitting(loads: list[Load], wanted: int, most: int) -> int:
    """The most ranks up to `wanted` that can share each of the grids; failing that the fewest; failing that `most`."""
    for width in (*range(wanted, 0, -1), *range(wanted + 1, most)):
        with suppress(InputError):
            for load in loads:
                process_grid(load.shape, width, load.spot_ranks)
            return width
    return most
