"""The keys of [study]."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.spec import Number, Spec, Word, to_count, to_list, to_number, to_word
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest

COUNTS = ("spot_points", "variance_points", "time_steps")
# The power of `ratio` by which each of COUNTS grows from one level to the next.
REFINEMENTS = {
    "both": (1, 1, 1),
    "space": (1, 1, 0),
    "time": (0, 0, 1),
    "parabolic": (1, 1, 2),
    "spot": (1, 0, 0),
    "variance": (0, 1, 0),
}
REFERENCES = ("auto", "closed-form", "integral-equation", "finer", "finest", "none")
_MOST_LEVELS = 50


def _levels(value: Any) -> int | tuple[dict[str, Any], ...]:
    if not isinstance(value, list | tuple):
        if not 1 <= to_count(value) <= _MOST_LEVELS:
            raise ValueError(f"must be from 1 to {_MOST_LEVELS}, not {shorten(value)}")
        return to_count(value)
    if not 1 <= len(value) <= _MOST_LEVELS:
        raise ValueError(f"must list from 1 to {_MOST_LEVELS} levels")
    return tuple(map(_level, value))


def _level(entry: Any) -> dict[str, Any]:
    if isinstance(entry, list | tuple) and len(entry) in (2, 3):
        entry = dict(zip(COUNTS, entry, strict=False))
    if not isinstance(entry, Mapping):
        raise ValueError(
            f"lists each level as [spot_points, variance_points, time_steps] or as a table such as "
            f"{{time_steps = 64}}, not {shorten(entry)}"
        )
    return {f"grid.{key}" if key in Grid.model_fields else key: value for key, value in entry.items()}


def _reference(value: Any) -> Any:
    if isinstance(value, Mapping) and value:
        return dict(value)
    if isinstance(value, str) and (word := to_word(value).replace("_", "-").replace(" ", "-")) in REFERENCES:
        return word
    if isinstance(value, os.PathLike) or (isinstance(value, str) and ("." in value or "/" in value)):
        return os.path.join(".", os.path.expanduser(value))
    raise ValueError(f"{shorten(value)} is no result file, table of keys or keyword; {suggest(value, REFERENCES)}")


def _range(value: Any) -> tuple[float, float]:
    ends = [to_number(end) for end in to_list(value)]
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"must be [low, high] with 0 <= low < high, not {shorten(value)}")
    return ends[0], ends[1]


def _sweep(value: Any, prefix: str = "") -> dict[str, list[Any]]:
    """By dotted key. TOML turns an unquoted dotted key into nested tables."""
    if not isinstance(value, Mapping):
        raise ValueError("must be a table: write [study.sweep] and, on the line below, model.rho = [-0.5, 0.5]")
    found: dict[str, list[Any]] = {}
    for name, values in value.items():
        key = f"{prefix}{name}"
        if isinstance(values, Mapping):
            more = _sweep(values, f"{key}.")
        elif isinstance(values, str) or not to_list(values):
            raise InputError(key, f"must be a list of values in brackets, not {shorten(values)}")
        else:
            more = {key: to_list(values)}
        if twice := found.keys() & more.keys():
            raise InputError(twice.pop(), "is given twice; keep one")
        found |= more
    return found


def _variants(value: Any) -> tuple[dict[str, Any], ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(entry, Mapping) for entry in value):
        raise ValueError("must be a list of tables: start each with [[study.variants]]")
    return tuple(map(dict, value))


class Settings(Spec):
    refine: Annotated[Literal["both", "space", "time", "parabolic", "spot", "variance"], Word] = "both"
    levels: Annotated[Any, PlainValidator(_levels)] = None
    ratio: Annotated[Number, Field(gt=1, le=16)] = 2.0
    reference: Annotated[Any, PlainValidator(_reference)] = "auto"
    spot_range: Annotated[Any, PlainValidator(_range)] = None
    variance_range: Annotated[Any, PlainValidator(_range)] = None
    sweep: Annotated[Any, PlainValidator(lambda value: _sweep(value))] = {}
    variants: Annotated[Any, PlainValidator(_variants)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.levels, tuple):
            for name in sorted({"refine", "ratio"} & self.model_fields_set):
                raise InputError(name, "has no effect when the levels are listed; leave it out, or give their number")
        return self

    def level_count(self) -> int:
        """Four, unless the study only sweeps."""
        if isinstance(self.levels, tuple):
            return len(self.levels)
        only_sweeps = (self.sweep or self.variants) and not {"refine", "ratio"} & self.model_fields_set
        return self.levels or (1 if only_sweeps else 4)
