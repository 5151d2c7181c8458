"""The contract."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hpc_heston.inputs.contract_times import read_dates, read_dividends, read_window
from hpc_heston.inputs.dated import Dated
from hpc_heston.inputs.spec import NonNegative, Positive, Word, to_word
from hpc_heston.inputs.years import Calendar, Moment, Time, Times, Years
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

# Dates closer than this fraction of the maturity are the same date.
SAME_DATE = 1e-9
LONGEST_MATURITY = 100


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


def read_maturity(calendar: Calendar, value: Any) -> float:
    if _is_several(value):
        raise ValueError("must be one time; to price several, pass maturity=[...] to price()")
    years = calendar.in_years(value)
    if calendar.is_past(value):
        raise ValueError(f"{shorten(value)} is before the valuation date {calendar.today()}: the option has expired")
    if years > LONGEST_MATURITY:
        raise ValueError(f"must be at most {LONGEST_MATURITY} years, not {years:g}; write days with their unit, as 30d")
    return years


def _is_several(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _one_strike(value: Any) -> Any:
    if _is_several(value):
        raise ValueError("must be one number; to price several, pass strike=[...] to price()")
    return value


Amount = Annotated[Positive, Field(ge=1e-30, le=1e30)]
Payoff = Literal["vanilla", "digital"] | Callable[[Any], ArrayLike]


class Option(Dated):
    """An option. A time is years from today, a tenor such as "3M" or "30d", a duration or a date. It is kept as years.

    type            "put" or "call"; a double no-touch or a payoff function needs none
    exercise        "european", "american", or "bermudan" on `exercise_times` and at maturity
    payoff          "vanilla", "digital" (pays `cash`) or a function from an array of spots to an array of amounts.
                    An American digital is a one-touch: it pays when the spot reaches the strike, or knocks it in
    barrier_low, barrier_high, knock
                    knock "out" (the default) or "in", watched always, only on `barrier_times`, or only from the
                    start to the end of `barrier_window`
    rebate          paid when a knock-out is hit, or at maturity if a knock-in never was
    cash_dividends  (time, amount) pairs by which the spot drops; one at time 0 is still to come off today's spot
    valuation_date, day_count
                    today's date, which dates need, and how days become years: "act/365f" by default
    """

    _positional: ClassVar = ("type", "strike", "maturity", "exercise")
    type: Annotated[Literal["put", "call"] | None, _initial(p="put", c="call")] = None
    strike: Annotated[Amount | None, BeforeValidator(_one_strike)] = None
    maturity: Years
    exercise: Annotated[
        Literal["european", "american", "bermudan"], _initial(e="european", a="american", b="bermudan")
    ] = "european"
    exercise_times: Times = ()
    payoff: Annotated[Payoff, PlainValidator(_payoff)] = "vanilla"
    cash: Amount = 1.0
    barrier_low: Amount | None = None
    barrier_high: Amount | None = None
    knock: Annotated[Literal["out", "in"] | None, Word] = None
    barrier_times: Times = ()
    rebate: NonNegative = 0.0
    cash_dividends: tuple[tuple[float, float], ...] = ()
    barrier_window: tuple[Years, Years] | None = None

    if TYPE_CHECKING:  # for editors; `Spec` takes the arguments

        def __init__(
            self,
            type: str | None = None,
            strike: float | None = None,
            maturity: Time = ...,
            exercise: str = "european",
            *,
            exercise_times: ArrayLike | Iterable[Time] = (),
            payoff: Payoff = "vanilla",
            cash: float = 1.0,
            barrier_low: float | None = None,
            barrier_high: float | None = None,
            knock: Literal["out", "in"] | None = None,
            barrier_times: ArrayLike | Iterable[Time] = (),
            rebate: float = 0.0,
            cash_dividends: Iterable[tuple[Time, float]] = (),
            barrier_window: ArrayLike | Iterable[Time] | None = None,
            valuation_date: Moment | None = None,
            day_count: str | None = None,
        ) -> None: ...

    @classmethod
    def _time_readers(cls, calendar: Calendar) -> dict[str, Callable[[Any], Any]]:
        return {
            "maturity": partial(read_maturity, calendar),
            "exercise_times": partial(read_dates, calendar),
            "barrier_times": partial(read_dates, calendar),
            "barrier_window": partial(read_window, calendar),
            "cash_dividends": partial(read_dividends, calendar),
        }

    @model_validator(mode="after")
    def _check_payoff(self) -> Self:
        no_touch = self.payoff == "digital" and self.strike is None and _names_barrier(self)
        if self.strike is None and not no_touch:
            role = "the spot around which the payoff changes" if callable(self.payoff) else "a positive number"
            raise InputError("strike", f"is missing; give {role}")
        if self.type is None and not no_touch and not callable(self.payoff):
            raise InputError("type", "is missing; give 'put' or 'call'")
        if self.cash != 1 and self.payoff != "digital":
            raise InputError("cash", "is what a digital pays; set payoff to 'digital' or leave cash out")
        if pays_at_hit(self) and _names_barrier(self) and (self.strike is not None or self.knock != "in"):
            raise InputError(
                "exercise",
                "an American digital is a one-touch, paid at the hit; give it a type and a strike and no barrier, "
                "or barriers with knock 'in' and no strike",
            )
        return self

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.exercise == "bermudan" and not self.exercise_times:
            raise InputError("exercise_times", "is missing; a Bermudan option needs its dates, in years from today")
        if self.exercise != "bermudan" and self.exercise_times:
            raise InputError("exercise_times", "is for Bermudan options; set exercise to 'bermudan' or leave it out")
        for name in ("exercise_times", "barrier_times", "barrier_window"):
            last = max(getattr(self, name) or (), default=0.0)
            if last > self.maturity * (1 + SAME_DATE):
                raise InputError(name, f"{last:g} is after the maturity {self.maturity:g}; times are years from today")
        return self

    @model_validator(mode="after")
    def _check_barriers(self) -> Self:
        if not _names_barrier(self):
            for name in ("knock", "barrier_times", "barrier_window", "rebate"):
                if getattr(self, name):
                    raise InputError(name, "needs a barrier; give barrier_low or barrier_high, or leave it out")
        if self.barrier_low and self.barrier_high and self.barrier_low >= self.barrier_high:
            raise InputError("barrier_low", f"must be below barrier_high, {self.barrier_high:g}")
        if self.knock == "in" and self.strike is None and self.exercise == "bermudan":
            raise InputError("exercise", "a one-touch is 'european', paid at maturity, or 'american', paid at the hit")
        if self.barrier_window:
            start, end = self.barrier_window
            if self.barrier_times:
                raise InputError("barrier_window", "is watched without a break; with barrier_times, leave it out")
            if end - start <= 2 * SAME_DATE * self.maturity and self.maturity > 0:
                raise InputError("barrier_window", "must end after it starts; for a single date use barrier_times")
        return self


def _names_barrier(option: Option) -> bool:
    return option.barrier_low is not None or option.barrier_high is not None


def pays_at_hit(option: Option) -> bool:
    """Whether this is a one-touch that pays at once."""
    return option.exercise == "american" and option.payoff == "digital"


def has_barrier(option: Option) -> bool:
    """The strike of an American digital is one."""
    return _names_barrier(option) or pays_at_hit(option)


def is_plain(option: Option) -> bool:
    """Whether this is a put or call with no barrier and no cash dividend, whatever its exercise."""
    return option.payoff == "vanilla" and not has_barrier(option) and not option.cash_dividends


def unit(option: Option) -> float:
    """The amount that tolerances are fractions of: the cash of a digital, otherwise the strike."""
    return option.cash if option.payoff == "digital" or option.strike is None else option.strike
