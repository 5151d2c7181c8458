"""Parameters that change with time. Time is in years from today, never time to maturity."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from hpc_heston.inputs.dated import Dated, years_from_today
from hpc_heston.inputs.spec import Many, Number, Word, to_number
from hpc_heston.inputs.years import Calendar, Moment, Time, Times
from hpc_heston.runtime.errors import InputError


class Curve(Dated):
    """A table of `values` at `times`, in years from today, starting at 0.

    With "constant" interpolation each value holds from its time until the next. With "linear" the values are joined by
    straight lines. Either way the last value holds for ever after. Times may be tenors, or dates counted from
    `valuation_date`, as in `Option`.
    """

    _positional: ClassVar = ("times", "values", "interpolation")
    times: Times
    values: Annotated[tuple[Number, ...], Many]
    interpolation: Annotated[Literal["constant", "linear"], Word] = "constant"

    if TYPE_CHECKING:  # for editors; `Spec` takes the arguments

        def __init__(
            self,
            times: ArrayLike | Iterable[Time],
            values: ArrayLike,
            interpolation: Literal["constant", "linear"] = "constant",
            *,
            valuation_date: Moment | None = None,
            day_count: str | None = None,
        ) -> None: ...

    @classmethod
    def _time_readers(cls, calendar: Calendar) -> dict[str, Callable[[Any], Any]]:
        return {"times": calendar.each_in_years}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.times or self.times[0] != 0:
            raise InputError("times", "must start at 0: they are years from today, each the start of its value")
        if any(later <= earlier for earlier, later in zip(self.times, self.times[1:], strict=False)):
            raise InputError("times", "must increase; sort them and drop repeats")
        if len(self.values) != len(self.times):
            raise InputError("values", f"has {len(self.values)} entries for {len(self.times)} times; give one for each")
        return self

    def __call__(self, time: Time) -> float:
        time = time if isinstance(time, float) else years_from_today(self, "time", time)
        if self.interpolation == "linear":
            return float(np.interp(time, self.times, self.values))
        return self.values[max(bisect.bisect_right(self.times, time) - 1, 0)]


Parameter = float | Callable[[float], float]


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take, whether it is a number, a table or a function."""

    low: float
    high: float
    hint: str = ""

    def check(self, value: Any) -> float:
        number = to_number(value)
        if not self.low <= number <= self.high:
            raise ValueError(f"must be between {self.low:g} and {self.high:g}, not {number:g}{self.hint}")
        return number

    def parse(self, value: Any) -> Parameter:
        if isinstance(value, Mapping):
            value = Curve(**value)
        if isinstance(value, Curve):
            for entry in value.values:
                self.check(entry)
        return value if callable(value) else self.check(value)


def integral(parameter: Parameter, start: np.ndarray, end: float) -> np.ndarray:
    """The integral of a parameter from each time in `start` to `end`."""
    if not callable(parameter):
        return parameter * (end - start)
    inner = [time for time in parameter.times if time < end] if isinstance(parameter, Curve) else []
    knots = np.unique(np.concatenate([np.ravel(start), inner, [end]]))
    pieces = zip(knots[:-1], knots[1:], strict=True)
    if isinstance(parameter, Curve):
        areas = [(b - a) * parameter((a + b) / 2) for a, b in pieces]  # the midpoint rule is exact on each piece
    else:
        from scipy.integrate import quad

        areas = [quad(parameter, a, b, epsabs=1e-14, epsrel=1e-13, limit=200, full_output=1)[0] for a, b in pieces]
    to_end = np.append(np.cumsum(areas[::-1])[::-1], 0.0)
    return to_end[np.searchsorted(knots, start)]
