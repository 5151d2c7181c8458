"""The passes of one ADI stage over a rank's block: right-hand side and x-solve, then the v-solve and the update.

A stage reads the block twice. Going up in v, tiles of eight rows are transposed in cache so that each SIMD lane is one
x-line; the operator, the factorisation of the line's five-band matrix and the elimination run in one loop, where the
stencil's arithmetic hides the division's latency. Recomputing the factors is cheaper than loading them, and lets the
step size change freely. The tile is transposed back straight into the forward half of the v-solve. Going down in v,
the back substitution is fused with the update of the value and the early-exercise rule.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.methods.adi.layout import (
    ABOVE,
    BELOW_1,
    BELOW_2,
    BLOCK,
    CACHED,
    FACTORS,
    MARGIN,
    SCALE,
    TINY,
    Arrays,
    SpotTables,
    Stage,
    VarianceTables,
)
from hpc_heston.runtime.kernel import inner_kernel, kernel
from hpc_heston.runtime.simd import LANES, item, load, maximum, prefetch, splat, store, transpose


@kernel
def scratch_size(columns: int) -> int:
    return 3 * BLOCK + 5 * LANES * (columns + 3 * LANES)


@inner_kernel
def sweep(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    value: np.ndarray,
    mixed: np.ndarray | None,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    """Form the stage's right-hand side, solve along each local x-line, and put the forward v-solve of that in `out`.

    A_x and A_v act on `value`, and A_xv on `mixed`, or with None on `value` too. An empty `source` is zero.
    """
    spot, spot_implicit, variance = in_x.explicit, in_x.implicit, in_v.explicit
    previous, factors, scratch = arrays.first, arrays.factors, arrays.scratch
    # The lines solve (A_x - 1 / implicit) y = A u + source + carry d, and z is gain times y.
    carry, gain = -stage.carry / stage.size, -stage.size / stage.implicit
    count = len(in_x.taps)
    radius = count // 2
    rows, columns = variance.shape[0], spot.shape[0]
    stride, pitch = value.shape[1], out.shape[1]
    line = LANES * (columns + 3 * LANES)
    # Transposed lines. The x-solve overwrites `rhs` with the solution, and keeps the two bands of its upper factor.
    centre = 3 * BLOCK
    cross, rhs, band_1, band_2 = centre + line, centre + 2 * line, centre + 3 * line, centre + 4 * line
    has_source, large = source.size > 0, rows * columns > CACHED
    begin, end = -LANES * in_x.cut_before, columns + radius * in_x.cut_after

    for tile in range(0, rows, LANES):
        for block in range(begin, end, LANES):
            for lane in range(LANES):
                j = min(tile + lane, rows - 1)
                at = max(j, radius - in_v.offset) * stride + radius + block
                along, across = splat(TINY), splat(0.0)
                for m in range(count):
                    u = load(value, at + m * stride)
                    along += item(variance, 2 * count * j + m) * u
                    if mixed is not None:
                        u = load(mixed, at + m * stride)
                    across += item(variance, 2 * count * j + count + m) * u
                work = (j + MARGIN) * pitch + block
                if has_source:
                    along += load(source, work)
                if carry != 0:
                    along += carry * load(previous, work)
                store(scratch, lane * LANES, load(value, (j + radius) * stride + radius + block))
                store(scratch, BLOCK + lane * LANES, across)
                store(scratch, 2 * BLOCK + lane * LANES, along)
            to = (block + LANES) * LANES
            transpose(scratch, 0, scratch, centre + to)
            transpose(scratch, BLOCK, scratch, cross + to)
            transpose(scratch, 2 * BLOCK, scratch, rhs + to)
        low, high, last = BLOCK + in_x.low * LANES, BLOCK + in_x.high * LANES, BLOCK + (columns - 1) * LANES
        store(scratch, rhs + low, load(scratch, rhs + low) + stage.low_speed)
        store(scratch, rhs + high, load(scratch, rhs + high) + stage.high_speed)

        level = load(in_v.levels, tile)
        diagonal = 1 / stage.implicit
        p_1 = p_2 = q_1 = q_2 = y_1 = y_2 = splat(0.0)
        for i in range(columns):
            at = BLOCK + i * LANES
            if large:  # this loop waits on arithmetic, so memory is free to fetch the next tile, a line for each column
                prefetch(value, (tile + LANES + 2 * radius) * stride + i * LANES)
                prefetch(out, (tile + MARGIN) * pitch + i * LANES)
                if carry != 0:
                    prefetch(previous, (tile + LANES + MARGIN) * pitch + i * LANES)
                if has_source:
                    prefetch(source, (tile + LANES + MARGIN) * pitch + i * LANES)
            total, sideways = load(scratch, rhs + at), splat(0.0)
            for m in range(count):
                tap = 3 * count * i + m
                near = at + (m - radius) * LANES
                total += (item(spot, tap) + level * item(spot, tap + count)) * load(scratch, centre + near)
                sideways += item(spot, tap + 2 * count) * load(scratch, cross + near)
            tap = 15 * i
            far = item(spot_implicit, tap) + level * item(spot_implicit, tap + 5)
            close = item(spot_implicit, tap + 1) + level * item(spot_implicit, tap + 6) - far * p_2
            pivot = item(spot_implicit, tap + 2) - diagonal + level * item(spot_implicit, tap + 7) - far * q_2
            inverse = 1.0 / (pivot - close * p_1)
            p = (item(spot_implicit, tap + 3) + level * item(spot_implicit, tap + 8) - close * q_1) * inverse
            q = (item(spot_implicit, tap + 4) + level * item(spot_implicit, tap + 9)) * inverse
            y = (total + sideways - far * y_2 - close * y_1) * inverse
            store(scratch, band_1 + at, p)
            store(scratch, band_2 + at, q)
            store(scratch, rhs + at, y)
            p_2, p_1, q_2, q_1, y_2, y_1 = p_1, p, q_1, q, y_1, y

        y_1 = y_2 = splat(0.0)
        for at in range(last, BLOCK - 1, -LANES):
            y = load(scratch, rhs + at) - load(scratch, band_2 + at) * y_2 - load(scratch, band_1 + at) * y_1
            store(scratch, rhs + at, y)
            y_2, y_1 = y_1, y
        for i in range(columns, pitch):
            store(scratch, rhs + BLOCK + i * LANES, splat(0.0))

        for block in range(0, pitch, LANES):
            transpose(scratch, rhs + BLOCK + block * LANES, scratch, 0)
            y_2, y_1 = load(out, tile * pitch + block), load(out, (tile + 1) * pitch + block)
            for lane in range(min(LANES, rows - tile)):
                j = tile + lane
                y = (gain * item(factors, FACTORS * j + SCALE)) * load(scratch, lane * LANES)
                y = y - item(factors, FACTORS * j + BELOW_2) * y_2 - item(factors, FACTORS * j + BELOW_1) * y_1
                store(out, (j + MARGIN) * pitch + block, y)
                y_2, y_1 = y_1, y


@inner_kernel
def finish(arrays: Arrays, stage: Stage, work: np.ndarray, obstacle: np.ndarray, softness: float) -> None:
    """Finish the v-solve in `work`, and update the value.

    With an `obstacle`, the value is lifted onto it and the multiplier follows (Ikonen and Toivanen, 2004). A positive
    `softness` is the reciprocal of a penalty parameter: the value then stays softness * multiplier under the obstacle.
    A predictor is lifted too, into `arrays.first`: that second pass cuts the splitting error threefold.
    """
    value, other, previous, multiplier = arrays.value, arrays.other, arrays.first, arrays.multiplier
    factors, below, response = arrays.factors, arrays.below, arrays.response
    step, weight, carry, other_weight = stage.size, stage.weight, stage.late_weight, stage.other_weight
    rows, pitch, stride = factors.shape[0], work.shape[1], value.shape[1]
    radius = (value.shape[0] - rows) // 2
    coupled, constrained, large = below.size > 0, obstacle.size > 0, rows * pitch > CACHED
    stiffness = 1 / (step + softness)
    for j in range(rows - 1, -1, -1):
        at, to = (j + MARGIN) * pitch, (j + radius) * stride + radius
        above_1, above_2 = factors[j, ABOVE], factors[j, ABOVE + 1]
        for n in range(2, 4):
            if factors[j, ABOVE + n] != 0:
                for i in range(0, pitch, LANES):
                    store(
                        work, at + i, load(work, at + i) - factors[j, ABOVE + n] * load(work, at + (n + 1) * pitch + i)
                    )
        beyond = load(other, to + stride - 2 * radius)
        for i in range(0, pitch, LANES):
            if large:
                prefetch(work, at - pitch + i)
                prefetch(value, to - stride + i)
                if carry != 0 or constrained:
                    prefetch(previous, at - pitch + i)
                if constrained:
                    prefetch(multiplier, at - pitch + i)
            z = load(work, at + i) - above_2 * load(work, at + 2 * pitch + i) - above_1 * load(work, at + pitch + i)
            if coupled:
                z += item(response, 2 * j) * load(below, i) + item(response, 2 * j + 1) * load(below, pitch + i)
            store(work, at + i, z)
            # A last vector runs past the owned columns. Work is zero there and the obstacle is -inf, so nothing moves.
            u = load(value, to + i)
            if constrained and weight != 1:
                z -= step * load(multiplier, at + i)
                push = maximum((load(obstacle, i) - u - z) * stiffness, 0.0)
                store(multiplier, at + i, push)
                z += step * push
                store(previous, at + i, z)
            if other_weight != weight:
                store(other, to + i, u + other_weight * z)
            u += weight * z
            if carry != 0:
                u += carry * load(previous, at + i)
            if constrained and weight == 1:
                u -= step * load(multiplier, at + i)
                push = maximum((load(obstacle, i) - u) * stiffness, 0.0)
                store(multiplier, at + i, push)
                u += step * push
            store(value, to + i, u)
        if other_weight != weight:
            store(other, to + stride - 2 * radius, beyond)
