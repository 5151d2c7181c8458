"""The leverage L(spot, time) that multiplies the spot's volatility: a table, or a user's function."""

from __future__ import annotations

import bisect
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, model_validator

from hpc_heston.inputs.dated import Dated, years_from_today
from hpc_heston.inputs.leverage_file import MOST_ENTRIES, read_leverage, to_entry
from hpc_heston.inputs.spec import Many, Positive, Word, to_list
from hpc_heston.inputs.years import Calendar, Time, Times, calendar_of
from hpc_heston.runtime.arrays import evaluated, thinned
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten
from hpc_heston.runtime.paths import user_path

# A power of the spot passes any size at one end of a wide mesh. A larger factor would only spoil the rounding.
CAP = 1000.0

Leverage = Callable[[Any, float], Any]


class Profile(Protocol):
    """The leverage at one time."""

    def __call__(self, spots: np.ndarray) -> np.ndarray: ...

    def __hash__(self) -> int: ...

    def kinks(self) -> tuple[float, ...]:
        """The spots at which it is known to bend."""


def _rows(values: Any) -> tuple[tuple[float, ...], ...]:
    def entry(row: int, column: int, value: Any) -> float:
        try:
            return to_entry(value)
        except ValueError as error:
            raise ValueError(f"row {row}, entry {column} {error}") from None

    rows = [to_list(row) for row in to_list(values)]
    if sum(map(len, rows)) > MOST_ENTRIES:
        raise ValueError(f"has more than the limit of {MOST_ENTRIES:,} entries; keep fewer times or spots")
    return tuple(tuple(entry(j, i, value) for i, value in enumerate(row, 1)) for j, row in enumerate(rows, 1))


class LeverageTable(Dated):
    """A row of `values` for each of the `times`, with an entry for each of the `spots`.

    It is linear in the spot, and in time too unless `interpolation` is "constant", when each row holds from its time
    until the next. Beyond its ends it is flat.
    """

    times: Times
    spots: Annotated[tuple[Positive, ...], Many]
    values: Annotated[tuple[tuple[float, ...], ...], PlainValidator(_rows)]
    interpolation: Annotated[Literal["linear", "constant"], Word] = "linear"

    @classmethod
    def _time_readers(cls, calendar: Calendar) -> dict[str, Callable[[Any], Any]]:
        return {"times": calendar.each_in_years}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, nodes in (("times", self.times), ("spots", self.spots)):
            if not nodes:
                raise InputError(name, "is empty; give at least one")
            for earlier, later in pairwise(nodes):
                if later <= earlier:
                    raise InputError(name, f"must increase, but {later:g} follows {earlier:g}; sort them, drop repeats")
        if len(self.values) != len(self.times):
            raise InputError("values", f"has {len(self.values)} rows for {len(self.times)} times; give a list for each")
        for number, row in enumerate(self.values, 1):
            if len(row) != len(self.spots):
                raise InputError(
                    "values", f"row {number} has {len(row)} entries for {len(self.spots)} spots; give one for each"
                )
        return self

    def row(self, time: float) -> tuple[float, ...]:
        """The values at the table's spots, `time` years from today."""
        later = bisect.bisect_right(self.times, time)
        if later in (0, len(self.times)) or self.interpolation == "constant":
            return self.values[max(later - 1, 0)]
        share = (time - self.times[later - 1]) / (self.times[later] - self.times[later - 1])
        return tuple(a + share * (b - a) for a, b in zip(self.values[later - 1], self.values[later], strict=True))

    def __call__(self, spot: ArrayLike, time: Time) -> np.ndarray:
        return profile(self, years_from_today(self, "time", time))(np.asarray(spot, dtype=float))

    def table(self) -> dict[str, Any]:
        """As a job file, or JSON, holds it."""
        values = [list(row) for row in self.values]
        return self.__dict__ | {"times": list(self.times), "spots": list(self.spots), "values": values}


@dataclass(frozen=True)
class _Row:
    spots: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, spots: np.ndarray) -> np.ndarray:
        return np.minimum(np.interp(spots, self.spots, self.values), CAP)

    def kinks(self) -> tuple[float, ...]:
        return self.spots


