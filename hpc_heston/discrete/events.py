"""The value at maturity, and its changes on exercise, barrier and dividend dates. All act on whole rows in x.

On one date things happen in this order: the holder may exercise, the dividend is paid, the barrier is watched, the
holder may exercise again. On a barrier date a Bermudan holder has only the second chance. The solve goes backwards.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_heston.discrete.schedule import Event
from hpc_heston.discrete.smoothing import average, splice
from hpc_heston.discrete.stencil import resample
from hpc_heston.equation.contract import NO_BARRIERS, payoff
from hpc_heston.equation.problem import Problem


def settlement(problem: Problem, event: Event, spots: np.ndarray) -> np.ndarray:
    """The u at maturity, on which `event` falls, for the spots just before it."""
    option, (floor, ceiling) = problem.option, problem.barriers
    after = np.maximum(spots - event.dividend, 0.0)
    amounts = payoff(option, after) + problem.offset
    if event.barrier or (event.dividend and not option.barrier_times):
        amounts = np.where(((after <= floor) & (floor > 0)) | (after >= ceiling), problem.rebate, amounts)
    if option.exercise == "american" or (option.exercise == "bermudan" and not _watched(problem, event)):
        amounts = np.maximum(amounts, payoff(option, spots))
    return amounts / problem.unit


def _watched(problem: Problem, event: Event) -> bool:
    return event.barrier and problem.barriers != NO_BARRIERS


def terminal(problem: Problem, event: Event, x: np.ndarray, smooth: bool = True) -> np.ndarray:
    """Node values at maturity, smoothed so that kinks and jumps cost no order of accuracy."""
    if problem.knocks_in:
        knock_out = replace(problem, knocks_in=False)
        whole = replace(knock_out, barriers=NO_BARRIERS, offset=0.0)
        return terminal(whole, event, x, smooth) - terminal(knock_out, event, x, smooth)
    option = problem.option
    low, high = problem.span(x)
    if not smooth:
        values = settlement(problem, event, problem.spots(x, 0.0))
    elif callable(option.payoff) or event.dividend or event.barrier or option.strike is None:
        values = average(lambda points: settlement(problem, event, problem.spots(points, 0.0)), x, low, high)
    else:
        sign, row = 1.0 if option.type == "call" else -1.0, x[None]
        paid = np.ones(row.shape) if option.payoff == "digital" else sign * np.expm1(row)
        values = splice(sign * row, paid, np.zeros(row.shape), low, high)[0] + problem.offset / problem.unit
    return _build_walls(problem, x, 0.0, values)


def dead_nodes(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Which nodes lie on or beyond a barrier that is watched without a break."""
    if problem.option.barrier_times:
        return np.zeros(x.size, bool)
    nodes, (low, high), (floor, ceiling) = np.arange(x.size), problem.span(x), problem.barriers
    return ((nodes <= low) & (floor > 0)) | ((nodes >= high) & (ceiling < np.inf))


def _build_walls(problem: Problem, x: np.ndarray, tau: float, values: np.ndarray) -> np.ndarray:
    """`values`, with the u of a continuous barrier on it and beyond it."""
    if problem.barriers == NO_BARRIERS:
        return values
    low, high = problem.edges(x, np.array([tau]))[0]
    return np.where(dead_nodes(problem, x), np.where(np.arange(x.size) <= problem.span(x)[0], low, high), values)


def apply_event(
    later: Problem, earlier: Problem, event: Event, x: np.ndarray, tau: float, rows: np.ndarray
) -> np.ndarray:
    """The value just before a date from the value just after it. The two problems differ at the ends of a window."""
    if event.window_starts:
        rows, later = carry_past_walls(later, x, rows), earlier
    rows = exercise_after(later, event, x, tau, rows)
    return exercise_before(earlier, event, x, tau, watch_and_pay(earlier, event, x, tau, rows))


def exercise_after(problem: Problem, event: Event, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """The holder's second chance."""
    return _exercise(problem, x, tau, rows) if event.exercise and problem.option.exercise_times else rows


def watch_and_pay(problem: Problem, event: Event, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """The dividend and the barriers. The rows are shifted first, since a smoothed jump could not be interpolated."""
    if event.dividend:
        rows = _pay_dividend(problem, event.dividend, x, tau, rows)
    for side, wall in zip((1, -1), problem.barriers, strict=True):
        if event.barrier and 0 < wall < np.inf:
            rows = _knock(problem, side * (x - problem.position(wall + event.dividend, tau)), x, tau, rows)
    return _build_walls(problem, x, tau, rows) if event.window_ends else rows


def exercise_before(problem: Problem, event: Event, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """The holder's first chance, which matters only before a dividend."""
    on_date = event.exercise and bool(problem.option.exercise_times) and not _watched(problem, event)
    may = on_date or problem.option.exercise == "american"
    return _exercise(problem, x, tau, rows) if event.dividend and may else rows


def carry_past_walls(problem: Problem, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The living values, carried on past continuous barriers as cubics, so that the kink there can be spliced."""
    rows, (low, high) = rows.copy(), problem.span(x)
    for outward, wall in ((rows[:, ::-1], x.size - 1 - low), (rows, high)):
        beyond = np.vander(np.arange(1.0, x.size - wall), 4) @ np.linalg.inv(np.vander(np.arange(-3.0, 1), 4))
        outward[:, wall + 1 :] = outward[:, wall - 3 : wall + 1] @ beyond.T
    return rows


def pay_today(problem: Problem, amount: float, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """A dividend after which no step is left: nothing is smoothed, and today's rights wait until a price is read."""
    spots, (low, high) = problem.spots(x, tau), problem.span(x)
    after = np.maximum(spots - amount, 0.0)
    new = resample(rows, x, np.log(np.maximum(after, spots[0]) / spots[0]) + x[0], np.array([low, high]))
    if not dead_nodes(problem, x)[0] or low > 0:  # below the first node the price is linear in the spot
        new += (rows[:, 1:2] - rows[:, :1]) / (spots[1] - spots[0]) * np.minimum(after - spots[0], 0.0)
    new[:, high + 1 :] = rows[:, high + 1 :]
    return new


def _like(rows: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    return np.broadcast_to(values, rows.shape).copy()


def _knock(problem: Problem, alive: np.ndarray, x: np.ndarray, tau: float, rows: np.ndarray) -> np.ndarray:
    """Knock out the nodes where `alive` is negative."""
    if problem.option.exercise != "american":
        return splice(_like(rows, alive), rows, _like(rows, problem.rebate / problem.currency(tau)), *problem.span(x))
    # The holder leaves just before, if that pays more. The jump is shared by cell, since the payoff would cut off the
    # undershoot of a smoother kernel and leave an error of first order.
    gone = np.maximum(payoff(problem.option, problem.spots(x, tau)), problem.rebate) / problem.currency(tau)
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
    return np.where(dead_nodes(problem, x), old, new)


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
        new = _knock(problem, after - problem.barriers[0], x, tau, new)
    elif after[0] < 0:
        new = splice(_like(rows, after), new, _like(rows, rows[:, :1] - slope * spots[0]), low, high)
    return _keep_walls(problem, x, rows, new) if continuous else new
