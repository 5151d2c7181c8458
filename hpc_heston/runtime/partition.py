"""Which block of the grid a rank owns. On its own this is the one-process partition; `dmda` extends it to many."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.team import ALONE, Team

VARIANCE, SPOT = 0, 1  # the axes of every field
# The one-sided stencil at v = 0 must lie within one block.
SMALLEST_BLOCK = 5
# Vector kernels read, and write back unchanged, up to this many numbers before and after a field.
_SLACK = 16


def cuts(count: int, parts: int) -> list[int]:
    """The boundaries of `parts` nearly equal runs of `count` things."""
    return [part * (count // parts) + min(part, count % parts) for part in range(parts + 1)]


def largest_block(shape: tuple[int, int], ranks: tuple[int, int]) -> int:
    """The most points that one rank owns."""
    return math.ceil(shape[VARIANCE] / ranks[VARIANCE]) * math.ceil(shape[SPOT] / ranks[SPOT])


def fitting_grids(shape: tuple[int, int], ranks: int) -> list[tuple[int, int]]:
    """The ways to lay out `ranks` along (variance, spot) that leave no block too small."""
    grids = [(ranks // n, n) for n in range(1, ranks + 1) if ranks % n == 0]
    return [grid for grid in grids if all(n // parts >= SMALLEST_BLOCK for n, parts in zip(shape, grid, strict=True))]


def process_grid(shape: tuple[int, int], ranks: int, spot_ranks: int | None = None) -> tuple[int, int]:
    """Ranks along (variance, spot) that give the shortest cuts. Cuts across x count triple: their solves cost more."""
    if spot_ranks and ranks % spot_ranks:
        raise InputError("grid.spot_ranks", f"must divide the number of ranks, {ranks}; change it or leave it out")
    fitting = [grid for grid in fitting_grids(shape, ranks) if spot_ranks in (None, grid[SPOT])]
    if not fitting:
        raise InputError(
            "grid.spot_ranks" if spot_ranks else "grid",
            f"{shape[SPOT]} spot_points x {shape[VARIANCE]} variance_points cannot be shared among {ranks} ranks so "
            f"that each has {SMALLEST_BLOCK} points each way; use fewer ranks or more points",
        )
    return min(fitting, key=lambda grid: (grid[VARIANCE] - 1) * shape[SPOT] + 3 * (grid[SPOT] - 1) * shape[VARIANCE])


class Partition:
    """A grid of `shape` (variance, spot), cut among `ranks` (variance, spot). This rank owns [rows, columns].

    A *block* is an array of the owned points. A *field* has `ghosts` more on every side, zero beyond the grid's edges.
    """

    comm: Any = None  # for messages between neighbours, if there are any

    def __init__(
        self, shape: tuple[int, int], ghosts: int, team: Team = ALONE, ranks: tuple[int, int] = (1, 1)
    ) -> None:
        self.shape, self.ghosts, self.team, self.ranks = shape, ghosts, team, ranks
        self.place = divmod(team.rank, ranks[SPOT])
        self.rows, self.columns = self.block_of(team.rank)
        self.block_shape = (self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)

    def block_of(self, rank: int) -> tuple[slice, slice]:
        if self.ranks == (1, 1):
            return slice(0, self.shape[VARIANCE]), slice(0, self.shape[SPOT])
        j, i = divmod(rank, self.ranks[SPOT])
        down, across = cuts(self.shape[VARIANCE], self.ranks[VARIANCE]), cuts(self.shape[SPOT], self.ranks[SPOT])
        return slice(down[j], down[j + 1]), slice(across[i], across[i + 1])

    def field(self) -> np.ndarray:
        rows, columns = self.block_shape[0] + 2 * self.ghosts, self.block_shape[1] + 2 * self.ghosts
        # Not np.zeros, for which older releases of NumPy ask for no huge pages.
        return np.full(rows * columns + 2 * _SLACK, 0.0)[_SLACK:-_SLACK].reshape(rows, columns)

    def owned(self, field: np.ndarray) -> np.ndarray:
        """The block within a field, as a view."""
        return field[self.ghosts : -self.ghosts, self.ghosts : -self.ghosts]

    def exchange(self, field: np.ndarray) -> None:
        """Fill a field's ghosts, corners included, from the neighbours. Collective."""

    def close(self) -> None:
        """Free what MPI and PETSc hold. The layout stays usable. Collective."""

    def map_rows(self, block: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The block that results when `function` maps whole rows in x to new rows of that length. Collective."""
        if self.ranks[SPOT] == 1:
            return function(np.ascontiguousarray(block))
        rows, _ = self.to_whole_rows(block)
        with self.team.agree():
            rows = function(rows)
        return self.from_whole_rows(rows)

    def to_whole_rows(self, block: np.ndarray) -> tuple[np.ndarray, slice]:
        """The ranks that share some rows trade pieces, so that each holds a share of them whole. Collective.

        Returns this rank's rows, and which of the block's they are.
        """
        if self.ranks[SPOT] == 1:
            return block, slice(None)
        shares = cuts(len(block), self.ranks[SPOT])
        rows = np.ascontiguousarray(np.hstack(self._trade(np.split(block, shares[1:-1]))))
        return rows, slice(shares[self.place[SPOT]], shares[self.place[SPOT] + 1])

    def from_whole_rows(self, rows: np.ndarray) -> np.ndarray:
        """The reverse, for rows of any length. Collective."""
        if self.ranks[SPOT] == 1:
            return rows
        return np.vstack(self._trade(np.split(rows, cuts(rows.shape[1], self.ranks[SPOT])[1:-1], axis=1)))

    def _trade(self, pieces: list[np.ndarray]) -> list[np.ndarray]:
        line = self.team.comm.Split(self.place[VARIANCE], self.place[SPOT])
        try:
            return line.alltoall(pieces)
        finally:
            line.Free()
