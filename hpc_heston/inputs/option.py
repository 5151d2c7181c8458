"""The contract."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hpc_heston.inputs.spec import Many, NonNegative, Positive, Spec, Word, to_list, to_number, to_word
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

# Dates closer than this fraction of the maturity are the same date.
SAME_DATE = 1e-9


def _initial(**words: str) -> BeforeValidator:
    def expand(value: Any) -> Any:
        word = to_word(value)
        return words.get(word, word) if isinstance(word, str) else word

    return BeforeValidator(expand)


def _payoff(value: Any) -> Any:
    if callable(value):
        return value
    if not isinstance(value, str) or to_word(value) not in ("vanilla", "digital"):
        raise ValueError(f"must be 'vanilla', 'digital' or, from Python, a function of the spot, not {shorten(value)}")
    return to_word(value)


def _dividends(value: Any) -> tuple[tuple[float, float], ...]:
    pairs = []
    for item in value.items() if isinstance(value, dict) else to_list(value):
        pair = item.split(":") if isinstance(item, str) else to_list(item)
        if len(pair) != 2:
            raise ValueError(f"must be (time, amount) pairs, as [[0.25, 2.0]] or '0.25:2', not {shorten(item)}")
        time, amount = map(to_number, pair)
        if time <= 0 or amount < 0:
            raise ValueError(f"needs times after today and amounts of at least 0, not {shorten(item)}")
        pairs.append((time, amount))
    return tuple(sorted(pairs))


def _one_strike(value: Any) -> Any:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        raise ValueError("must be one number; to price several, pass strike=[...] to price()")
    return value


Amount = Annotated[Positive, Field(ge=1e-30, le=1e30)]
Payoff = Literal["vanilla", "digital"] | Callable[[Any], ArrayLike]
Dates = Annotated[tuple[NonNegative, ...], Many]


class Option(Spec):
    """An option. Times are years from today.

    type            "put" or "call"; a double no-touch or a payoff function needs none
    exercise        "european", "american", or "bermudan" on `exercise_times` and at maturity
    payoff          "vanilla", "digital" (pays `cash`) or a function from an array of spots to an array of amounts
    barrier_low, barrier_high, knock
                    knock "out" (the default) or "in", watched always or only on `barrier_times`
    rebate          paid when a knock-out is hit, or at maturity if a knock-in never was
    cash_dividends  (time, amount) pairs by which the spot drops
    """

    _positional: ClassVar = ("type", "strike", "maturity", "exercise")
    type: Annotated[Literal["put", "call"] | None, _initial(p="put", c="call")] = None
    strike: Annotated[Amount | None, BeforeValidator(_one_strike)] = None
    maturity: Annotated[NonNegative, Field(le=100)]
    exercise: Annotated[
        Literal["european", "american", "bermudan"], _initial(e="european", a="american", b="bermudan")
    ] = "european"
    exercise_times: Dates = ()
    payoff: Annotated[Payoff, PlainValidator(_payoff)] = "vanilla"
    cash: Amount = 1.0
    barrier_low: Amount | None = None
    barrier_high: Amount | None = None
    knock: Annotated[Literal["out", "in"] | None, Word] = None
    barrier_times: Dates = ()
    rebate: NonNegative = 0.0
    cash_dividends: Annotated[tuple[tuple[float, float], ...], PlainValidator(_dividends)] = ()

    if TYPE_CHECKING:  # for editors; `Spec` takes the arguments

        def __init__(
            self,
            type: str | None = None,
            strike: float | None = None,
            maturity: float = ...,
            exercise: str = "european",
            *,
            exercise_times: ArrayLike = (),
            payoff: Payoff = "vanilla",
            cash: float = 1.0,
            barrier_low: float | None = None,
            barrier_high: float | None = None,
            knock: Literal["out", "in"] | None = None,
            barrier_times: ArrayLike = (),
            rebate: float = 0.0,
            cash_dividends: Iterable[tuple[float, float]] = (),
        ) -> None: ...

    @model_validator(mode="after")
    def _check_payoff(self) -> Self:
        no_touch = self.payoff == "digital" and self.strike is None and has_barrier(self)
        if self.strike is None and not no_touch:
            role = "the spot around which the payoff changes" if callable(self.payoff) else "a positive number"
            raise InputError("strike", f"is missing; give {role}")
        if self.type is None and not no_touch and not callable(self.payoff):
            raise InputError("type", "is missing; give 'put' or 'call'")
        if self.cash != 1 and self.payoff != "digital":
            raise InputError("cash", "is what a digital pays; set payoff to 'digital' or leave cash out")
        if self.exercise == "american" and self.payoff == "digital":
            raise InputError(
                "exercise", "an American digital is a one-touch; price it as a knock-out whose rebate is the cash"
            )
        return self

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.exercise == "bermudan" and not self.exercise_times:
            raise InputError("exercise_times", "is missing; a Bermudan option needs its dates, in years from today")
        if self.exercise != "bermudan" and self.exercise_times:
            raise InputError("exercise_times", "is for Bermudan options; set exercise to 'bermudan' or leave it out")
        for name in ("exercise_times", "barrier_times"):
            last = max(getattr(self, name), default=0.0)
            if last > self.maturity * (1 + SAME_DATE):
                raise InputError(name, f"{last:g} is after the maturity {self.maturity:g}; times are years from today")
        return self

    @model_validator(mode="after")
    def _check_barriers(self) -> Self:
        if not has_barrier(self):
            for name in ("knock", "barrier_times", "rebate"):
                if getattr(self, name):
                    raise InputError(name, "needs a barrier; give barrier_low or barrier_high, or leave it out")
        if self.barrier_low and self.barrier_high and self.barrier_low >= self.barrier_high:
            raise InputError("barrier_low", f"must be below barrier_high, {self.barrier_high:g}")
        if self.knock == "in" and self.exercise != "european":
            raise InputError("knock", "a knock-in must be European; early exercise goes with knock-outs only")
        return self


def has_barrier(option: Option) -> bool:
    return option.barrier_low is not None or option.barrier_high is not None


def is_plain(option: Option) -> bool:
    """Whether this is a put or call with no barrier and no cash dividend, whatever its exercise."""
    return option.payoff == "vanilla" and not has_barrier(option) and not option.cash_dividends


def unit(option: Option) -> float:
    """The amount that tolerances are fractions of: the cash of a digital, otherwise the strike."""
    return option.cash if option.payoff == "digital" or option.strike is None else option.strike
