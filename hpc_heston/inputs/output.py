"""The keys of [output]."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field, PlainValidator

from hpc_heston.inputs.model import VARIANCE
from hpc_heston.inputs.option import Amount
from hpc_heston.inputs.spec import Many, NonNegative, Positive, Spec


class Output(Spec):
    """What to report. The domain is chosen to serve `spots` and `variances`."""

    spots: Annotated[tuple[Amount, ...], Many] = ()
    variances: Annotated[tuple[Annotated[float, PlainValidator(VARIANCE.check)], ...], Many] = ()
    snapshots: Annotated[tuple[NonNegative, ...], Many] = ()
    greeks: bool = False
    exercise_boundary: bool = False
    file: Annotated[str, Field(min_length=1)] | None = None
    checkpoint_seconds: Positive = 600.0
