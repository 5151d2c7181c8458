"""A solution as it stands at one of its snapshots."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.dated import years_from_today
from hpc_heston.inputs.leverage import delayed
from hpc_heston.inputs.model import varying
from hpc_heston.inputs.option import SAME_DATE
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition

# Times are printed to six digits, and what was printed must be accepted.
_SAME_TIME = 1e-5


def snapshot_times(solution: Solution) -> list[float]:
    return solution.read("time").tolist() if "snapshots" in solution.names else []


def later_snapshots(solution: Solution) -> list[tuple[int, float]]:
    """The layer and the time of each snapshot after today."""
    return [(layer, time) for layer, time in enumerate(snapshot_times(solution)) if time > 0]


def at_time(solution: Solution, time: Any) -> Solution:
    """The solution as it stands `time` years from today, which must be before the maturity."""
    if time is None or (time := years_from_today(solution.option, "time", time)) == 0:
        return solution
    times = snapshot_times(solution)
    misses = np.abs(np.array(times) - time)
    if not times or misses.min() > _SAME_TIME * time:
        kept = "use one of " + ", ".join(f"{one:g}" for one in times) if times else "list it in output.snapshots"
        raise InputError("time", f"the result has no snapshot at {time:g} years; {kept}")
    later = at_snapshot(solution, int(misses.argmin()))
    if later.option.maturity == 0:
        raise InputError(
            "time", f"{time:g} years is the maturity, when the price is the payoff; choose an earlier time"
        )
    return later


def at_snapshot(solution: Solution, layer: int) -> Solution:
    """A solution whose today is the time of a snapshot. Its contract serves to read prices, not to solve again."""
    time, model, option = snapshot_times(solution)[layer], solution.model, solution.option
    slack = SAME_DATE * option.maturity

    def left(date: float) -> float:
        return min(date, option.maturity) - time if date > time + slack else 0.0

    # With no date left, one at maturity stands in: an empty list would mean "always".
    dates: dict[str, Any] = {
        name: [left(date) for date in given if date >= time - slack] or [left(option.maturity)]
        for name in ("exercise_times", "barrier_times")
        if (given := getattr(option, name))
    }
    if option.barrier_window:
        start, end = option.barrier_window
        if end > time + 3 * slack:
            dates["barrier_window"] = left(start), left(end)
        else:
            dates |= {"barrier_window": None, "barrier_times": [0.0 if end >= time - slack else left(option.maturity)]}
    dividends = [(left(date), amount) for date, amount in option.cash_dividends if left(date)]
    later = {name: _delayed(function, time) for name, function in varying(model).items()}
    if model.leverage is not None:
        later["leverage"] = delayed(model.leverage, time)
    return Solution(
        model.replace(**later),
        option.replace(maturity=left(option.maturity), cash_dividends=dividends, **dates),
        solution.info | {"time": time},
        {"spot": solution.spot, "variance": solution.variance},
        _Snapshot(solution, layer),
        errors=None if solution._errors is None else solution._errors.at_snapshot(layer),
    )


def _delayed(function: Any, delay: float) -> Any:
    """A parameter as seen from `delay` years on. A table stays a table, so that it keeps its closed form."""
    if not isinstance(function, Curve):
        return lambda time: function(time + delay)
    times = [delay, *(time for time in function.times if time > delay)]
    return function.replace(times=[time - delay for time in times], values=[function(time) for time in times])


class _Snapshot:
    """A store whose "value" is one layer of another solution's snapshots."""

    def __init__(self, solution: Solution, layer: int) -> None:
        self.partition: Partition = solution._store.partition
        self._store, self._layer = solution._store, layer

    def layers(self) -> dict[str, int | None]:
        return {"value": None}

    def pieces(
        self, name: str, layer: int | None, rows: slice, columns: slice
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        return self._store.pieces("snapshots", self._layer, rows, columns)
