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

from typing import Any

import numpy as np

from hpc_heston.discrete.central import SCALED, STEADY
from hpc_heston.methods.adi.explicit import band_height, right_side
from hpc_heston.methods.adi.layout import (
    AHEAD,
    BAND,
    BAND_TAPS,
    CACHED,
    MARGIN,
    Arrays,
    Operands,
    SpotTables,
    Stage,
    Upcoming,
    VarianceTables,
    back_step,
    forward_step,
    move_ends,
    strip_weights,
    tile_room,
)
from hpc_heston.methods.adi.tiles import (
    CONSTRAINED,
    FLOOR,
    HIGH,
    LOW,
    UNKNOWN,
    Tile,
    eliminate,
    fill,
    substitute,
    tile_at,
)
from hpc_heston.runtime.kernel import inlined
from hpc_heston.runtime.simd import (
    LANES,
    WIDTH,
    dot,
    item,
    load,
    load_narrow,
    load_window,
    maximum,
    minimum,
    pointer,
    prefetch,
    store,
    transpose,
)

# The exercise region may lie at LOW spots, at HIGH ones, or anywhere.
BOTH = 0


@inlined
def residual(
    in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, operands: Operands, mixed: np.ndarray | None
) -> None:
    """Put the forward v-solve for -y / implicit in `out`, which must be `arrays.second`. See `right_side`."""
    value, out, obstacle = operands.value, operands.out, operands.obstacle
    multiplier, factors = arrays.multiplier, arrays.factors
    rows, stride, pitch, radius = factors.shape[0], value.shape[1], out.shape[1], len(in_x.taps) // 2
    band, gain, rate = band_height(pitch), -stage.size / stage.implicit, 1 / stage.size
    for bottom in range(0, rows, band):
        top = min(bottom + band, rows)
        new_rows, at = pointer(value, (top + 2 * radius) * stride), (top + MARGIN) * pitch
        previous = pointer(arrays.first if stage.carry != 0 else out, at)
        soon = Upcoming(True, new_rows, previous, pointer(out, at), pointer(multiplier, (bottom + MARGIN) * pitch))
        right_side(in_x, in_v, arrays, stage, operands, mixed, bottom, soon)
        for i in range(0, pitch, LANES):
            y_2, y_1, least = load(out, bottom * pitch + i), load(out, (bottom + 1) * pitch + i), load(obstacle, i)
            for j in range(bottom, top):
                at = (j + MARGIN) * pitch + i
                total, push = load(out, at), load(multiplier, at)
                if not stage.corrector:
                    needed = (least - load(value, (j + radius) * stride + radius + i)) * rate - total
                    push = minimum(push, maximum(needed, 0.0))
                    store(multiplier, at, push)
                y_2, y_1 = y_1, forward_step(factors, j, gain, total + push, y_1, y_2)
                store(out, at, y_1)


@inlined
def _rows(arrays: Arrays) -> tuple[Any, int]:
    """A pointer to room for a tile's rows in the scratch, and their stride.

    It allows for ghosts. Where the lines end, those hold what `right_side` has left, and their weights are zero.
    """
    stride = arrays.second.shape[1] + 2 * LANES
    return pointer(arrays.scratch, LANES), stride


@inlined
def _prefetch_state(arrays: Arrays, at: int, to: int) -> None:
    """Further along a row, from the places `at` in the work arrays and `to` in the value."""
    prefetch(arrays.multiplier, at + AHEAD)
    prefetch(arrays.first, at + AHEAD)
    prefetch(arrays.value, to + AHEAD)


@inlined
def gather(tile: Tile, in_x: SpotTables, arrays: Arrays, stage: Stage, obstacle: np.ndarray, bottom: int) -> None:
    """Finish the v-solve on a tile's rows, and set its FLOOR. The x-lines' right-hand side replaces the multiplier."""
    work, value, previous, multiplier = arrays.second, arrays.value, arrays.first, arrays.multiplier
    rows, pitch, stride = arrays.factors.shape[0], work.shape[1], value.shape[1]
    radius, top = len(in_x.taps) // 2, min(bottom + LANES, rows)
    (floors, floor_stride), ratio = _rows(arrays), stage.size / stage.implicit
    for i in range(0, pitch, LANES):
        z_1, z_2 = load(work, (top + MARGIN) * pitch + i), load(work, (top + MARGIN + 1) * pitch + i)
        for j in range(top - 1, bottom - 1, -1):
            at, to = (j + MARGIN) * pitch + i, (j + radius) * stride + radius + i
            if work.size > CACHED:
                prefetch(work, at + AHEAD)
                _prefetch_state(arrays, at, to)
            z_2, z_1 = z_1, back_step(arrays, work, j, i, z_1, z_2)
            if j < bottom + 2 or bottom == 0:  # the rows that will be read again
                store(work, at, z_1)
            store(multiplier, at, z_1 + ratio * load(multiplier, at))
            floor = load(obstacle, i) - load(value, to)
            store(floors, (j - bottom) * floor_stride + i, floor - stage.late_weight * load(previous, at))
    for j in range(bottom, top):
        move_ends(pointer(multiplier, (j + MARGIN) * pitch), in_x, stage, -ratio)
    fill(tile, FLOOR, floors, floor_stride, top - bottom)


