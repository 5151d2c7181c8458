"""The keys of [output]."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from hpc_heston.inputs.dated import Dated
from hpc_heston.inputs.model import VARIANCE
from hpc_heston.inputs.option import Amount
from hpc_heston.inputs.spec import Many, Positive
from hpc_heston.inputs.years import Calendar, Times
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.paths import user_path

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
        check_table_size("spots", len(self.spots), len(self.variances))
        return self


def default_output(output: Output, job_file: Path) -> Path:
    """The file that the job names, or else one with the job's name in the working folder."""
    return user_path(output.file, "output.file") if output.file else Path(f"{job_file.stem}.h5")


def check_table_size(field: str, spots: int, variances: int) -> None:
    if max(spots, 1) * max(variances, 1) > MOST_PRICES:
        raise InputError(
            field,
            f"{spots:,} spots by {variances:,} variances are more than the limit of {MOST_PRICES:,} prices; "
            "list fewer, and read the rest from the result file",
        )
