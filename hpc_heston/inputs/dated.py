"""The base of the input tables that hold times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from pydantic import PrivateAttr, model_validator

from hpc_heston.inputs.dates import is_date
from hpc_heston.inputs.spec import Spec
from hpc_heston.inputs.years import Calendar, calendar_of
from hpc_heston.runtime.errors import InputError, naming
from hpc_heston.runtime.messages import shorten


@dataclass(frozen=True)
class _Origin:
    """Tables with the same years are equal, whatever calendar those came from."""

    calendar: Calendar = field(default=Calendar(), compare=False)


class Dated(Spec):
    """A table whose times may be given in any way. It keeps them as years.

    It remembers its valuation date and day count only to read further times alike. No file records them.
    """

    _unstored: ClassVar = Calendar._fields
    _origin: _Origin = PrivateAttr(default_factory=_Origin)

    def __init__(self, /, *args: Any, **fields: Any) -> None:
        super().__init__(*args, **fields)
        if given := {key: fields[key] for key in self._unstored if key in fields}:
            self._origin = _Origin(calendar_of(**given))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one. New times are read as the old ones were."""
        if (calendar := self._origin.calendar) == Calendar():
            return super().replace(**changes)
        today = calendar_of(changes.get("valuation_date")).valuation_date
        kept = [key for key in self._time_readers(calendar) if getattr(self, key) and key not in changes]
        if kept and today and calendar.valuation_date not in (None, today):
            raise InputError("valuation_date", f"does not move {kept[0]}, which is kept in years; give that again")
        return super().replace(**calendar_keys(self) | changes)

    @classmethod
    def _time_readers(cls, calendar: Calendar) -> dict[str, Callable[[Any], Any]]:
        """For each key that holds times, what turns them into years."""
        raise NotImplementedError

    @model_validator(mode="before")
    @classmethod
    def _resolve_times(cls, given: dict[str, Any]) -> dict[str, Any]:
        fields = dict(given)
        if misspelt := [key for key in fields if key not in cls.model_fields and key not in cls._unstored]:
            return {misspelt[0]: None}  # pydantic names it; it may be the valuation date that a time then lacks
        calendar = calendar_of(*(fields.pop(key, None) for key in cls._unstored))
        for name, read in cls._time_readers(calendar).items():
            if name in fields:
                with naming(name):
                    fields[name] = read(fields[name])
        return fields


def years_from_today(
    table: Dated, name: str, time: Any, read: Callable[[Calendar, Any], float] = Calendar.in_years
) -> float:
    """The argument `name`, read as `table` read its own times."""
    calendar = table._origin.calendar
    if calendar.valuation_date is None and is_date(time):
        raise InputError(
            name,
            f"{shorten(time)} is a date, but the {type(table).__name__.lower()} has no valuation_date to count from, "
            "and a result file keeps none; give years from today, a tenor (3M) or a duration",
        )
    with naming(name):
        return read(calendar, time)


def calendar_keys(table: Dated) -> dict[str, Any]:
    """The keys with which another table reads its times as this one did."""
    return table._origin.calendar._asdict()
