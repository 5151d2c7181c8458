"""Where a solution's fields are: in blocks on the ranks, or in a file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpc_heston.runtime.partition import Partition

SLAB = 2**20  # numbers moved at a time


class Store(Protocol):
    """Fields by name. A name such as "snapshots" holds a stack of fields, its layers."""

    partition: Partition

    def layers(self) -> dict[str, int | None]:
        """The number of layers under each name; None for a single field."""

    def pieces(
        self, name: str, layer: int | None, rows: slice, columns: slice
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Disjoint pieces (first row, first column, array). Those of all ranks cover at least [rows, columns]."""


class Blocks:
    def __init__(self, partition: Partition, blocks: dict[str, np.ndarray | list[np.ndarray]]) -> None:
        self.partition, self._blocks = partition, blocks

    def layers(self) -> dict[str, int | None]:
        return {name: len(block) if isinstance(block, list) else None for name, block in self._blocks.items()}

    def pieces(
        self, name: str, layer: int | None, rows: slice, columns: slice
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        block = self._blocks[name]
        yield self.partition.rows.start, self.partition.columns.start, block if layer is None else block[layer]  # type: ignore[misc]


class Slab(NamedTuple):
    """A small part of a field, which begins at [row, column]."""

    name: str
    layer: int | None
    row: int
    column: int
    values: np.ndarray

    def place(self) -> tuple[Any, ...]:
        """Its index in the whole array."""
        height, width = self.values.shape
        box = slice(self.row, self.row + height), slice(self.column, self.column + width)
        return box if self.layer is None else (self.layer, *box)


def slabs(store: Store) -> Iterator[Slab]:
    """This rank's share of every field."""
    everything = [slice(0, count) for count in store.partition.shape]
    for name, layers in store.layers().items():
        for layer in range(layers) if layers else [None]:  # type: ignore[list-item]
            for row, column, piece in store.pieces(name, layer, *everything):
                height = max(SLAB // piece.shape[1], 1)
                for start in range(0, len(piece), height):
                    yield Slab(name, layer, row + start, column, np.ascontiguousarray(piece[start : start + height]))
