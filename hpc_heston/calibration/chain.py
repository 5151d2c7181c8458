"""Many puts and calls at once: their Black-Scholes terms, and their prices by the PDE."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_heston.equation.contract import may_stop_early
from hpc_heston.inputs.black_scholes import BlackScholes
from hpc_heston.inputs.curve import Parameter
from hpc_heston.inputs.model import Heston, accrued
from hpc_heston.inputs.option import Option, has_barrier
from hpc_heston.pricing.pricer import price
from hpc_heston.runtime.errors import HestonError, HestonWarning, InputError
from hpc_heston.runtime.task_queue import distribute
from hpc_heston.runtime.team import Team

_EXERCISE_DATES = 65  # that stand for all times in the value of an American option with no volatility


class Terms(NamedTuple):
    """What the options that can share a solve have in common: all but the spot and the strike."""

    option: Option
    rate: Parameter
    dividend_yield: Parameter

    def model(self, dynamics: Mapping[str, float] | None = None) -> Heston:
        """With no `dynamics` the variance stays at v0, which is Black and Scholes's model."""
        dynamics = dynamics or dict.fromkeys(("kappa", "theta", "sigma", "rho"), 0.0)
        return Heston(rate=self.rate, dividend_yield=self.dividend_yield, **dynamics)


class Prices(NamedTuple):
    price: np.ndarray
    by_variance: np.ndarray
    error: np.ndarray


class _Solve(NamedTuple):
    terms: Terms
    spots: np.ndarray
    variances: np.ndarray
    strikes: np.ndarray
    tol: float
    max_work: float | None


def require_vanilla(option: Option) -> None:
    if option.payoff != "vanilla":
        raise InputError("payoff", "only a vanilla put or call has an implied volatility")
    if has_barrier(option):
        raise InputError("barrier_low" if option.barrier_low else "barrier_high", "a barrier has no implied volatility")


class Chain:
    """Vanilla options. Option i has the `terms[group[i]]`, and every array has an entry for each option.

    `european` holds the nearest plain European options: those on the spot less the value of its cash dividends.
    `lowest` and `highest` bound the price at any volatility, and `needs_pde` marks where `european` is not exact.
    """

    def __init__(self, terms: Sequence[Terms], group: np.ndarray, spots: np.ndarray, strikes: np.ndarray) -> None:
        self.terms, self.group, self.spots, self.strikes = terms, group, spots, strikes
        stock, bond, maturity, self.lowest, self.highest = np.empty((5, group.size))
        call, self.needs_pde = np.empty((2, group.size), bool)
        order = np.argsort(group)
        for index, start, count in zip(*np.unique(group[order], return_index=True, return_counts=True), strict=True):
            rows, option, model = order[start : start + count], terms[index].option, terms[index].model()
            early = may_stop_early(model, option)
            dates = (
                np.linspace(0, option.maturity, _EXERCISE_DATES) if early else [*option.exercise_times, option.maturity]
            )
            dated = [_european(model, option, date, spots[rows], strikes[rows]) for date in dates]
            stock[rows], bond[rows], maturity[rows], call[rows] = dated[-1]
            self.lowest[rows] = np.max([one.lowest() for one in dated], axis=0)
            self.highest[rows] = np.max([one.highest() for one in dated], axis=0)
            self.needs_pde[rows] = early or option.exercise == "bermudan" or bool(option.cash_dividends)
        self.european = BlackScholes(stock, bond, maturity, call)

    def select(self, rows: np.ndarray) -> Chain:
        return Chain(self.terms, self.group[rows], self.spots[rows], self.strikes[rows])

    def solve(
        self,
        team: Team,
        wanted: np.ndarray,
        v0: np.ndarray | float,
        tol: np.ndarray | float,
        dynamics: Mapping[str, float] | None = None,
        max_work: float | None = None,
    ) -> Prices:
        """Collective. The PDE's prices where `wanted`, and NaN elsewhere. Equal terms and `tol` share their solves."""
        variances, tolerances = (np.broadcast_to(values, wanted.shape) for values in (v0, tol))
        alike = defaultdict(list)
        for row in np.flatnonzero(wanted):
            alike[self.group[row], float(tolerances[row])].append(row)
        # The long ones first, so that no rank starts one when the others are about to finish.
        keys = sorted(alike, key=lambda key: -self.european.maturity[alike[key][0]])
        rows = [alike[key] for key in keys]
        tasks = [
            _Solve(self.terms[index], self.spots[some], variances[some], self.strikes[some], tolerance, max_work)
            for (index, tolerance), some in zip(keys, rows, strict=True)
        ]
        outcomes: dict[int, Prices | HestonError] = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HestonWarning)  # callers judge the errors, in volatility
            # Every rank has the tasks, whose rates may be functions that cannot be sent.
            work = partial(_run, tasks, dynamics)
            distribute(team, range(len(tasks)), work, outcomes.__setitem__)
        table = np.full((len(Prices._fields), wanted.size), np.nan)
        for index, outcome in sorted(team.broadcast(outcomes).items()):
            if isinstance(outcome, HestonError):
                raise outcome
            table[:, rows[index]] = outcome
        return Prices(*table)


def _run(tasks: Sequence[_Solve], dynamics: Mapping[str, float] | None, index: int, team: Team) -> Prices | HestonError:
    terms, spots, variances, strikes, tol, max_work = tasks[index]
    try:
        model = terms.model(dynamics)
        quote = price(model, terms.option, spots, variances, tol, strike=strikes, max_work=max_work, comm=team)
    except HestonError as error:
        return error.with_traceback(None)
    return Prices(quote.price, quote.vega, np.asarray(quote.error))


def _european(model: Heston, option: Option, date: float, spots: np.ndarray, strikes: np.ndarray) -> BlackScholes:
    """The options if they could be exercised only on `date`."""
    paid = [(time, amount) for time, amount in option.cash_dividends if time <= date]
    times = np.array([0.0, *(time for time, _ in paid)])
    (rate, *rates), (carry, *carries) = (accrued(model, name, times, date) for name in ("rate", "dividend_yield"))
    lost = sum(amount * np.exp(r - q - rate) for (_, amount), r, q in zip(paid, rates, carries, strict=True))
    stock = spots * np.exp(-carry)
    return BlackScholes(np.maximum(stock - lost, 1e-9 * stock), strikes * np.exp(-rate), date, option.type == "call")
