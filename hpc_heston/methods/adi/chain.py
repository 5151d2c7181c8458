"""The ranks that share some grid lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.runtime.partition import SPOT


class Chain:
    """This rank's `place` among the `length` ranks along an axis, and persistent messages to and from the others."""

    def __init__(self, partition: Any, axis: int) -> None:
        self.place, self.length = partition.place[axis], partition.ranks[axis]
        self._requests, self.status = partition.requests, partition.requests.status
        self._stride = 1 if axis == SPOT else partition.ranks[SPOT]
        self._first = partition.team.rank - self.place * self._stride

    def send(self, buffer: np.ndarray, place: int, tag: int) -> int:
        """A request, which does nothing if the chain has no such `place`."""
        return self._requests.send(buffer, self._rank(place), tag)

    def receive(self, buffer: np.ndarray, place: int, tag: int) -> int:
        return self._requests.receive(buffer, self._rank(place), tag)

    def _rank(self, place: int) -> int | None:
        return self._first + place * self._stride if 0 <= place < self.length else None
