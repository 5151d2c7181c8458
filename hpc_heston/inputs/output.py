"""The keys of [output]."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from hpc_heston.inputs.dated import Dated
from hpc_heston.inputs.model import VARIANCE
from hpc_heston.inputs.option import Amount
from hpc_heston.inputs.spec import Many, Positive
from hpc_heston.inputs.years import Calendar, Times
from hpc_heston.runtime.errors import InputError

MOST_PRICES = 1_000_000


class Output(Dated):
    """What to report. The domain is chosen to serve `spots` and `variances`."""

    spots: Annotated[tuple[Amount, ...], Many] = ()
    variances: Annotated[tuple[Annotated[float, PlainValidator(VARIANCE.check)], ...], Many] = ()
    snapshots: Times = ()
    greeks: bool = False
    exercise_boundary: bool = False
    file: Annotated[str, Field(min_length=1)] | None = None
    checkpoint_seconds: Positive = 600.0
    error: bool = True

    @classmethod
    def _time_readers(cls, calendar: Calendar) -> dict[str, Callable[[Any], Any]]:
        return {"snapshots": calendar.each_in_years}

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if max(len(self.spots), 1) * max(len(self.variances), 1) > MOST_PRICES:
            raise InputError(
                "spots",
                f"{len(self.spots):,} spots by {len(self.variances):,} variances are more than the limit of "
                f"{MOST_PRICES:,} prices; list fewer, and read the rest from the result file",
            )
        return self
