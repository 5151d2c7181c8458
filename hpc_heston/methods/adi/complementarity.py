"""The passes of an ADI stage that solves the early-exercise problem within it, which keeps the second order.

With z the stage's increment and m the multiplier, the v-solve comes first and the x-solve takes the constraint:

    (I - implicit A_v) y = size (A u + m) - carry d
    (I - implicit A_x) z = y + size (m+ - m),    z >= floor,    m+ >= 0,    one of the two with equality at each node.

A predictor's m is the last step's, but no more than would hold the node on the obstacle in an explicit step. At a node
that is about to leave the exercise region, the v-solve would smear any more than that into an error of first order.

Brennan and Schwartz (1977) solve each x-line directly: eliminate towards the exercise region, then substitute away from
it, lifting each value onto the floor. A region with two ends takes a second sweep from the other side, whose floor is
the first one's solution (after Le Floc'h, 2022).

Going up in v, `residual` forms the right-hand side and the forward half of the v-solve. Going down, `solve_lines`
finishes that for a tile of eight rows, transposes the tile so that each SIMD lane is one x-line, and solves those.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.central import ACROSS_V, ACROSS_X, ALONG_V, SCALED, STEADY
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
    aligned,
)
from hpc_heston.runtime.kernel import inner_kernel, kernel
from hpc_heston.runtime.simd import LANES, item, load, maximum, minimum, prefetch, splat, store, transpose

# What is kept for a tile's lines. SOLUTION starts as the floor. FORWARD ends as the multiplier.
RHS, SOLUTION, FORWARD, BAND_1, BAND_2 = range(5)
# Where the exercise region may lie: at low spots, at high spots, or anywhere.
LOW, HIGH, BOTH = 1, -1, 0
_TAPS = 5  # of the implicit table, centred on the third


class Lines(NamedTuple):
    """`tiles` is [tile, kind, LANES + column, lane]. The columns before and after a block's own are its ghosts: they
    hold what a recurrence starts from. Where lines end in this block they are zero, and one tile serves for all."""

    tiles: np.ndarray
    side: int


@kernel
def line_tiles(count: int, pitch: int) -> np.ndarray:
    length = pitch + 2 * LANES
    return aligned(count * 5 * length * LANES).reshape(count, 5, length, LANES)


@kernel
def by_tap(table: np.ndarray) -> np.ndarray:
    """A spot table as [vector of columns, row, tap, lane], padded with zeros."""
    columns, rows, taps = table.shape
    vectors = -(-columns // LANES)
    out = aligned(vectors * rows * taps * LANES).reshape(vectors, rows, taps, LANES)
    for i in range(columns):
        for row in range(rows):
            for tap in range(taps):
                out[i // LANES, row, tap, i % LANES] = table[i, row, tap]
    return out


@inner_kernel
def residual(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    value: np.ndarray,
    mixed: np.ndarray | None,
    source: np.ndarray,
    obstacle: np.ndarray,
) -> None:
    """Put the forward v-solve of the right-hand side in `arrays.second`. The arguments are as for `sweep`."""
    spot, variance, factors, scratch = in_x.by_tap, in_v.explicit, arrays.factors, arrays.scratch
    previous, out, multiplier = arrays.first, arrays.second, arrays.multiplier
    count = len(in_x.taps)
    radius = count // 2
    rows, stride, pitch = variance.shape[0], value.shape[1], out.shape[1]
    line, carry, large = pitch + 2 * LANES, -stage.carry / stage.size, rows * pitch > CACHED
    begin, end = -LANES * in_x.cut_before, pitch + LANES * in_x.cut_after
    for tile in range(0, rows, LANES):
        height = min(LANES, rows - tile)
        # The v-part of the mixed term goes to the scratch, ghosts included; the terms in v alone go to `out`.
        for j in range(tile, tile + height):
            start, work = max(j, radius - in_v.offset) * stride + radius, (j + MARGIN) * pitch
            for i in range(begin, end, LANES):
                along, across = splat(TINY), splat(0.0)
                for m in range(count):
                    u = load(value, start + i + m * stride)
                    along += item(variance, (2 * j + ALONG_V) * count + m) * u
                    if mixed is not None:
                        u = load(mixed, start + i + m * stride)
                    across += item(variance, (2 * j + ACROSS_V) * count + m) * u
                store(scratch, (j - tile) * line + LANES + i, across)
                if 0 <= i < pitch:
                    if carry != 0:
                        along += carry * load(previous, work + i)
                    if source.size:
                        along += load(source, work + i)
                    store(out, work + i, along)
        for i in range(0, pitch, LANES):
            weights = 3 * count * i
            y_2, y_1 = load(out, tile * pitch + i), load(out, (tile + 1) * pitch + i)
            for j in range(tile, tile + height):
                work, centre = (j + MARGIN) * pitch + i, (j + radius) * stride + i
                if large:
                    prefetch(value, centre + (LANES + radius) * stride)
                    prefetch(multiplier, work + LANES * pitch)
                    prefetch(out, work + LANES * pitch)
                    if carry != 0:
                        prefetch(previous, work + LANES * pitch)
                total, scaled, sideways = load(out, work), splat(0.0), splat(0.0)
                for m in range(count):
                    u = load(value, centre + m)
                    total += load(spot, weights + (STEADY * count + m) * LANES) * u
                    scaled += load(spot, weights + (SCALED * count + m) * LANES) * u
                    across = load(scratch, (j - tile) * line + LANES + i + m - radius)
                    sideways += load(spot, weights + (ACROSS_X * count + m) * LANES) * across
                total += sideways + item(in_v.levels, j) * scaled
                push = load(multiplier, work)
                if not stage.corrector:
                    needed = (load(obstacle, i) - load(value, centre + radius)) * (1 / stage.size) - total
                    push = minimum(push, maximum(needed, 0.0))
                    store(multiplier, work, push)
                y = (stage.size * item(factors, FACTORS * j + SCALE)) * (total + push)
                y = y - item(factors, FACTORS * j + BELOW_2) * y_2 - item(factors, FACTORS * j + BELOW_1) * y_1
                store(out, work, y)
                y_2, y_1 = y_1, y


@inner_kernel
def gather(
    arrays: Arrays, stage: Stage, obstacle: np.ndarray, tiles: np.ndarray, in_x: SpotTables, first: int, last: int
) -> None:
    """Finish the v-solve on the tiles from `last` - 1 down to `first`, and set their lines' RHS and floor."""
    work, value, previous, multiplier = arrays.second, arrays.value, arrays.first, arrays.multiplier
    factors, below, response, scratch = arrays.factors, arrays.below, arrays.response, arrays.scratch
    rows, pitch, stride = factors.shape[0], work.shape[1], value.shape[1]
    radius, line, coupled = (value.shape[0] - rows) // 2, tiles.shape[2] * LANES, below.size > 0
    columns = in_x.implicit.shape[0]
    for tile in range(last - 1, first - 1, -1):
        bottom, base = tile * LANES, tile % tiles.shape[0] * 5 * line + BLOCK
        top = min(bottom + LANES, rows)
        scratch[: 2 * BLOCK] = 0.0  # for the lanes that a last tile lacks
        for i in range(0, pitch, LANES):
            z_1, z_2 = load(work, (top + MARGIN) * pitch + i), load(work, (top + MARGIN + 1) * pitch + i)
            for j in range(top - 1, bottom - 1, -1):
                at, row = (j + MARGIN) * pitch + i, FACTORS * j + ABOVE
                z = load(work, at) - item(factors, row + 1) * z_2
                if j < 2:
                    z -= item(factors, row + 2) * load(work, at + 3 * pitch)
                    z -= item(factors, row + 3) * load(work, at + 4 * pitch)
                if coupled:
                    z += item(response, 2 * j) * load(below, i) + item(response, 2 * j + 1) * load(below, pitch + i)
                z -= item(factors, row) * z_1
                store(work, at, z)
                z_2, z_1 = z_1, z
                floor = load(obstacle, i) - load(value, (j + radius) * stride + radius + i)
                if stage.late_weight != 0:
                    floor -= stage.late_weight * load(previous, at)
                store(scratch, (j - bottom) * LANES, z - stage.size * load(multiplier, at))
                store(scratch, BLOCK + (j - bottom) * LANES, floor)
            transpose(scratch, 0, tiles, base + RHS * line + i * LANES)
            transpose(scratch, BLOCK, tiles, base + SOLUTION * line + i * LANES)
        for i in range(columns, pitch):
            store(tiles, base + SOLUTION * line + i * LANES, splat(0.0))
        low, high = base + RHS * line + in_x.low * LANES, base + RHS * line + in_x.high * LANES
        store(tiles, low, load(tiles, low) + stage.size * stage.low_speed)
        store(tiles, high, load(tiles, high) + stage.size * stage.high_speed)


