"""Everything about a solve that is settled before it starts and is the same on every rank."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpc_heston.discrete.schedule import Schedule
from hpc_heston.equation.problem import Problem

T = TypeVar("T")


class Plan(NamedTuple):
    legs: tuple[Problem, ...]
    x: np.ndarray
    v: np.ndarray
    schedule: Schedule
    variance: float  # a typical one
    notes: tuple[str, ...] = ()  # warnings for the user, such as how the requested grid was adjusted
    shared: dict[Hashable, Any] | None = None  # with other plans for the same legs; see `reuse`

    def reuse(self, name: Hashable, nodes: np.ndarray, make: Callable[[], T]) -> T:
        """`make()`, or what it gave a plan with the same `shared` for this name and these nodes. Do not change it."""
        if self.shared is None:
            return make()
        if (found := self.shared.get(key := (name, nodes.tobytes()))) is None:
            found = self.shared[key] = make()
        return found

    def spots(self) -> np.ndarray:
        """The nodes as spots today."""
        return self.legs[0].spots(self.x, self.schedule.tau[-1])
