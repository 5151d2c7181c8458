"""A checksum of a distributed field that does not depend on how it is cut among ranks."""

from __future__ import annotations

import numpy as np

from hpc_heston.runtime.partition import Partition

_PIECE = 2**15  # numbers mixed at a time, so that they stay in cache
_STRIDE, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def checksums(blocks: dict[str, np.ndarray], partition: Partition) -> dict[str, str]:
    """For each field, the sum modulo 2^64 of a hash of each number's bits and its place in the grid. Collective."""
    shares = partition.team.allgather({name: _share(block, partition) for name, block in blocks.items()})
    return {name: f"{sum(share[name] for share in shares) % 2**64:016x}" for name in blocks}


def _share(block: np.ndarray, partition: Partition) -> int:
    rows, columns = (np.arange(part.start, part.stop, dtype=np.uint64) for part in (partition.rows, partition.columns))
    rows, columns = rows[:, None] * np.uint64(partition.shape[1]) * _STRIDE, (columns + np.uint64(1)) * _STRIDE
    total, height = 0, max(_PIECE // columns.size, 1)
    for start in range(0, len(block), height):
        bits = np.ascontiguousarray(block[start : start + height], np.float64).view(np.uint64)
        # The finaliser of SplitMix64. It is one to one, so a change in a single number always shows.
        mixed = bits + rows[start : start + height] + columns
        for shift, factor in ((30, _FIRST), (27, _SECOND)):
            mixed ^= mixed >> np.uint64(shift)
            mixed *= factor
        mixed ^= mixed >> np.uint64(31)
        total += int(mixed.sum(dtype=np.uint64))
    return total
