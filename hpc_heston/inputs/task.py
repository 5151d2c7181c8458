"""What a method is asked to solve, and what to report of it."""

from __future__ import annotations

from dataclasses import dataclass

from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import SAME_DATE, Option
from hpc_heston.inputs.output import Output
from hpc_heston.runtime.errors import InputError


@dataclass(frozen=True)
class Task:
    model: Heston
    option: Option
    grid: Grid
    output: Output

    def __post_init__(self) -> None:
        maturity, times = self.option.maturity, self.output.snapshots
        if maturity == 0:
            raise InputError("option.maturity", "is 0, which leaves nothing to solve; `price` gives the payoff")
        if max(times, default=0) > maturity * (1 + SAME_DATE):
            problem = f"{max(times):g} is after the maturity {maturity:g}; times are years from today"
            raise InputError("output.snapshots", problem)
        if any(later <= earlier for earlier, later in zip(times, times[1:], strict=False)):
            raise InputError("output.snapshots", "must increase; sort them and drop repeats")
        if self.output.exercise_boundary and (self.option.exercise != "american" or self.option.payoff != "vanilla"):
            raise InputError("output.exercise_boundary", "is for American puts and calls; leave it out")
