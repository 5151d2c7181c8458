"""The Douglas, Craig-Sneyd, modified Craig-Sneyd and Hundsdorfer-Verwer schemes as one routine.

For u' = (A_x + A_v + A_xv) u + g and a step k, with P = (I - theta k A_x)(I - theta k A_v):

    P d = k (A u + g)                                                      Douglas stops here, at u + d
    P e = k ((A_x + A_v)(u + mu d) + A_xv (u + d/2) + g) - beta d          the others end at u + beta d + e

Hundsdorfer-Verwer has mu = 1/2, beta = 1, and is of second order for any P near the identity, so its five-band P can
serve seven-point stencils. Modified Craig-Sneyd has mu = 1/2 - theta, beta = 0; Craig-Sneyd has mu = beta = 0. g holds
the motion of the ends in x and the exercise multiplier. Jumps are explicit, like A_xv (in 't Hout and Toivanen).
 A rough step is two Douglas half-steps with theta = 1.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from hpc_heston.discrete.jump_kernels import JumpTables, VarianceJumps, jump_term
from hpc_heston.methods.adi.complementarity import residual, solve_lines
from hpc_heston.methods.adi.layout import (
    MARGIN,
    Arrays,
    Operands,
    SpotTables,
    Stage,
    VarianceTables,
    factorise_variance,
)
from hpc_heston.methods.adi.sweeps import finish, sweep
from hpc_heston.runtime.kernel import inlined, inner_kernel, kernel

# Columns of the table of steps.
SIZE, DAMPED, LOW_SPEED, HIGH_SPEED, KNOCKED = range(5)


class Weights(NamedTuple):
    theta: float
    mu: float
    beta: float
    corrected: bool  # not for Douglas
    softness: float  # see `finish`
    within_stages: bool  # whether `complementarity` takes early exercise, or else `finish`


class NonLocal(NamedTuple):
    """The arguments of `jump_term`, and the work array that takes its result."""

    tables: JumpTables
    in_v: VarianceJumps | None
    ghosts: int
    source: np.ndarray


class Run(NamedTuple):
    weights: Weights
    steps: np.ndarray  # [step, SIZE to KNOCKED]
    obstacles: np.ndarray  # [step, column] at its end; empty without early exercise


@inner_kernel
def march(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    mixed: np.ndarray | None,
    region: int | None,
    non_local: NonLocal | None,
    run: Run,
    cuts: Any,
) -> None:
    """Take a run of steps. `mixed` is the value, if `other` is not.

    With an exercise `region`, as for `solve_lines`, the stages solve the exercise problem. With `cuts` this runs
    uncompiled, and only calls kernels and MPI.
    """
    weights, steps, obstacles = run
    source = arrays.multiplier if region is None else arrays.multiplier[:0]
    if non_local is not None:
        source = non_local.source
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
            if non_local is not None:
                block = source[MARGIN:-MARGIN, : in_x.explicit.shape[0]]
                if cuts is None:
                    jump_term(
                        non_local.tables, non_local.in_v, arrays.value, non_local.ghosts, steps[n, KNOCKED], block
                    )
                else:
                    cuts.jumps.apply(arrays.value, steps[n, KNOCKED], block)
                if region is None and obstacles.size:
                    _add(source, arrays.multiplier)
            operands = Operands(along, source, work, obstacle, weights.softness)
            if cuts is None:
                _solve(in_x, in_v, arrays, stage, operands, mixed, _unless(region), region)
            elif region is None:
                cuts.sweep(in_x, in_v, arrays, stage, operands, mixed)
                finish(arrays, stage, work, obstacle, weights.softness)
            else:
                residual(in_x, in_v, arrays, stage, operands, mixed)
                cuts.solve_lines(in_x, in_v, arrays, stage, obstacle, region)


@inlined
def _solve(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    operands: Operands,
    mixed: np.ndarray | None,
    linear: bool | None,
    region: int | None,
) -> None:
    """Both passes of a stage on one process. Numba compiles only the branch whose argument is not None."""
    if linear is not None:
        sweep(in_x, in_v, arrays, stage, operands, mixed)
        finish(arrays, stage, operands.out, operands.obstacle, operands.softness)
    if region is not None:
        residual(in_x, in_v, arrays, stage, operands, mixed)
        solve_lines(in_x, in_v, arrays, stage, operands.obstacle, region)


@intrinsic
def _unless(typing: Any, argument: Any) -> Any:
    """True for None, and None for anything else, decided at compile time."""
    if argument == types.none:
        return types.boolean(argument), lambda context, *_: context.get_constant(types.boolean, True)
    return types.none(argument), lambda context, *_: context.get_dummy_value()


@inlined
def _add(total: np.ndarray, more: np.ndarray) -> None:
    for j in range(total.shape[0]):
        for i in range(total.shape[1]):
            total[j, i] += more[j, i]


@kernel
def substeps(
    tau: np.ndarray, sizes: np.ndarray, rough: np.ndarray, first: int, last: int, intensity: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the table for `march`, of the schedule's steps from `first` up to `last`.

    A rough step is halved. The explicit jump term is stable while intensity * size is at most 1, so a longer step is
    divided too.
    """
    parts, total = np.empty(last - first, np.int64), 0
    for n in range(first, last):
        parts[n - first] = max(math.ceil(intensity * sizes[n]), 2 if rough[n] else 1)
        total += parts[n - first]
    times, steps, count = np.empty(total + 1), np.zeros((total, KNOCKED + 1)), 0
    times[0] = tau[first]
    for n in range(first, last):
        size = sizes[n] / parts[n - first]
        for part in range(parts[n - first]):
            steps[count, SIZE], steps[count, DAMPED] = size, rough[n] and part < 2
            count += 1
            times[count] = tau[n + 1] - (parts[n - first] - 1 - part) * size
    return times, steps
