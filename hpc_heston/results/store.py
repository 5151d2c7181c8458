"""Where a solution's fields are: in blocks on the ranks, or in a file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from hpc_heston.runtime.partition import Partition


class Store(Protocol):
    """Fields by name. A name with an index, such as ("snapshots", 2), is one layer of a stack of fields."""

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
