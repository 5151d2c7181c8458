"""The passes of one ADI stage over a rank's block: right-hand side and x-solve, then the v-solve and the update.

A stage reads the block twice. Going up in v, tiles of eight rows are transposed in cache so that each SIMD lane is one
x-line; the operator, the factorisation of the line's five-band matrix and the elimination run in one loop, where the
stencil's arithmetic hides the division's latency. Recomputing the factors is cheaper than loading them, and lets the
step size change freely. The tile is transposed back straight into the forward half of the v-solve. Going down in v,
the back substitution is fused with the update of the value and the early-exercise rule.

Value arrays have ghosts. Work arrays have none, but two more rows at each end (`MARGIN`), and are padded with zeros to
whole vectors.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.simd import LANES, item, load, maximum, prefetch, splat, store, transpose

MARGIN = 2
_BLOCK = LANES * LANES
_CACHED = 2**16  # points whose arrays stay near the core
# Added to every right-hand side. It keeps the far field out of the subnormal range, where some CPUs crawl.
_FLOOR = 1e-150

# Columns of the factors of the v-matrix: row j is y[j] = SCALE r[j] - BELOW_2 y[j-2] - BELOW_1 y[j-1] going up, and
# z[j] = y[j] - sum of ABOVE[n] z[j+1+n] going down. Only the one-sided rows at v = 0 use more than two of ABOVE.
BELOW_2, BELOW_1, SCALE, ABOVE = range(4)
FACTORS = ABOVE + 4


@kernel
def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, with a vector to spare at each end."""
    memory = np.zeros(size + 3 * LANES)
    start = 2 * LANES - np.int64(memory.ctypes.data) // 8 % LANES
    return memory[start : start + size]


@kernel
def scratch_size(columns: int) -> int:
    return 3 * _BLOCK + 5 * LANES * (columns + 3 * LANES)


@kernel
def factorise_variance(table: np.ndarray, offset: int, implicit: float, factors: np.ndarray) -> None:
    """LU factors of I - implicit * A_v on this rank's rows, the first of which is global row `offset`."""
    row = np.empty(7)
    for j in range(table.shape[0]):
        shift = max(2 - offset - j, 0)
        for m in range(7):
            row[m] = -implicit * table[j, 0, m - shift] if 0 <= m - shift < 5 else 0.0
        row[2] += 1
        for below in range(2):
            if j + below >= 2:
                for n in range(4):
                    row[below + 1 + n] -= row[below] * factors[j + below - 2, ABOVE + n]
        for m in range(7):
            factors[j, m] = (1.0 if m == SCALE else row[m]) / row[2]


@kernel
def sweep(
    tables: tuple,
    taps: tuple,
    value: np.ndarray,
    mixed: np.ndarray | None,
    source: np.ndarray,
    previous: np.ndarray,
    carry: float,
    low_edge: float,
    high_edge: float,
    implicit: float,
    gain: float,
    factors: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Solve (A_x - 1/implicit) z = (A_x + A_v) value + A_xv mixed + source + carry previous along each local x-line.

    `gain` z goes through the forward half of the v-solve into `out`. The edge numbers add to the source in the first
    and last column. An empty `source` is zero, and no `mixed` is `value` again. Only the length of `taps` counts:
    it fixes the stencil at compile time.
    """
    spot, spot_implicit, variance, _, first, v = tables
    count = len(taps)
    radius = count // 2
    rows, columns = variance.shape[0], spot.shape[0]
    stride, pitch = value.shape[1], out.shape[1]
    line = LANES * (columns + 3 * LANES)
    # Transposed lines. The x-solve overwrites `rhs` with the solution, and keeps the two bands of its upper factor.
    centre = 3 * _BLOCK
    cross, rhs, band_1, band_2 = centre + line, centre + 2 * line, centre + 3 * line, centre + 4 * line
    has_source, large = source.size > 0, rows * columns > _CACHED
    # Blocks take in the ghosts, unless the end node's value is prescribed.
    begin = -LANES if spot[0, 1, radius] != 0 else 0
    end = columns + radius if spot[-1, 1, radius] != 0 else columns

    for tile in range(0, rows, LANES):
        for block in range(begin, end, LANES):
            for lane in range(LANES):
                j = min(tile + lane, rows - 1)
                at = first[j] * stride + radius + block
                along, across = splat(_FLOOR), splat(0.0)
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
                store(scratch, _BLOCK + lane * LANES, across)
                store(scratch, 2 * _BLOCK + lane * LANES, along)
            to = (block + LANES) * LANES
            transpose(scratch, 0, scratch, centre + to)
            transpose(scratch, _BLOCK, scratch, cross + to)
            transpose(scratch, 2 * _BLOCK, scratch, rhs + to)
        store(scratch, rhs + _BLOCK, load(scratch, rhs + _BLOCK) + low_edge)
        last = _BLOCK + (columns - 1) * LANES
        store(scratch, rhs + last, load(scratch, rhs + last) + high_edge)

        level = load(v, tile)
        diagonal = 1 / implicit
        p_1 = p_2 = q_1 = q_2 = y_1 = y_2 = splat(0.0)
        for i in range(columns):
            at = _BLOCK + i * LANES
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
        for at in range(last, _BLOCK - 1, -LANES):
            y = load(scratch, rhs + at) - load(scratch, band_2 + at) * y_2 - load(scratch, band_1 + at) * y_1
            store(scratch, rhs + at, y)
            y_2, y_1 = y_1, y
        for i in range(columns, pitch):
            store(scratch, rhs + _BLOCK + i * LANES, splat(0.0))

        for block in range(0, pitch, LANES):
            transpose(scratch, rhs + _BLOCK + block * LANES, scratch, 0)
            y_2, y_1 = load(out, tile * pitch + block), load(out, (tile + 1) * pitch + block)
            for lane in range(min(LANES, rows - tile)):
                j = tile + lane
                y = (gain * item(factors, FACTORS * j + SCALE)) * load(scratch, lane * LANES)
                y = y - item(factors, FACTORS * j + BELOW_2) * y_2 - item(factors, FACTORS * j + BELOW_1) * y_1
                store(out, (j + MARGIN) * pitch + block, y)
                y_2, y_1 = y_1, y


@kernel
def finish(
    factors: np.ndarray,
    response: np.ndarray,
    below: np.ndarray,
    work: np.ndarray,
    weight: float,
    previous: np.ndarray,
    carry: float,
    value: np.ndarray,
    other: np.ndarray,
    other_weight: float,
    multiplier: np.ndarray,
    obstacle: np.ndarray,
    step: float,
    softness: float,
) -> None:
    """Finish the v-solve in `work`, and add weight * work + carry * previous to the value.

    If `other_weight` differs from `weight`, `other` gets the old value plus that multiple of work. `below` holds the
    two rows of the solution under this block and `response` their effect; the two above it are in work's margin.
    With an `obstacle`, the value is lifted onto it and the `multiplier` follows (Ikonen and Toivanen, 2004). A positive
    `softness` is the reciprocal of a penalty parameter: the value then stays softness * multiplier under the obstacle.
    A predictor (weight below 1) is lifted too, into `previous`: that second pass cuts the splitting error threefold.
    """
    rows, pitch, stride = factors.shape[0], work.shape[1], value.shape[1]
    radius = (value.shape[0] - rows) // 2
    coupled, constrained, large = below.size > 0, obstacle.size > 0, rows * pitch > _CACHED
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
