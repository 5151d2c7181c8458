"""The Douglas, Craig-Sneyd, modified Craig-Sneyd and Hundsdorfer-Verwer schemes as one routine.

For u' = (A_x + A_v + A_xv) u + g and a step k, with P = (I - theta k A_x)(I - theta k A_v):

    P d = k (A u + g)                                                      Douglas stops here, at u + d
    P e = k ((A_x + A_v)(u + mu d) + A_xv (u + d/2) + g) - beta d          the others end at u + beta d + e

Hundsdorfer-Verwer has mu = 1/2, beta = 1, and is of second order for any P near the identity, so its five-band P can
serve seven-point stencils. Modified Craig-Sneyd has mu = 1/2 - theta, beta = 0; Craig-Sneyd has mu = beta = 0. g holds
the motion of the ends in x and the exercise multiplier. A rough step is two Douglas half-steps with theta = 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.adi.complementarity import Lines, residual, solve_lines
from hpc_heston.methods.adi.layout import (
    Arrays,
    SpotTables,
    Stage,
    VarianceTables,
    factorise_variance,
)
from hpc_heston.methods.adi.sweeps import finish, sweep
from hpc_heston.runtime.kernel import kernel

# Columns of the table of steps.
SIZE, DAMPED, LOW_SPEED, HIGH_SPEED = range(4)


class Weights(NamedTuple):
    theta: float
    mu: float
    beta: float
    corrected: bool  # not for Douglas
    softness: float  # see `finish`
    within_stages: bool  # whether `complementarity` takes early exercise, or else `finish`


class Run(NamedTuple):
    steps: np.ndarray  # [step, SIZE to HIGH_SPEED]
    obstacles: np.ndarray  # [step, column] at its end; empty without early exercise


@kernel
def march(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    mixed: np.ndarray | None,
    lines: Lines | None,
    weights: Weights,
    run: Run,
    cuts: Any,
) -> None:
    """Take a run of steps. `mixed` is the value, if `other` is not. With `lines` the stages solve the exercise problem.

    With `cuts` this runs uncompiled, and only calls kernels and MPI.
    """
    steps, obstacles = run
    factorised = 0.0
    for n in range(steps.shape[0]):
        size, damped = steps[n, SIZE], steps[n, DAMPED] != 0
        implicit = size if damped else weights.theta * size
        if implicit != factorised:
            factorised = implicit
            factorise_variance(in_v.implicit, in_v.offset, implicit, arrays.factors)
            if cuts is not None:
                cuts.prepare(in_x, in_v, implicit)
        obstacle = obstacles[n] if obstacles.size else arrays.scratch[:0]
        stages = 2 if weights.corrected and not damped else 1
        for corrector in range(stages):
            carry, late_weight = corrector * weights.beta, corrector * (weights.beta - 0.5)
            weight, other_weight = (1.0, 1.0) if corrector == stages - 1 else (0.5, weights.mu)
            low, high = steps[n, LOW_SPEED], steps[n, HIGH_SPEED]
            stage = Stage(corrector == 1, size, implicit, carry, weight, late_weight, other_weight, low, high)
            along = arrays.other if corrector else arrays.value
            work = arrays.second if corrector or obstacles.size else arrays.first
            if cuts is not None:
                cuts.exchange(along)
            if lines is None:
                sweep(in_x, in_v, arrays, stage, along, mixed, arrays.multiplier, work)
            else:
                residual(in_x, in_v, arrays, stage, along, mixed, arrays.multiplier[:0], obstacle)
            if cuts is not None:
                cuts.join(work)
            if lines is None:
                finish(arrays, stage, work, obstacle, weights.softness)
            elif cuts is None:
                solve_lines(in_x, in_v, arrays, stage, obstacle, lines)
            else:
                cuts.solve_lines(in_x, in_v, arrays, stage, obstacle, lines)


@kernel
def substeps(
    tau: np.ndarray, sizes: np.ndarray, rough: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the table for `march`, of the steps with the rough ones halved."""
    times, steps = np.empty(2 * (last - first) + 1), np.zeros((2 * (last - first), 4))
    times[0], count = tau[first], 0
    for n in range(first, last):
        parts = 2 if rough[n] else 1
        for part in range(parts):
            steps[count, SIZE], steps[count, DAMPED] = sizes[n] / parts, rough[n]
            count += 1
            times[count] = tau[n + 1] - (parts - 1 - part) * sizes[n] / parts
    return times[: count + 1], steps[:count]
