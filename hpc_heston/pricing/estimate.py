"""The best values from one pass of solves, and their errors.

A pass solves on a base grid with 1, 2 and 4 times its steps, on a grid that is finer and wider in x, and on one that is
finer and taller in v. The result is the base plus each direction's correction, which costs far less than a solve that
is fine in all directions. The change that a refinement makes, times a safety factor, estimates the error from that
direction. It is taken at its largest over probes about the point, since at the point itself it may vanish by chance.

Where convergence can be late or irregular, the pass also solves on coarser grids in x and in v. They show whether the
changes fall as the order says: too slow a fall raises the safety factor, and too fast a one is put down to luck.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.inputs.quote import DELTA, GAMMA
from hpc_heston.runtime.kernel import kernel

X, V, TIME = range(3)
RATIO = 1.5  # of the spacings of the base and of its refinements in space
# The samples of a pass. Those that are finer or coarser in space have the steps of the anchor, ONCE or TWICE.
ONCE, TWICE, FOUR_TIMES, FINER_X, FINER_V, COARSER_X, COARSER_V = range(7)
# A neighbouring probe counts for less than the point, whose error it only stands in for.
_NEIGHBOUR = 0.7
# Changes in time are taken to fall at least this fast, which is the order 1/2 of a jump in the data.
_SLOWEST_GAIN = 1.4
# Halving the steps, or adding the corrections, changes a smooth gamma by far less than this share.
_RIPPLE = 0.01


class Regime(NamedTuple):
    """How a kind of contract converges in x, v and time. scripts/error_record.py shows how well the factors hold."""

    orders: tuple[float, float, float]  # as usually seen
    best_order: float  # in space, beyond which a fall is luck
    caution: tuple[float, float, float]  # the least safety factors
    gain: float  # by which the change in time falls when the steps are halved
    trust: float  # the share of the last change in time that extrapolation can be trusted to remove
    decoupled: float  # from this many steps on, changes in space hardly depend on them, and the anchor is ONCE
    checked: bool  # whether passes have the coarser solves


@kernel
def _envelope(new: np.ndarray, old: np.ndarray, point: int, count: int) -> float:
    """The size of a change about one of `count` points. NaN counts as infinite."""
    size = 0.0
    for probe in range(point, new.size, count):
        weighted = abs(new[probe] - old[probe]) * (1.0 if probe == point else _NEIGHBOUR)
        size = max(size, weighted) if weighted < math.inf else math.inf
    return size


@kernel
def _in_space(last: float, before: float, caution: float, fastest: float) -> float:
    """The error left after the change `last`, given the change `before` it.

    If the changes went on falling by the same gain, last / (gain - 1) would be left. It is doubled for safety.
    """
    gain = min(max(before / last, 1.8), fastest) if last > 0 else fastest
    return max(max(caution, 2 / (gain - 1)) * last, caution * before / fastest)


@kernel
def combine(samples: np.ndarray, anchor: int, regime: Regime, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From [sample, quantity, probe], the values [quantity, point] and their errors [direction, quantity, point]."""
    values, errors = np.empty((samples.shape[1], count)), np.empty((3, samples.shape[1], count))
    coarse_limit, fine_limit = np.empty(samples.shape[2]), np.empty(samples.shape[2])
    for row in range(samples.shape[1]):
        base, once, twice, fine = (
            samples[anchor, row],
            samples[ONCE, row],
            samples[TWICE, row],
            samples[FOUR_TIMES, row],
        )
        for probe in range(base.size):  # Richardson's extrapolation from each pair of solves
            coarse_limit[probe] = twice[probe] + (twice[probe] - once[probe]) / (regime.gain - 1)
            fine_limit[probe] = fine[probe] + (fine[probe] - twice[probe]) / (regime.gain - 1)
        for point in range(count):
            for axis in (X, V):
                last = _envelope(samples[FINER_X + axis, row], base, point, count)
                errors[axis, row, point] = regime.caution[axis] * last
                if regime.checked:
                    before = _envelope(base, samples[COARSER_X + axis, row], point, count)
                    errors[axis, row, point] = _in_space(last, before, regime.caution[axis], RATIO**regime.best_order)
            last, before = _envelope(fine, twice, point, count), _envelope(twice, once, point, count)
            drift, caution = _envelope(fine_limit, coarse_limit, point, count), regime.caution[TIME]
            if drift < last / 2:
                best = fine_limit[point]
                errors[TIME, row, point] = max((caution + drift / last) * drift, (1 - regime.trust) * last)
            else:
                # The rest of a geometric series, with a quarter to spare. A change that fell too fast was luck.
                best, gain = fine[point], max(before / last, _SLOWEST_GAIN) if last > 0 else regime.gain
                errors[TIME, row, point] = max(max(caution, 0.5, 1.25 / (gain - 1)) * last, caution * before / 3)
            values[row, point] = best + samples[FINER_X, row, point] + samples[FINER_V, row, point] - 2 * base[point]
    return values, errors


@kernel
def avoid_ripples(samples: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """Beside an exercise boundary long steps leave ripples in gamma, which the corrections would add up. Where they
    show, the Greeks are those of the solve with the shortest steps."""
    for point in range(values.shape[1]):
        fine = samples[FOUR_TIMES, :, point]
        in_time, in_all = samples[TWICE, GAMMA, point] - fine[GAMMA], values[GAMMA, point] - fine[GAMMA]
        if max(abs(in_time), abs(in_all)) > _RIPPLE * abs(fine[GAMMA]):
            for row in range(DELTA, values.shape[0]):
                errors[TIME, row, point] = max(errors[TIME, row, point], abs(values[row, point] - fine[row]))
                values[row, point] = fine[row]