@inlined
def pose_exercise(tile: Tile, arrays: Arrays, bottom: int) -> None:
    """Set a tile's right-hand side, from what `gather` left."""
    pitch = arrays.multiplier.shape[1]
    fill(tile, UNKNOWN, pointer(arrays.multiplier, (bottom + MARGIN) * pitch), pitch, arrays.factors.shape[0] - bottom)


@inlined
def eliminate_exercise(
    tile: Tile, in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, side: int, bottom: int
) -> None:
    """Eliminate towards `side`, and meanwhile fetch what `gather` will need for the tile below.

    The levels in the x-matrix are those that the variance drifts up to within the stage. The v-solve brings rough data
    down from higher variances, and the x-solve must damp it as they would have. With the rows' own levels, nothing
    damps it at v = 0 and long steps are unstable. The change is of second order.
    """
    level = load(in_v.levels, bottom) + stage.implicit * load(in_v.rises, bottom)
    at = (bottom - LANES + MARGIN) * arrays.second.shape[1]
    rows = pointer(arrays.value, (bottom - LANES + len(in_x.taps) // 2) * arrays.value.shape[1])
    first, second, multiplier = pointer(arrays.first, at), pointer(arrays.second, at), pointer(arrays.multiplier, at)
    soon = Upcoming(arrays.second.size > CACHED, rows, first, second, multiplier)
    eliminate(tile, pointer(in_x.implicit, 0), in_x.steady, level, stage.implicit, side, soon)


@inlined
def update(tile: Tile, in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, bottom: int) -> None:
    """Take the multiplier from a solved tile's residuals, and move the value as `stage` says."""
    value, other, previous, multiplier = arrays.value, arrays.other, arrays.first, arrays.multiplier
    rows, pitch, stride, radius = arrays.factors.shape[0], previous.shape[1], value.shape[1], len(in_x.taps) // 2
    (solution, solution_stride), top = _rows(arrays), min(bottom + LANES, rows)
    ratio, rate, implicit = stage.implicit / stage.size, 1 / stage.size, stage.implicit
    for i in range(-LANES * in_x.cut_before, tile.columns + 2 * in_x.cut_after, LANES):
        transpose(
            pointer(tile.start, i * CONSTRAINED + FLOOR), CONSTRAINED, LANES, pointer(solution, i), solution_stride
        )
    # A last vector runs past the owned columns. The solution is zero beyond the ghosts, so nothing else moves.
    for i in range(0, pitch, WIDTH):
        weights = pointer(strip_weights(in_x.by_tap, i), 3 * len(in_x.taps) * LANES)
        scaled = load_window(BAND_TAPS, weights, SCALED * BAND * LANES, LANES)
        for j in range(bottom, top):
            at, to = (j + MARGIN) * pitch + i, (j + radius) * stride + radius + i
            if previous.size > CACHED:
                _prefetch_state(arrays, at, to)
            near = load_window(BAND_TAPS, solution, (j - bottom) * solution_stride + i - BAND // 2, 1)
            miss = load_narrow(multiplier, at) - (item(in_v.levels, j) + implicit * item(in_v.rises, j)) * dot(
                scaled, near
            )
            if in_x.steady:
                miss -= dot(load_window(BAND_TAPS, weights, STEADY * BAND * LANES, LANES), near)
            z, u = near[BAND // 2], load_narrow(value, to)
            store(multiplier, at, maximum(ratio * miss + rate * z, 0.0))
            store(value, to, u + stage.weight * z + stage.late_weight * load_narrow(previous, at))
            if not stage.corrector:
                store(previous, at, z)
    if stage.other_weight != stage.weight:
        for j in range(bottom, top):
            for i in range(tile.columns):
                further = (stage.other_weight - stage.weight) * item(previous, (j + MARGIN) * pitch + i)
                at = (j + radius) * stride + radius + i
                store(other, at, item(value, at) + further)


@inlined
def sides(region: int) -> range:
    """Those to eliminate towards, in order."""
    return range(HIGH if region == HIGH else LOW, 0 if region == LOW else HIGH - 1, HIGH - LOW)


@inlined
def solve_lines(
    in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, obstacle: np.ndarray, region: int
) -> None:
    """The second pass, on a block that holds whole lines. The exercise `region` is LOW, HIGH or BOTH."""
    tile = tile_at(tile_room(arrays), CONSTRAINED, in_x.implicit.shape[0])
    for bottom in range((arrays.factors.shape[0] - 1) // LANES * LANES, -1, -LANES):
        gather(tile, in_x, arrays, stage, obstacle, bottom)
        for side in sides(region):
            pose_exercise(tile, arrays, bottom)
            eliminate_exercise(tile, in_x, in_v, arrays, stage, side, bottom)
            substitute(tile, side, 0)
        update(tile, in_x, in_v, arrays, stage, bottom)