@inner_kernel
def _levels(in_v: VarianceTables, tile: int, implicit: float) -> Any:
    """A tile's levels in the x-matrix: those that the variance drifts up to within the stage.

    The v-solve brings rough data down from higher variances, and the x-solve must damp it as they would have. With
    the rows' own levels, nothing damps it at v = 0 and long steps are unstable. The change is of second order.
    """
    return load(in_v.levels, tile * LANES) + implicit * load(in_v.rises, tile * LANES)


@inner_kernel
def eliminate(
    table: np.ndarray,
    in_v: VarianceTables,
    arrays: Arrays,
    implicit: float,
    tiles: np.ndarray,
    side: int,
    first: int,
    last: int,
) -> None:
    """Factorise A_x - 1 / implicit towards an exercise region on `side`, and solve with the first factor."""
    columns, line, step = table.shape[0], tiles.shape[2] * LANES, side * LANES
    start, diagonal = columns - 1 if side == LOW else 0, 1 / implicit
    pitch, stride = arrays.second.shape[1], arrays.value.shape[1]
    large = arrays.second.size > CACHED
    for tile in range(first, last):
        level, at = _levels(in_v, tile, implicit), tile % tiles.shape[0] * 5 * line + BLOCK + start * LANES
        forward, band_1, band_2 = FORWARD * line, BAND_1 * line, BAND_2 * line
        y_1, y_2 = load(tiles, forward + at + step), load(tiles, forward + at + 2 * step)
        p_1, p_2 = load(tiles, band_1 + at + step), load(tiles, band_1 + at + 2 * step)
        q_1, q_2 = load(tiles, band_2 + at + step), load(tiles, band_2 + at + 2 * step)
        steady = (3 * start + STEADY) * _TAPS + 2
        for n in range(columns):
            if large:  # this loop waits on arithmetic, so memory is free to fetch the tile below
                ahead = ((tile - 1) * LANES + MARGIN) * pitch + n * LANES
                prefetch(arrays.second, ahead)
                prefetch(arrays.multiplier, ahead)
                prefetch(arrays.first, ahead)
                prefetch(arrays.value, ((tile - 1) * LANES + MARGIN) * stride + n * LANES)
            scaled = steady + (SCALED - STEADY) * _TAPS
            far = item(table, steady + 2 * side) + level * item(table, scaled + 2 * side)
            close = item(table, steady + side) + level * item(table, scaled + side) - far * p_2
            pivot = item(table, steady) - diagonal + level * item(table, scaled) - far * q_2
            inverse = 1.0 / (pivot - close * p_1)
            p = (item(table, steady - side) + level * item(table, scaled - side) - close * q_1) * inverse
            q = (item(table, steady - 2 * side) + level * item(table, scaled - 2 * side)) * inverse
            y = (-diagonal * load(tiles, RHS * line + at) - far * y_2 - close * y_1) * inverse
            store(tiles, forward + at, y)
            store(tiles, band_1 + at, p)
            store(tiles, band_2 + at, q)
            p_2, p_1, q_2, q_1, y_2, y_1 = p_1, p, q_1, q, y_1, y
            at, steady = at - step, steady - side * 3 * _TAPS


