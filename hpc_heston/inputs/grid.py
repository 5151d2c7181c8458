"""The resolution and extent that the user asks for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from hpc_heston.inputs.spec import Count, NonNegative, Positive, Spec, Word
from hpc_heston.runtime.errors import InputError

Points = Annotated[Count, Field(ge=8, le=10**7)]


class Grid(Spec):
    """Numbers of nodes and steps. Whatever is left out is chosen by the method from the model and the contract.

    spot_min, spot_max, variance_min, variance_max
                  the ends of the mesh
    spacing       "stretched" to be dense where the price bends, or "uniform" in log-spot and variance
    time_spacing  "graded" to take shorter steps near maturity, or "uniform"
    spot_ranks    the number of ranks along the spot axis; the others divide the variance axis
    """

    _positional: ClassVar = ("spot_points", "variance_points", "time_steps")
    spot_points: Points | None = None
    variance_points: Points | None = None
    time_steps: Annotated[Count, Field(le=10**7)] | None = None
    spot_min: Positive | None = None
    spot_max: Positive | None = None
    variance_min: NonNegative | None = None
    variance_max: Positive | None = None
    spacing: Annotated[Literal["stretched", "uniform"] | None, Word] = None
    time_spacing: Annotated[Literal["graded", "uniform"] | None, Word] = None
    spot_ranks: Count | None = None

    if TYPE_CHECKING:  # for editors; `Spec` takes the arguments

        def __init__(
            self,
            spot_points: int | None = None,
            variance_points: int | None = None,
            time_steps: int | None = None,
            *,
            spot_min: float | None = None,
            spot_max: float | None = None,
            variance_min: float | None = None,
            variance_max: float | None = None,
            spacing: Literal["stretched", "uniform"] | None = None,
            time_spacing: Literal["graded", "uniform"] | None = None,
            spot_ranks: int | None = None,
        ) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        for axis in ("spot", "variance"):
            low, high = getattr(self, f"{axis}_min"), getattr(self, f"{axis}_max")
            if low is not None and high is not None and low >= high:
                raise InputError(f"{axis}_min", f"must be below {axis}_max, {high:g}")
        return self
