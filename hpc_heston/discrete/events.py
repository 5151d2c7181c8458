"""The value at maturity, and its changes on exercise, barrier and dividend dates. All act on whole rows in x.

On one date things happen in this order: the holder may exercise, the dividend is paid, the barrier is watched, the
holder may exercise again. On a barrier date a Bermudan holder has only the second chance. The solve goes backwards.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.schedule import Event
from hpc_heston.discrete.smoothing import average, splice
from hpc_heston.discrete.stencil import resample
from hpc_heston.equation.problem import NO_BARRIERS, Problem, payoff


def settlement(problem: Problem, event: Event, spots: np.ndarray) -> np.ndarray:
    """The u at maturity, on which `event` falls, for the spots just before it."""
    option, (floor, ceiling) = problem.option, problem.barriers
    after = np.maximum(spots - event.dividend, 0.0)
    amounts = payoff(option, after) + problem.offset
    if event.barrier or (event.dividend and not option.barrier_times):
        amounts = np.where(((after <= floor) & (floor > 0)) | (after >= ceiling), problem.rebate, amounts)
    if option.exercise == "american" or (option.exercise == "bermudan" and not event.barrier):
        amounts = np.maximum(amounts, payoff(option, spots))
    return amounts / problem.unit


def terminal(problem: Problem, event: Event, x: np.ndarray, smooth: bool = True) -> np.ndarray:
    """Node values at maturity, smoothed so that kinks and jumps cost no order of accuracy."""
    option = problem.option
    low, high = problem.span(x)
    if not smooth:
        values = settlement(problem, event, problem.spots(x, 0.0))
    elif callable(option.payoff) or event.dividend or event.barrier or option.strike is None:
        values = average(lambda points: settlement(problem, event, problem.spots(points, 0.0)), x, low, high)
    else:
        side = (x if option.type == "call" else -x)[None]
        paid = np.ones_like(side) if option.payoff == "digital" else np.abs(np.expm1(x)) * np.sign(side)
        values = splice(side, paid, np.zeros_like(side), low, high)[0] + problem.offset / problem.unit
    if problem.barriers != NO_BARRIERS and not option.barrier_times:
        ends = problem.edges(x, np.zeros(1))[0]
        for outside, wall, end in zip((slice(low + 1), slice(high, None)), problem.barriers, ends, strict=True):
            if 0 < wall < np.inf:
                values[outside] = end
    return values


def apply_event(problem: Problem, event: Event, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """The value just before a date from the value just after it."""
    if event.exercise:
        rows = _exercise(problem, x, tau, rows)
    if event.barrier:
        for side, wall in zip((1, -1), problem.barriers, strict=True):
            if 0 < wall < np.inf:
                rows = _knock(problem, side * (x - problem.position(wall, tau)), x, tau, rows, event.dividend)
    if event.dividend:
        rows = _pay_dividend(problem, event.dividend, x, tau, rows)
        if (event.exercise and not event.barrier) or problem.option.exercise == "american":
            rows = _exercise(problem, x, tau, rows)
    return rows


def _like(rows: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    return np.broadcast_to(values, rows.shape).copy()


def _knock(problem: Problem, alive: np.ndarray, x: np.ndarray, tau: float, rows: np.ndarray, paid: float) -> np.ndarray:
    """Knock out the nodes where `alive` is negative. A dividend of `paid` has just come off their spots."""
    if problem.option.exercise != "american":
        return splice(_like(rows, alive), rows, _like(rows, problem.rebate / problem.currency(tau)), *problem.span(x))
    # The holder leaves just before, if that pays more. The jump is shared by cell, since the payoff would cut off the
    # undershoot of a smoother kernel and leave an error of first order.
    gone = np.maximum(payoff(problem.option, problem.spots(x, tau) + paid), problem.rebate) / problem.currency(tau)
    return gone + np.clip(0.5 + alive / np.abs(np.gradient(alive)), 0, 1) * (rows - gone)


def _exercise(problem: Problem, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    option, spots, scale = problem.option, problem.spots(x, tau), 1 / problem.currency(tau)
    low, high = problem.span(x)
    if callable(option.payoff) or option.strike is None:
        paid = _like(rows, scale * payoff(option, spots))
        new = splice(paid - rows, paid, rows, low, high)
    else:
        # The payoff's paying branch, carried on past the strike: it is smooth, as splicing needs.
        gain = _like(rows, scale * (spots - option.strike) * (1 if option.type == "call" else -1))
        if option.payoff == "digital":
            new = splice(gain, np.maximum(rows, scale * option.cash), rows, low, high)
        else:
            new = splice(gain - rows, gain, rows, low, high)
    if option.exercise == "bermudan" and not option.barrier_times:
        new = _keep_walls(problem, x, rows, new)
    return new


def _keep_walls(problem: Problem, x: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """On a continuous barrier and beyond it the option is dead, and no event changes that."""
    low, high = problem.span(x)
    if problem.barriers[0] > 0:
        new[:, : low + 1] = old[:, : low + 1]
    if problem.barriers[1] < np.inf:
        new[:, high:] = old[:, high:]
    return new


def _pay_dividend(problem: Problem, amount: float, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """The spot drops by `amount`, but not below zero."""
    spots = problem.spots(x, tau)
    after = spots - amount
    low, high = problem.span(x)
    inside = np.log(np.maximum(after, spots[low]) / spots[low]) + x[low]
    new = resample(rows, x, inside, np.array([low, high]))
    # Below the first node the price is linear in the spot.
    slope = (rows[:, low + 1 : low + 2] - rows[:, low : low + 1]) / (spots[low + 1] - spots[low])
    new += slope * np.minimum(after - spots[low], 0.0)
    continuous = problem.barriers != NO_BARRIERS and not problem.option.barrier_times
    if continuous and problem.barriers[0] > 0:
        new = _knock(problem, after - problem.barriers[0], x, tau, new, 0.0)
    elif after[0] < 0:
        new = splice(_like(rows, after), new, _like(rows, rows[:, :1] - slope * spots[0]), low, high)
    return _keep_walls(problem, x, rows, new) if continuous else new