@inner_kernel
def substitute(tiles: np.ndarray, columns: int, side: int, first: int, last: int) -> None:
    """Solve with the second factor, away from `side`, and lift each value onto what SOLUTION holds."""
    line, step = tiles.shape[2] * LANES, side * LANES
    for tile in range(first, last):
        at = tile % tiles.shape[0] * 5 * line + BLOCK + (0 if side == LOW else columns - 1) * LANES
        z_1, z_2 = load(tiles, SOLUTION * line + at - step), load(tiles, SOLUTION * line + at - 2 * step)
        for _ in range(columns):
            z = load(tiles, FORWARD * line + at) - load(tiles, BAND_2 * line + at) * z_2
            z = maximum(z - load(tiles, BAND_1 * line + at) * z_1, load(tiles, SOLUTION * line + at))
            store(tiles, SOLUTION * line + at, z)
            z_2, z_1, at = z_1, z, at + step


@inner_kernel
def update(
    table: np.ndarray, in_v: VarianceTables, arrays: Arrays, stage: Stage, tiles: np.ndarray, first: int, last: int
) -> None:
    """Take the multiplier from the lines' residuals, and move the value as `stage` says."""
    value, other, previous, multiplier = arrays.value, arrays.other, arrays.first, arrays.multiplier
    scratch, rows, pitch, stride = arrays.scratch, arrays.factors.shape[0], previous.shape[1], value.shape[1]
    columns, radius, line = table.shape[0], (value.shape[0] - rows) // 2, tiles.shape[2] * LANES
    rate = 1 / stage.size
    for tile in range(first, last):
        level, base = _levels(in_v, tile, stage.implicit), tile % tiles.shape[0] * 5 * line + BLOCK
        solution, force = base + SOLUTION * line, base + FORWARD * line
        for i in range(columns):
            steady, scaled = splat(0.0), splat(0.0)
            for m in range(_TAPS):
                z = load(tiles, solution + (i + m - 2) * LANES)
                steady += item(table, (3 * i + STEADY) * _TAPS + m) * z
                scaled += item(table, (3 * i + SCALED) * _TAPS + m) * z
            miss = load(tiles, solution + i * LANES) - load(tiles, base + RHS * line + i * LANES)
            store(tiles, force + i * LANES, maximum(rate * (miss - stage.implicit * (steady + level * scaled)), 0.0))
        # A last vector runs past the owned columns. With zeros there, nothing moves.
        for i in range(columns, pitch):
            store(tiles, solution + i * LANES, splat(0.0))
            store(tiles, force + i * LANES, splat(0.0))
        for i in range(0, pitch, LANES):
            transpose(tiles, solution + i * LANES, scratch, 0)
            transpose(tiles, force + i * LANES, scratch, BLOCK)
            for j in range(tile * LANES, min((tile + 1) * LANES, rows)):
                at, to, lane = (j + MARGIN) * pitch + i, (j + radius) * stride + radius + i, j % LANES * LANES
                z, u = load(scratch, lane), load(value, to)
                store(multiplier, at, load(scratch, BLOCK + lane))
                if stage.weight != 1:
                    store(previous, at, z)
                elif stage.late_weight != 0:
                    u += stage.late_weight * load(previous, at)
                store(value, to, u + stage.weight * z)
        if stage.other_weight != stage.weight:
            for j in range(tile * LANES, min((tile + 1) * LANES, rows)):
                for i in range(columns):
                    further = (stage.other_weight - stage.weight) * previous[j + MARGIN, i]
                    other[j + radius, i + radius] = value[j + radius, i + radius] + further


@inner_kernel
def solve_lines(
    in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, obstacle: np.ndarray, lines: Lines
) -> None:
    """The second pass, on a block that holds whole lines."""
    table, tiles, columns = in_x.implicit, lines.tiles, in_x.implicit.shape[0]
    for tile in range((arrays.factors.shape[0] - 1) // LANES, -1, -1):
        gather(arrays, stage, obstacle, tiles, in_x, tile, tile + 1)
        for side in (LOW, HIGH):
            if lines.side in (side, BOTH):
                eliminate(table, in_v, arrays, stage.implicit, tiles, side, tile, tile + 1)
                substitute(tiles, columns, side, tile, tile + 1)
        update(table, in_v, arrays, stage, tiles, tile, tile + 1)
