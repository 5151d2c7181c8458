"""Everything about a solve that is settled before it starts and is the same on every rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.schedule import Schedule
from hpc_heston.equation.problem import Problem


class Plan(NamedTuple):
    legs: tuple[Problem, ...]
    x: np.ndarray
    v: np.ndarray
    schedule: Schedule
    variance: float  # a typical one
    notes: tuple[str, ...] = ()  # warnings for the user, such as how the requested grid was adjusted

    def spots(self) -> np.ndarray:
        """The nodes as spots today."""
        return self.legs[0].spots(self.x, self.schedule.tau[-1])
