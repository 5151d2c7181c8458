"""A model and a contract as an initial-boundary-value problem.

With tau the time to maturity, the unknown u and the coordinate x are

    price = unit * exp(-growth(tau)) * u(x, v, tau),    spot = anchor * exp(x - shift(tau)).

`growth` is the rate accrued over tau, which takes the discounting out of the equation. In the moving frame `shift` is
the accrued carry, which takes the drift out too. Barriers must stay put, so they use the fixed frame, where it is 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpc_heston.equation.contract import NO_BARRIERS, barriers, may_stop_early, payoff, window, without_barriers
from hpc_heston.equation.registry import equation_of
from hpc_heston.equation.tails import variance_reach
from hpc_heston.equation.terms import U_X, Equation, Term, Terms
from hpc_heston.inputs.model import VARIANCE, Coefficients, Heston, accrued, coefficients, jumps
from hpc_heston.inputs.option import Option, pays_at_hit, unit
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.kernel import kernel


@dataclass(frozen=True)
class Problem:
    """One leg of a contract: it pays the option's payoff plus `offset`, or `rebate` on touching `barriers`."""

    model: Heston
    option: Option
    unit: float
    anchor: float
    moving: bool
    constrained: bool  # u must stay above `obstacle` at all times
    barriers: tuple[float, float] = NO_BARRIERS
    rebate: float = 0.0
    offset: float = 0.0
    weight: float = 1.0  # of this leg in the price
    compounded: bool = True  # if not, growth is 0 and the equation keeps its term -rate * u
    # If so, u is a knock-in: the first leg less the knock-out that the other fields describe. At `barriers` it takes
    # the values of the first leg.
    knocks_in: bool = False

    @cached_property
    def equation(self) -> Equation:
        return equation_of(self.model)

    @cached_property
    def typical(self) -> Coefficients:
        """Constant coefficients that stand for the model over the option's life."""
        return self.equation.typical(max(self.option.maturity, 1e-12))

    def terms(self, time: float) -> Terms:
        """The equation for u, `time` years from today."""
        return self._terms(time) if self.equation.varies else self._constant_terms

    @cached_property
    def _constant_terms(self) -> Terms:
        return self._terms(0.0)

    def _terms(self, time: float) -> Terms:
        terms = self.equation.terms(time) if time else self.equation.todays_terms
        return terms if self.moving else (*terms, Term(U_X, self.drift(coefficients(self.model, time))))

    def _accrued(self, name: str, tau: Any) -> Any:
        parameter = getattr(self.model, name)
        if not callable(parameter):
            return parameter * tau
        maturity = self.option.maturity
        return accrued(self.model, name, maturity - np.asarray(tau, dtype=float), maturity)

    def carry(self, tau: Any) -> Any:
        return self._accrued("rate", tau) - self._accrued("dividend_yield", tau)

    def growth(self, tau: Any) -> Any:
        return self._accrued("rate", tau) if self.compounded else 0.0 * tau

    def shift(self, tau: Any) -> Any:
        return self.carry(tau) if self.moving else 0.0 * tau

    def drift(self, now: Coefficients) -> float:
        """What the rates add to the factor of u_x."""
        return 0.0 if self.moving else now.rate - now.dividend_yield

    def currency(self, tau: float) -> float:
        """What u = 1 is worth."""
        return self.unit * math.exp(-self.growth(tau))

    def origin(self, tau: float) -> float:
        """The spot at x = 0."""
        return self.anchor * math.exp(-self.shift(tau))

    def spots(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.anchor * np.exp(x - self.shift(tau))

    def position(self, spot: float, tau: float) -> float:
        """The x of a spot; -inf for 0."""
        return math.log(spot / self.anchor) + self.shift(tau) if spot > 0 else -math.inf

    def during(self, time: float) -> Problem:
        """The problem that a stepper solves `time` years from today. Its option has no `barrier_window`."""
        if not self.option.barrier_window:
            return self
        start, end = window(self.option)
        # Before the window the barriers matter as if they were watched on its first day. After it they are gone.
        dates = (start,) if start is not None and time < start else ()
        option = self.option.model_copy(update={"barrier_window": None, "barrier_times": dates})
        return replace(self, option=option, barriers=NO_BARRIERS if end is not None and time > end else self.barriers)

    def span(self, x: np.ndarray) -> tuple[int, int]:
        """The two nodes between which the equation holds: the ends, or continuous barriers before them."""
        if self.barriers == NO_BARRIERS or self.option.barrier_times:
            return 0, x.size - 1
        low, high = (np.abs(x - np.clip(self.position(wall, 0.0), x[0], x[-1])).argmin() for wall in self.barriers)
        return int(low), int(high)

    def obstacle(self, x: np.ndarray, tau: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """The u of immediate exercise, [time, node], on `columns` of the mesh.

        For a put or call it goes on below zero out of the money. The true u never meets it there, and a floor at zero
        would clip one side of the discrete ripples about the strike, at a cost of second order.
        """
        scale, shift = np.exp(self.growth(tau)) / self.unit, self.shift(tau)
        if callable(self.option.payoff):  # on the whole axis, so that it fails on every rank or on none
            return scale[:, None] * payoff(self.option, self.anchor * np.exp(x - shift[:, None]))[:, columns]
        return _gains(scale * (self.anchor if self.option.type == "call" else -self.anchor), shift, np.exp(x[columns]))

    def edges(self, x: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The u at the two ends in x, [time, end], before any event. Steppers add its increments to what is there.

        Far from the strike the price is linear in the spot, so it is what it would be with no volatility. An end
        on or beyond a continuous barrier has the barrier's value; a leg that `knocks_in` is steered there instead.
        """
        if self.knocks_in:
            knock_out = replace(self, knocks_in=False)
            free = [bool(self.option.barrier_times) or not 0 < wall < math.inf for wall in self.barriers]
            return free * (replace(knock_out, barriers=NO_BARRIERS, offset=0.0).edges(x, tau) - knock_out.edges(x, tau))
        discount = np.exp(self.growth(tau) - self._accrued("rate", tau)) / self.unit
        values = np.empty((tau.size, 2))
        for end, (node, wall) in enumerate(zip((x[0], x[-1]), self.barriers, strict=True)):
            spot = self.anchor * math.exp(node)
            if not (spot <= wall * (1 + 1e-12) if end == 0 else spot >= wall * (1 - 1e-12)):
                forward = spot * np.exp(self.carry(tau) - self.shift(tau))
                values[:, end] = discount * (payoff(self.option, forward) + self.offset)
            elif self.option.barrier_times:
                values[:, end] = discount * self.rebate
            else:
                # An American holder leaves just before the barrier if that pays more than the rebate.
                amount = (
                    max(self.rebate, float(payoff(self.option, np.array(wall)))) if self.constrained else self.rebate
                )
                values[:, end] = amount * np.exp(self.growth(tau)) / self.unit
        return values


@kernel
def _gains(scale: np.ndarray, shift: np.ndarray, forwards: np.ndarray) -> np.ndarray:
    """[time, node]: `scale` times the spot less the strike, both over the strike."""
    gains = np.empty((scale.size, forwards.size))
    for n in range(scale.size):
        level = math.exp(-shift[n])
        for i in range(forwards.size):
            gains[n, i] = scale[n] * (level * forwards[i] - 1)
    return gains


def _check_variance(model: Heston, maturity: float) -> None:
    if (callable(model.theta) or model.theta > VARIANCE.high) and maturity > 0:
        now = equation_of(model).typical(maturity)
        if (reached := variance_reach(now, 0.0, maturity, 0.0)) > VARIANCE.high * (1 + 1e-9) and now.reversion >= 0:
            raise InputError(
                "theta", f"takes the variance to {reached:.3g} by maturity, past {VARIANCE.high:g}; lower it or kappa"
            )


def legs(model: Heston, option: Option, moving: bool | None = None, compounded: bool = True) -> tuple[Problem, ...]:
    """The problems whose weighted sum is the price: one, or two for a knock-in."""
    _check_variance(model, option.maturity)
    walls = barriers(option)
    finite = [wall for wall in walls if 0 < wall < math.inf]
    anchor = option.strike or math.prod(finite) ** (1 / len(finite))
    moving = not finite if moving is None else moving
    whole = Problem(model, option, unit(option), anchor, moving, may_stop_early(model, option), compounded=compounded)
    if pays_at_hit(option):  # a no-touch whose rebate is the cash, and which itself pays only the option's rebate
        low, high = (wall if wall in finite else None for wall in walls)
        touch = option.replace(
            type=None, strike=None, exercise="european", barrier_low=low, barrier_high=high, rebate=option.cash
        )
        return (replace(whole, option=touch, barriers=walls, rebate=option.cash, offset=option.rebate - option.cash),)
    if option.knock == "in":
        return _knock_in(whole)
    return (replace(whole, barriers=walls, rebate=option.rebate) if finite else whole,)


def _knock_in(whole: Problem) -> tuple[Problem, Problem]:
    """A European knock-in is the option less its knock-out. With early exercise that parity fails, since the holder
    must wait for the barrier. Then the first leg only lends the second its values there."""
    model, option = whole.model, whole.option
    european = replace(whole, option=option.replace(exercise="european", exercise_times=()))
    knock_out = replace(european, barriers=barriers(option), offset=-option.rebate, weight=-1.0)
    constrained = option.exercise == "american" and may_stop_early(model, without_barriers(option))
    if option.exercise == "european" or not (constrained or option.exercise_times or option.cash_dividends):
        return european, knock_out
    if jumps(model):
        raise InputError("jump_intensity", "a knock-in with early exercise cannot be priced with jumps; set it to 0")
    return replace(whole, constrained=constrained, weight=0.0), replace(knock_out, weight=1.0, knocks_in=True)
