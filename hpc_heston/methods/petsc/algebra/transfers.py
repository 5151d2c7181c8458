"""The grid transfers of geometric multigrid, for any numbers of points and any process grid.

Each level keeps every other node. Whole lines of prescribed values at the edges get no correction, so they are left
out of the coarse grids. A coarse node stays on the rank of its fine twin, and a rank may come to own none.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import Layout, from_rows
from hpc_heston.runtime.arrays import cells_of
from hpc_heston.runtime.partition import SPOT, VARIANCE

# Unknowns, few enough for every rank to factorise. On coarser grids the stand-ins can be unstable when the mesh is much
# stretched and the correlation strong.
_COARSEST = 2500


class _Line(NamedTuple):
    """One axis of a level: the places of its nodes, in steps of the finest grid, and those of the prescribed ends."""

    places: np.ndarray
    walls: tuple[int, ...]

    def coarser(self) -> _Line:
        low, high = self.walls
        free = self.places[(self.places > low) & (self.places < high)]
        if free.size <= 3:
            return _Line(free, self.walls)
        return _Line(free[1::2] if low >= 0 else free[::2], self.walls)

    def weights(self, places: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of `places`, two of this line's nodes and their weights: linear, and falling to 0 at a wall."""
        low, high = self.walls
        knots = np.concatenate([[low], self.places, [high]])
        cell = cells_of(knots, places)
        share = (places - knots[cell]) / (knots[cell + 1] - knots[cell])
        if high == size:  # no wall: level beyond the last node
            share[cell == knots.size - 2] = 0
        nodes, weights = np.stack([cell - 1, cell], axis=-1), np.stack([1 - share, share], axis=-1)
        weights[(nodes < 0) | (nodes >= self.places.size) | ((places <= low) | (places >= high))[:, None]] = 0
        return nodes.clip(0, self.places.size - 1), weights


def _finest(partition: Any, fixed: np.ndarray | None, axis: int) -> _Line:
    free = np.zeros(partition.shape[axis])
    free[(partition.rows, partition.columns)[axis]] = 1 if fixed is None else ~fixed.all(axis=1 - axis)
    found = np.flatnonzero(partition.team.reduce(free, "MAX"))
    return _Line(np.arange(free.size), (found[0] - 1, found[-1] + 1) if found.size else (-1, free.size))


def coarse_grids(partition: Any, fixed: np.ndarray | None, levels: int | None) -> list[tuple[Layout, Any]]:
    """One or more ever coarser grids, each with the matrix that interpolates from it to the one before. Collective.

    With the finest they make `levels`, if given, since PETSc crashes if it is told of more than it has.
    """
    lines = [_finest(partition, fixed, axis) for axis in (VARIANCE, SPOT)]
    edges = Layout.of(partition)
    found: list[tuple[Layout, Any]] = []

    def needs_another() -> bool:
        if levels:
            return len(found) + 1 < levels
        return lines[VARIANCE].places.size * lines[SPOT].places.size > _COARSEST

    while not found or needs_another():
        coarse = [line.coarser() for line in lines]
        layout = Layout(*(np.searchsorted(line.places, cut) for line, cut in zip(coarse, edges, strict=True)))
        (j, down), (i, across) = (
            new.weights(old.places[(old.places >= owned.start) & (old.places < owned.stop)], size)
            for new, old, owned, size in zip(
                coarse, lines, (partition.rows, partition.columns), partition.shape, strict=True
            )
        )
        weights = down[:, None, :, None] * across[None, :, None, :]
        numbers, kept = layout.number(j[:, None, :, None], i[None, :, None, :]), weights != 0
        columns = math.prod(side.stop - side.start for side in layout.block(partition.place))
        transfer = from_rows(partition.comm, columns, kept.sum((2, 3)).ravel(), numbers[kept], weights[kept])
        found.append((layout, transfer))
        lines = coarse
    return found