class _Instant:
    """A user's function at one time. No two are equal, since a function may change between calls, as in a bump."""

    def __init__(self, function: Leverage, time: float) -> None:
        self._function, self._time = function, time

    def kinks(self) -> tuple[float, ...]:
        return ()

    def __call__(self, spots: np.ndarray) -> np.ndarray:
        flat, function, time = np.array(spots, dtype=float).ravel(), self._function, self._time
        try:
            values = evaluated(lambda spot: function(spot, time), flat)
        except Exception as error:
            raise InputError(
                "leverage", f"the function must take a spot and a time in years, but fails at time {time:g}: {error!r}"
            ) from error
        if not (good := np.isfinite(values) & (values >= 0)).all():
            raise InputError(
                "leverage",
                f"the function gives {values[~good][0]:g} at spot {flat[~good][0]:g} and time {time:g} (years); "
                "make it finite and at least 0 at every positive spot",
            )
        return np.minimum(values, CAP).reshape(np.shape(spots))


def profile(leverage: Leverage, time: float) -> Profile:
    """The leverage `time` years from today, as a function of an array of spots. Equal rows give equal profiles."""
    if isinstance(leverage, LeverageTable):
        return _Row(leverage.spots, leverage.row(time))
    return _Instant(leverage, time)


def changes_with_time(leverage: Leverage | None) -> bool:
    """A function is always assumed to change, since there is no way to tell."""
    if isinstance(leverage, LeverageTable):
        return any(row != leverage.values[0] for row in leverage.values)
    return leverage is not None


def _thinned(nodes: np.ndarray, most: int) -> np.ndarray:
    return nodes[thinned(nodes.size, most)]


def fingerprint(leverage: Leverage, spots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Values by which a function is known again: at these spots and times, or at some of them if they are many."""
    return np.concatenate([profile(leverage, time)(_thinned(spots, 1025)) for time in _thinned(times, 129).tolist()])


def recorded(leverage: Leverage, spots: np.ndarray | None, times: np.ndarray) -> dict[str, Any]:
    """As a file holds it: a table whole, and a function by its name and, given `spots`, by a table of its values."""
    if isinstance(leverage, LeverageTable):
        return leverage.table()
    name = {"function": getattr(leverage, "__qualname__", type(leverage).__name__)}
    if spots is None:
        return name
    spots = _thinned(spots, MOST_ENTRIES // times.size)
    values = [profile(leverage, time)(spots).tolist() for time in times.tolist()]
    return {**name, "times": times.tolist(), "spots": spots.tolist(), "values": values}


def delayed(leverage: Leverage, delay: float) -> Leverage:
    """The leverage as seen from `delay` years on."""
    if not isinstance(leverage, LeverageTable):
        return lambda spot, time: leverage(spot, time + delay)
    times = [delay, *(time for time in leverage.times if time > delay)]
    return leverage.replace(times=[time - delay for time in times], values=[leverage.row(time) for time in times])


def to_leverage(value: Any) -> Leverage | None:
    return value if value is None or callable(value) else leverage_table(value, Path())


def leverage_table(value: Any, folder: Path) -> LeverageTable:
    """From a number, a table's keys, a file's path within `folder`, or keys with `file` in the place of the numbers."""
    if isinstance(value, numbers.Real):
        return LeverageTable(times=(0,), spots=(1,), values=((to_entry(value),),))
    if isinstance(value, str | os.PathLike):
        return LeverageTable(**read_leverage(folder / user_path(value, "file"), Calendar()))
    if not isinstance(value, Mapping):
        raise ValueError(
            "must be a function of spot and time, a table with times, spots and values, or the path of a CSV file, "
            f"not {shorten(value)}"
        )
    keys = {str(key): entry for key, entry in value.items()}
    if "file" in keys:
        file = keys.pop("file")
        if both := [key for key in ("times", "spots", "values") if key in keys]:
            raise InputError(both[0], "and file are both given; keep one")
        calendar = calendar_of(keys.get("valuation_date"), keys.get("day_count"))
        keys |= read_leverage(folder / user_path(file, "file"), calendar)
    return LeverageTable(**keys)
