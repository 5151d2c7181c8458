"""The base of every input table: immutable, validated by pydantic, with errors that name the field and the mend."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest


def is_numpy_time(value: Any) -> bool:
    """NumPy's dates and durations turn into plain integers, without their unit, when asked for a number."""
    return getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M")


def to_number(value: Any) -> float:
    """A finite float from a number or from text such as '0.05' or '5%'."""
    if is_numpy_time(value):
        raise ValueError(f"must be a number, not the date or duration {shorten(value)}")
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, str | numbers.Number):
        raise ValueError(f"must be a number, not {shorten(value)}")
    try:
        if isinstance(value, str) and value.strip().endswith("%"):
            # Through the exponent, so that '5.07%' is the very float that '0.0507' is.
            digits, _, exponent = value.strip()[:-1].strip().lower().partition("e")
            number = float(f"{digits}e{int(exponent or 0) - 2}")
        else:
            number = float(value)  # type: ignore[arg-type]
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"must be a number such as 0.05 or 5%, not {shorten(value)}") from None
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {shorten(value)}")
    return number


def named_number(field: str, value: Any) -> float:
    """A number, or an `InputError` of `field`."""
    try:
        return to_number(value)
    except ValueError as error:
        raise InputError(field, str(error)) from None


def to_positive(field: str, value: Any) -> float:
    """A number above 0, or an `InputError` of `field`."""
    if (number := named_number(field, value)) <= 0:
        raise InputError(field, f"must be above 0, not {number:g}")
    return number


def to_count(value: Any) -> int:
    number = to_number(value)
    if number != int(number):
        raise ValueError(f"must be a whole number, not {shorten(value)}")
    return int(number)


def to_word(value: Any) -> Any:
    """A keyword in any letter case, with stray spaces."""
    return value.strip().lower() if isinstance(value, str) else value


def to_list(value: Any) -> list[Any]:
    """A list from a sequence, a lone value or text with spaces between the items."""
    if isinstance(value, str):
        return list(value.split())
    if is_numpy_time(value):
        return list(value) if value.ndim else [value[()]]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, Mapping) else [value]


Word = BeforeValidator(to_word)
Many = BeforeValidator(to_list)
Number = Annotated[float, BeforeValidator(to_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(to_count), Field(ge=1)]

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


class Spec(BaseModel):
    """A frozen table of inputs. Bad values raise `InputError`."""

    # Schemas are built on first use, so that a command pays only for the tables it reads.
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    _positional: ClassVar[tuple[str, ...]] = ()
    _unstored: ClassVar[tuple[str, ...]] = ()  # keys that only say how to read the others

    def __init__(self, /, *args: Any, **fields: Any) -> None:
        if len(args) > len(self._positional):
            raise InputError(type(self).__name__, f"takes {len(self._positional)} values by position; name the rest")
        for name, value in zip(self._positional, args, strict=False):
            if name in fields:
                raise InputError(name, "is given twice, by position and by name; keep one")
            fields[name] = value
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise _explain(type(self), error) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        return type(self)(**{**{name: getattr(self, name) for name in self.model_fields_set}, **changes})

    @classmethod
    def _from_table(cls, section: str, table: Any) -> Self:
        """Build from a job file's `[section]`, naming errors as section.key."""
        if not isinstance(table, Mapping):
            raise InputError(section, f"must be a table: write [{section}] with its keys on the lines below")
        try:
            return cls(**table)
        except InputError as error:
            raise InputError(f"{section}.{error.field}", error.problem) from None


def _explain(spec: type[Spec], error: ValidationError) -> InputError:
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    field = str(first["loc"][0]) if first["loc"] else ""
    context = first.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, InputError):
        return InputError(f"{field}.{cause.field}" if field else cause.field, cause.problem)
    if first["type"] == "extra_forbidden":
        if field in ("spot", "v0"):
            problem = "does not belong here; pass it to price(), or list it in a job's output.spots or variances"
            return InputError(field, problem)
        return InputError(field, "unknown key; " + suggest(field, [*spec.model_fields, *spec._unstored]))
    if first["type"] == "missing":
        return InputError(field, "is missing; give it a value")
    if cause is not None:
        return InputError(field, str(cause))
    for key, words in _BOUNDS.items():
        if key in context:
            return InputError(field, f"must be {words} {context[key]:g}, not {shorten(first['input'])}")
    return InputError(field, f"{first['msg'].replace('Input should', 'must')}, not {shorten(first['input'])}")


def require_instance(**arguments: tuple[Any, type]) -> None:
    """Refuse an argument that is not of its class, as when a model and an option are swapped."""
    for name, (value, kind) in arguments.items():
        if not isinstance(value, kind):
            raise InputError(name, f"must be an hpc_heston.{kind.__name__}, not {shorten(value)}")


def number_between(name: str, value: Any, low: float, high: float, meaning: str) -> float:
    """An argument as a number within limits. `meaning` tells the user what it is."""
    if not low <= (number := named_number(name, value)) <= high:
        raise InputError(name, f"must be between {low:g} and {high:g}, not {number:g}; it is {meaning}")
    return number
