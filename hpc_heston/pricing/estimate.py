"""The best values from one pass of solves, and their errors.

A pass refines one grid, the anchor, in one direction at a time: in x, in v and in time. The result is the anchor plus
each direction's correction, which costs far less than a solve that is fine in all directions. The last change along a
direction's ladder, times a safety factor, estimates the error from that direction. It is taken at its largest over
probes about the point, since at the point itself it may vanish by chance.

A ladder in space has a third rung where convergence can be late or irregular. It shows whether the changes fall as the
order says: too slow a fall raises the safety factor, and too fast a one is put down to luck.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.inputs.quote import DELTA, GAMMA
from hpc_heston.runtime.kernel import inner_kernel, kernel

X, V, TIME = range(3)
RATIO = 1.5  # of the spacings on neighbouring rungs in space
# The samples of a pass: the anchor, then the ladders in x, v and time, each from its coarsest rung to its finest.
ANCHOR, RUNGS = 0, 3
FINEST_IN_TIME = RUNGS * (TIME + 1)
# A neighbouring probe counts for less than the point, whose error it only stands in for.
_NEIGHBOUR = 0.7
# Changes in time are taken to fall at least this fast, which is the order 1/2 of a jump in the data.
_SLOWEST_GAIN = 1.4
# Halving the steps, or adding the corrections, changes a smooth gamma by far less than this share.
_RIPPLE = 0.01
NO_CREDITS = (1.0, 1.0, 1.0)


class Regime(NamedTuple):
    """How a kind of contract converges in x, v and time. scripts/error_record.py shows how well the factors hold."""

    orders: tuple[float, float, float]  # as usually seen
    best_order: float  # in space, beyond which a fall is luck
    caution: tuple[float, float, float]  # the least safety factors
    gain: float  # by which the change in time falls when the steps are halved
    next_gain: float  # the same, once that term is extrapolated away; infinite if there is no such order to rely on
    trust: float  # the share of the last change in time that extrapolation can be trusted to remove
    decoupled: float  # from this many steps on, changes in space hardly depend on them, so the anchor needs no more
    checked: bool  # whether the ladders in space have a third rung
    # The most by which one more rung is believed to lower each error. Every change is still measured on the anchor's
    # other two resolutions, and at high orders the error that mixes two directions would then be the largest.
    credits: tuple[float, float, float] = NO_CREDITS


@inner_kernel
def _envelope(samples: np.ndarray, quantity: int, point: int, new: int, weight: float, older_weight: float) -> float:
    """The size about a point of `weight` times the change up to sample `new`, plus `older_weight` times the one before
    it. NaN counts as infinite."""
    size = 0.0
    for probe in range(samples.shape[2]):
        middle = samples[new - 1, quantity, probe, point]
        change = weight * (samples[new, quantity, probe, point] - middle)
        change += older_weight * (middle - samples[new - 2, quantity, probe, point])
        change = abs(change) * (_NEIGHBOUR if probe else 1.0)
        size = max(size, change) if change < math.inf else math.inf
    return size


@inner_kernel
def _in_space(last: float, before: float, caution: float, fastest: float) -> float:
    """The error left after the change `last`, given the change `before` it.

    If the changes went on falling by the same gain, last / (gain - 1) would be left. It is doubled for safety.
    """
    gain = min(max(before / last, 1.8), fastest) if 0 < last < math.inf else fastest
    return max(max(caution, 2 / (gain - 1)) * last, caution * before / fastest)


@inner_kernel
def _in_time(last: float, before: float, caution: float) -> float:
    """The same without extrapolation: the rest of a geometric series, with a quarter to spare."""
    gain = max(before / last, _SLOWEST_GAIN) if 0 < last < math.inf else math.inf
    return max(max(max(caution, 0.5), 1.25 / (gain - 1)) * last, caution * before / 3)


@kernel
def combine(samples: np.ndarray, regime: Regime, extended: tuple[bool, bool, bool]) -> tuple[np.ndarray, np.ndarray]:
    """From [sample, quantity, probe, point]: values [quantity, point], and errors [direction, quantity, point]."""
    _, quantities, _, points = samples.shape
    values, errors = np.empty((quantities, points)), np.empty((3, quantities, points))
    share = 1 / (regime.gain - 1)  # of a change in time, which Richardson's extrapolation adds
    for row in range(quantities):
        for point in range(points):
            best = -2 * samples[ANCHOR, row, 0, point]
            for direction in range(3):
                finest, caution = RUNGS * (direction + 1), regime.caution[direction]
                last = _envelope(samples, row, point, finest, 1.0, 0.0)
                before = _envelope(samples, row, point, finest, 0.0, 1.0)
                # How far apart the limits are that the finer and the coarser pair extrapolate to.
                drift = _envelope(samples, row, point, finest, 1 + share, -share)
                best += samples[finest, row, 0, point]
                if direction == TIME and drift < last / 2:
                    change = samples[finest, row, 0, point] - samples[finest - 1, row, 0, point]
                    earlier = samples[finest - 1, row, 0, point] - samples[finest - 2, row, 0, point]
                    best += share * change + ((1 + share) * change - share * earlier) / (regime.next_gain - 1)
                    error = max((caution + drift / last) * drift, (1 - regime.trust) * last)
                elif direction == TIME:
                    error = _in_time(last, before, caution)
                elif regime.checked or extended[direction]:
                    error = _in_space(last, before, caution, RATIO**regime.best_order)
                else:
                    error = caution * last
                errors[direction, row, point] = error
            values[row, point] = best
    return values, errors


@inner_kernel
def avoid_ripples(samples: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """Beside an exercise boundary long steps leave ripples in gamma, which the corrections would add up. Where they
    show, the Greeks are those of the solve with the shortest steps."""
    for point in range(values.shape[1]):
        gamma = samples[FINEST_IN_TIME, GAMMA, 0, point]
        in_time, in_all = samples[FINEST_IN_TIME - 1, GAMMA, 0, point] - gamma, values[GAMMA, point] - gamma
        if max(abs(in_time), abs(in_all)) > _RIPPLE * abs(gamma):
            for row in range(DELTA, values.shape[0]):
                fine = samples[FINEST_IN_TIME, row, 0, point]
                errors[TIME, row, point] = max(errors[TIME, row, point], abs(values[row, point] - fine))
                values[row, point] = fine
