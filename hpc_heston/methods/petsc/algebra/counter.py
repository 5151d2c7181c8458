"""What the solvers of one stepper report to: the counts for the result file, and the step to blame for a failure."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from hpc_heston.runtime.errors import SolveError


class Counter:
    """Writes into a stepper's `counts` and `scalars`. The stepper sets `step` before it solves."""

    def __init__(self, counts: dict[str, np.ndarray], scalars: dict[str, float], steps: int) -> None:
        self.counts, self.scalars, self.steps = counts, scalars, steps
        self.step = 0

    def register(self, *names: str) -> None:
        for name in names:
            self.counts.setdefault(name, np.zeros(self.steps, np.int64))

    def add(self, name: str, count: int = 1) -> None:
        self.counts[name][self.step] += count

    def fail(self, solver: str, reason: str, mend: str) -> NoReturn:
        raise SolveError(f"{solver} did not converge in step {self.step + 1} of {self.steps}: {reason}; {mend}")


def reason_of(solver: Any) -> str:
    """PETSc's name for why a KSP, SNES or TS stopped."""
    code = solver.getConvergedReason()
    names = (name for name, value in vars(solver.ConvergedReason).items() if value == code and "VERGED_" in name)
    return next(names, f"reason {code}")
