"""Checksums of arrays that do not depend on how they are cut among ranks.

Each number's bits are hashed together with its place in the grid, and the hashes are added modulo 2^64. A checkpoint is
always read whole and keeps one sum for a field. A result keeps one for each tile, so that a part can be read alone.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.results.store import Store, slabs
from hpc_heston.runtime.partition import Partition

TILE = 64  # nodes each way: reading one price checks about 32 kB, and the sums take 1/4096 of the file
_PIECE = 2**14  # numbers hashed at a time, so that they stay in cache
_STRIDE, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def _hashes(piece: np.ndarray, row: int, column: int, width: int) -> np.ndarray:
    """Of a piece that begins at [row, column] of a field with `width` columns."""
    rows = np.arange(row, row + piece.shape[0], dtype=np.uint64)[:, None] * np.uint64(width) * _STRIDE
    columns = np.arange(column + 1, column + 1 + piece.shape[1], dtype=np.uint64) * _STRIDE
    mixed = np.ascontiguousarray(piece, np.float64).view(np.uint64) + rows + columns
    # The finaliser of SplitMix64. It is one to one, so a change in a single number always shows.
    for shift, factor in ((30, _FIRST), (27, _SECOND)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= factor
    return mixed ^ (mixed >> np.uint64(31))


def tiles_over(first: int, count: int) -> slice:
    """The tiles along one axis that hold `count` nodes from `first` on."""
    return slice(first // TILE, (first + count - 1) // TILE + 1)


def tile_sums(piece: np.ndarray, row: int, column: int, width: int) -> np.ndarray:
    """What a piece that begins at [row, column] adds to the checksum of each tile that it touches."""
    down, across = tiles_over(row, piece.shape[0]), tiles_over(column, piece.shape[1])
    lefts = np.maximum(np.arange(across.start, across.stop) * TILE - column, 0)
    sums = np.zeros((down.stop - down.start, lefts.size), np.uint64)
    height = max(_PIECE // piece.shape[1], 1)
    for top in range(0, len(piece), height):
        by_row = np.add.reduceat(_hashes(piece[top : top + height], row + top, column, width), lefts, axis=1)
        np.add.at(sums, (row + top + np.arange(len(by_row))) // TILE - down.start, by_row)
    return sums


def array_checksum(array: np.ndarray) -> np.uint64:
    """Of a small array that one rank holds whole."""
    return _hashes(np.reshape(array, (1, -1)), 0, 0, 0).sum()


def tile_checksums(store: Store) -> dict[str, np.ndarray]:
    """On rank 0, each field's checksums by layer, if it has layers, and by tile. Collective."""
    height, width = store.partition.shape
    with store.partition.team.agree():
        mine = [slab._replace(values=tile_sums(slab.values, slab.row, slab.column, width)) for slab in slabs(store)]
    shares = store.partition.team.gather(mine)
    if not shares:
        return {}
    tiles = tiles_over(0, height).stop, tiles_over(0, width).stop
    totals = {
        name: np.zeros((layers, *tiles) if layers else tiles, np.uint64) for name, layers in store.layers().items()
    }
    for sums in (one for share in shares for one in share):
        totals[sums.name][sums._replace(row=sums.row // TILE, column=sums.column // TILE).place()] += sums.values
    return totals


def checksums(blocks: dict[str, np.ndarray], partition: Partition) -> dict[str, str]:
    """One checksum for each whole field, in hexadecimal. Collective."""
    corner = partition.rows.start, partition.columns.start
    shares = partition.team.allgather(
        {name: int(tile_sums(block, *corner, partition.shape[1]).sum()) for name, block in blocks.items()}
    )
    return {name: f"{sum(share[name] for share in shares) % 2**64:016x}" for name in blocks}
