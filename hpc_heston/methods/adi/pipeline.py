"""Solving x-lines that cross ranks with the arithmetic of one process.

A tile's elimination runs through the ranks of a row, and its substitution comes back. Each rank hands on the tile's two
last columns and turns to the next tile. It substitutes a tile two turns later for each rank that the elimination has
yet to pass, so that the answer is already there. Only the first and last few turns wait.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.adi.chain import Chain
from hpc_heston.methods.adi.complementarity import eliminate_exercise, gather, pose_exercise, sides, update
from hpc_heston.methods.adi.layout import Arrays, Operands, SpotTables, Stage, VarianceTables, aligned
from hpc_heston.methods.adi.sweeps import eliminate_linear, forward, pose_linear
from hpc_heston.methods.adi.tiles import CONSTRAINED, HIGH, LINEAR, LOW, Tile, substitute, tile_at, tile_size
from hpc_heston.runtime.kernel import inlined, inner_kernel
from hpc_heston.runtime.partition import SPOT
from hpc_heston.runtime.requests import start, wait
from hpc_heston.runtime.simd import LANES, load, pointer, store

# The recurrences, for an elimination towards HIGH. Those for LOW are numbered after them.
_ELIMINATION, _SUBSTITUTION = range(2)
_IN, _OUT = range(2)


class Pipeline(NamedTuple):
    room: np.ndarray  # for the tiles that are under way
    slots: int
    messages: np.ndarray  # [recurrence, tile, _IN or _OUT, number]
    requests: np.ndarray  # [recurrence, tile, _IN or _OUT]
    status: int
    before: int  # how many ranks have lower spots
    after: int


def make_pipeline(partition: Any, linear: bool) -> Pipeline:
    chain, (rows, columns) = Chain(partition, SPOT), partition.block_shape
    tiles, depth = -(-rows // LANES), LINEAR if linear else CONSTRAINED
    directions = (1, -1) if linear else (1, -1, -1, 1)
    messages = np.zeros((len(directions), tiles, 2, 2 * depth))
    requests = [
        [
            (chain.receive(incoming, chain.place - direction, tag), chain.send(outgoing, chain.place + direction, tag))
            for incoming, outgoing in messages[tag]
        ]
        for tag, direction in enumerate(directions)
    ]
    slots = min(2 * chain.length - 1, tiles)
    room = aligned(slots * tile_size(depth, columns))
    return Pipeline(
        room, slots, messages, np.array(requests), chain.status, chain.place, chain.length - 1 - chain.place
    )


@inner_kernel
def relay_sweep(
    pipeline: Pipeline,
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    operands: Operands,
    mixed: np.ndarray | None,
) -> None:
    """As `sweep`, for whole lines. Collective."""
    tiles, columns, lag = pipeline.requests.shape[1], in_x.implicit.shape[0], _lag(pipeline, HIGH)
    for turn in range(tiles + lag):
        if turn < tiles:
            tile, bottom = _tile(pipeline, turn, LINEAR, columns), turn * LANES
            pose_linear(tile, in_x, in_v, arrays, stage, operands, mixed, bottom)
            _take_over(pipeline, tile, turn, HIGH, _ELIMINATION)
            eliminate_linear(tile, in_x, in_v, arrays, stage, operands, bottom)
            _hand_on(pipeline, tile, turn, HIGH, _ELIMINATION)
        if turn >= lag:
            tile = _tile(pipeline, turn - lag, LINEAR, columns)
            _take_over(pipeline, tile, turn - lag, HIGH, _SUBSTITUTION)
            substitute(tile, HIGH, 0)
            _hand_on(pipeline, tile, turn - lag, HIGH, _SUBSTITUTION)
            forward(tile, arrays, stage, operands.out, (turn - lag) * LANES)
    _finish_sending(pipeline)


@inner_kernel
def relay_lines(
    pipeline: Pipeline,
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    obstacle: np.ndarray,
    region: int,
) -> None:
    """As `solve_lines`, for whole lines. The tiles go down, with the v-solve. Collective."""
    tiles, columns, lags = pipeline.requests.shape[1], in_x.implicit.shape[0], 0
    for side in sides(region):
        lags += _lag(pipeline, side)
    for newest in range(tiles - 1, -1 - lags, -1):
        n = newest
        if n >= 0:
            gather(_tile(pipeline, n, CONSTRAINED, columns), in_x, arrays, stage, obstacle, n * LANES)
        for side in sides(region):
            if 0 <= n < tiles:
                tile = _tile(pipeline, n, CONSTRAINED, columns)
                pose_exercise(tile, arrays, n * LANES)
                _take_over(pipeline, tile, n, side, _ELIMINATION)
                eliminate_exercise(tile, in_x, in_v, arrays, stage, side, n * LANES)
                _hand_on(pipeline, tile, n, side, _ELIMINATION)
            n += _lag(pipeline, side)
            if 0 <= n < tiles:
                tile = _tile(pipeline, n, CONSTRAINED, columns)
                _take_over(pipeline, tile, n, side, _SUBSTITUTION)
                substitute(tile, side, 2)  # into the ghosts, whose solution the multiplier's stencil needs
                _hand_on(pipeline, tile, n, side, _SUBSTITUTION)
        if n < tiles:
            update(_tile(pipeline, n, CONSTRAINED, columns), in_x, in_v, arrays, stage, n * LANES)
    _finish_sending(pipeline)


@inlined
def _lag(pipeline: Pipeline, side: int) -> int:
    """The turns from a tile's elimination towards `side` to its substitution."""
    return 2 * (pipeline.before if side == LOW else pipeline.after)


@inlined
def _tile(pipeline: Pipeline, number: int, depth: int, columns: int) -> Tile:
    return tile_at(pointer(pipeline.room, number % pipeline.slots * tile_size(depth, columns)), depth, columns)


@inlined
def _take_over(pipeline: Pipeline, tile: Tile, number: int, side: int, recurrence: int) -> None:
    """Put where the rank before has left off in the ghosts that the recurrence starts from."""
    rising, place = (side == HIGH) == (recurrence == _ELIMINATION), (recurrence + 2 * (side == LOW), number, _IN)
    start(pipeline.requests[place])
    wait(pipeline.requests[place], pipeline.status)
    _copy(
        pointer(pipeline.messages[place], 0), pointer(tile.start, (-2 if rising else tile.columns) * tile.depth), tile
    )


@inlined
def _hand_on(pipeline: Pipeline, tile: Tile, number: int, side: int, recurrence: int) -> None:
    rising, place = (side == HIGH) == (recurrence == _ELIMINATION), (recurrence + 2 * (side == LOW), number, _OUT)
    _copy(
        pointer(tile.start, (tile.columns - 2 if rising else 0) * tile.depth),
        pointer(pipeline.messages[place], 0),
        tile,
    )
    start(pipeline.requests[place])


@inlined
def _copy(source: Any, target: Any, tile: Tile) -> None:
    for n in range(0, 2 * tile.depth, LANES):
        store(target, n, load(source, n))


@inlined
def _finish_sending(pipeline: Pipeline) -> None:
    for recurrence in range(pipeline.requests.shape[0]):
        for number in range(pipeline.requests.shape[1]):
            wait(pipeline.requests[recurrence, number, _OUT], pipeline.status)
