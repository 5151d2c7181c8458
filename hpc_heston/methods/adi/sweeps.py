"""The two passes of a linear ADI stage over a rank's block.

Going up in v, `sweep` forms the right-hand side, solves it along x a tile at a time, and takes the solution straight
into the forward half of the v-solve. Going down, `finish` does the other half, with the update of the value.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.methods.adi.explicit import band_height, right_side
from hpc_heston.methods.adi.layout import (
    AHEAD,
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
    nothing_upcoming,
    tile_room,
)
from hpc_heston.methods.adi.tiles import HIGH, LINEAR, UNKNOWN, Tile, eliminate, fill, substitute, tile_at
from hpc_heston.runtime.kernel import inlined
from hpc_heston.runtime.simd import LANES, load, maximum, pointer, prefetch, store, transpose


@inlined
def sweep(
    in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, operands: Operands, mixed: np.ndarray | None
) -> None:
    """Form the stage's `right_side`, solve along each local x-line, and put the forward v-solve of that in `out`."""
    tile = tile_at(tile_room(arrays), LINEAR, in_x.implicit.shape[0])
    for bottom in range(0, arrays.factors.shape[0], LANES):
        pose_linear(tile, in_x, in_v, arrays, stage, operands, mixed, bottom)
        eliminate_linear(tile, in_x, in_v, arrays, stage, operands, bottom)
        substitute(tile, HIGH, 0)
        forward(tile, arrays, stage, operands.out, bottom)


@inlined
def pose_linear(
    tile: Tile,
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    operands: Operands,
    mixed: np.ndarray | None,
    bottom: int,
) -> None:
    """Set the right-hand side of the tile at row `bottom`. Tiles come in order from 0."""
    out = operands.out
    rows, pitch = arrays.factors.shape[0], out.shape[1]
    if bottom % band_height(pitch) == 0:
        soon = nothing_upcoming(out)  # `eliminate_linear` fetches it
        right_side(in_x, in_v, arrays, stage, operands, mixed, bottom, soon)
    for j in range(bottom, min(bottom + LANES, rows)):
        move_ends(pointer(out, (j + MARGIN) * pitch), in_x, stage, 1.0)
    fill(tile, UNKNOWN, pointer(out, (bottom + MARGIN) * pitch), pitch, rows - bottom)


@inlined
def eliminate_linear(
    tile: Tile, in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, operands: Operands, bottom: int
) -> None:
    """Eliminate towards high spots, and meanwhile fetch what `right_side` will need for the next tile."""
    value, source, out = operands.value, operands.source, operands.out
    at = (bottom + LANES + MARGIN) * out.shape[1]
    new_rows = pointer(value, (bottom + LANES + len(in_x.taps) - 1) * value.shape[1])
    forcing = pointer(source if source.size else out, at)
    soon = Upcoming(out.size > CACHED, new_rows, pointer(arrays.first, at), pointer(out, at), forcing)
    eliminate(tile, pointer(in_x.implicit, 0), in_x.steady, load(in_v.levels, bottom), stage.implicit, HIGH, soon)


@inlined
def forward(tile: Tile, arrays: Arrays, stage: Stage, out: np.ndarray, bottom: int) -> None:
    """Put the forward v-solve of a solved tile in its rows of `out`."""
    factors, pitch, top = arrays.factors, out.shape[1], min(bottom + LANES, arrays.factors.shape[0])
    square = pointer(arrays.scratch, arrays.scratch.size - LANES * LANES)
    gain = -stage.size / stage.implicit  # since the tile's matrix is A_x - 1 / implicit
    for i in range(0, pitch, LANES):
        transpose(pointer(tile.start, i * LINEAR + UNKNOWN), LINEAR, LANES, square, LANES)
        y_2, y_1 = load(out, bottom * pitch + i), load(out, (bottom + 1) * pitch + i)
        for j in range(bottom, top):
            y_2, y_1 = y_1, forward_step(factors, j, gain, load(square, (j - bottom) * LANES), y_1, y_2)
            store(out, (j + MARGIN) * pitch + i, y_1)


@inlined
def finish(arrays: Arrays, stage: Stage, work: np.ndarray, obstacle: np.ndarray, softness: float) -> None:
    """Finish the v-solve in `work`, and update the value.

    With an `obstacle`, the value is lifted onto it and the multiplier follows (Ikonen and Toivanen, 2004). A positive
    `softness` is the reciprocal of a penalty parameter: the value then stays softness * multiplier under the obstacle.
    A predictor is lifted too, into `arrays.first`: that second pass cuts the splitting error threefold.
    """
    value, previous = arrays.value, arrays.first
    rows, pitch, stride = arrays.factors.shape[0], work.shape[1], value.shape[1]
    radius, band, large = (value.shape[0] - rows) // 2, band_height(pitch), work.size > CACHED
    plain = obstacle.size == 0 and stage.other_weight == stage.weight
    for top in range(rows, 0, -band):
        bottom = max(top - band, 0)
        for i in range(0, pitch, LANES):
            at, to = (top + MARGIN) * pitch + i, (top + radius) * stride + radius + i
            z_1, z_2 = load(work, at), load(work, at + pitch)
            for j in range(top - 1, bottom - 1, -1):
                at, to = at - pitch, to - stride
                if large:
                    prefetch(work, at + AHEAD)
                    prefetch(value, to + AHEAD)
                    prefetch(previous, at + AHEAD)
                z_2, z_1 = z_1, back_step(arrays, work, j, i, z_1, z_2)
                store(work, at, z_1)
                # A last vector runs past the owned columns. Work is zero there, so nothing moves.
                if plain:
                    store(value, to, load(value, to) + stage.weight * z_1 + stage.late_weight * load(previous, at))
        for j in range(bottom, bottom if plain else top):
            _update_row(arrays, stage, work, obstacle, softness, j)


@inlined
def _update_row(arrays: Arrays, stage: Stage, work: np.ndarray, obstacle: np.ndarray, softness: float, j: int) -> None:
    """The update for the schemes that keep `other`, and for the exercise rules that follow the solves."""
    value, other, previous, multiplier = arrays.value, arrays.other, arrays.first, arrays.multiplier
    step, weight, stiffness = stage.size, stage.weight, 1 / (stage.size + softness)
    pitch, stride, radius = work.shape[1], value.shape[1], (value.shape[0] - arrays.factors.shape[0]) // 2
    at, to = (j + MARGIN) * pitch, (j + radius) * stride + radius
    beyond = load(other, to + stride - 2 * radius)
    for i in range(0, pitch, LANES):  # past the owned columns the obstacle is -inf
        z, u = load(work, at + i), load(value, to + i)
        if obstacle.size and weight != 1:
            z -= step * load(multiplier, at + i)
            push = maximum((load(obstacle, i) - u - z) * stiffness, 0.0)
            store(multiplier, at + i, push)
            z += step * push
            store(previous, at + i, z)
        if stage.other_weight != weight:
            store(other, to + i, u + stage.other_weight * z)
        u += weight * z + stage.late_weight * load(previous, at + i)
        if obstacle.size and weight == 1:
            u -= step * load(multiplier, at + i)
            push = maximum((load(obstacle, i) - u) * stiffness, 0.0)
            store(multiplier, at + i, push)
            u += step * push
        store(value, to + i, u)
    if stage.other_weight != weight:
        store(other, to + stride - 2 * radius, beyond)
