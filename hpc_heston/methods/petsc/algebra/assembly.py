"""PETSc matrices from the weights of a stencil, laid out like the DMDA's vectors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.petsc.algebra.separated import form_of
from hpc_heston.runtime.partition import SPOT, VARIANCE, Partition, cuts
from hpc_heston.runtime.petsc import petsc

# The weight of u[j + dj, i + di] in the row of node (j, i), by (dj, di), as anything that broadcasts to the block.
Stencil = Mapping[tuple[int, int], Any]

_NODES_AT_ONCE = 2**14


class Layout(NamedTuple):
    """PETSc's numbering of a grid cut at `down` and `across`: rank by rank, and row by row within a rank."""

    down: np.ndarray
    across: np.ndarray

    @classmethod
    def of(cls, partition: Partition) -> Layout:
        return cls(*(np.array(cuts(partition.shape[axis], partition.ranks[axis])) for axis in (VARIANCE, SPOT)))

    def block(self, place: tuple[int, int]) -> tuple[slice, slice]:
        """The rows and columns of the rank at `place` in the process grid."""
        rows, columns = (slice(*edges[at : at + 2].tolist()) for edges, at in zip(self, place, strict=True))
        return rows, columns

    def number(self, j: np.ndarray, i: np.ndarray) -> np.ndarray:
        """The numbers of the nodes (j, i), which broadcast and must lie on the grid."""
        band, strip = np.searchsorted(self.down, j, "right") - 1, np.searchsorted(self.across, i, "right") - 1
        bottom, left = self.down[band], self.across[strip]
        height, width = self.down[band + 1] - bottom, self.across[strip + 1] - left
        return bottom * self.across[-1] + height * left + (j - bottom) * width + (i - left)


def from_rows(comm: Any, columns: int, counts: np.ndarray, numbers: np.ndarray, weights: np.ndarray) -> Any:
    """The matrix whose rows on this rank have `counts` entries each. The rank owns `columns` columns. Collective."""
    lib = petsc()
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(lib.IntType)
    sizes = (counts.size, None), (columns, None)
    return lib.Mat().createAIJ(sizes, csr=(starts, numbers.astype(lib.IntType, copy=False), weights), comm=comm)


def assemble(partition: Any, stencil: Stencil, fixed: np.ndarray | None = None, diagonal: float = 0.0) -> Any:
    """The matrix of a stencil on a `DmdaPartition`, for the caller to destroy. Collective.

    Only the diagonal and the weights that are not zero are stored. A stencil may reach past the ghosts; weights on
    nodes beyond the grid are dropped. The rows where the block `fixed` is true hold `diagonal` and nothing else.
    """
    layout, shape, index = Layout.of(partition), partition.block_shape, petsc().IntType
    offsets = sorted({(0, 0), *stencil})
    taps = [np.broadcast_to(stencil.get(offset, 0.0), shape) for offset in offsets]
    (dj, di), centre = np.array(offsets).T, offsets.index((0, 0))
    j = np.arange(partition.rows.start, partition.rows.stop)[:, None, None] + dj
    i = np.arange(partition.columns.start, partition.columns.stop)[None, :, None] + di
    on_j, on_i = j.clip(0, partition.shape[VARIANCE] - 1), i.clip(0, partition.shape[SPOT] - 1)
    pieces = []
    height = max(_NODES_AT_ONCE // shape[SPOT], 1)
    for band in (slice(start, start + height) for start in range(0, shape[VARIANCE], height)):
        weights = np.stack([tap[band] for tap in taps], axis=-1).astype(float, copy=False)
        if fixed is not None:
            weights[fixed[band]] = diagonal * (np.arange(len(offsets)) == centre)
        kept = (weights != 0) & (j[band] == on_j[band]) & (i == on_i)
        kept[..., centre] = True
        pieces.append((kept.sum(axis=-1).ravel(), layout.number(on_j[band], on_i)[kept].astype(index), weights[kept]))
    counts, numbers, entries = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    return from_rows(partition.comm, counts.size, counts, numbers, entries)


def multiply(matrix: Any, block: np.ndarray) -> np.ndarray:
    """The product of a matrix and a block, as a new block. `None` is the identity. Collective."""
    if matrix is None:
        return block.copy()
    if form := form_of(matrix):
        return form.times(block)
    given, product = matrix.createVecs()
    try:
        given.array[:] = block.ravel()
        matrix.mult(given, product)
        return product.array_r.reshape(block.shape).copy()
    finally:
        destroy(given, product)


def destroy(*objects: Any) -> None:
    """Free PETSc objects now, skipping `None`. Dropped parallel objects would linger. Collective."""
    for one in objects:
        if one is not None:
            one.destroy()
