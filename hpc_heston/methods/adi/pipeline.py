"""The exercise problem on x-lines that cross ranks.

It is not linear, so no reduced system joins the pieces. The recurrences run from rank to rank instead, on groups of
tiles, so that one rank starts on the next group while its neighbour carries on with the last. The arithmetic is that of
one process.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_heston.methods.adi.complementarity import (
    BAND_2,
    BOTH,
    FORWARD,
    HIGH,
    LOW,
    SOLUTION,
    Lines,
    eliminate,
    gather,
    substitute,
    update,
)
from hpc_heston.methods.adi.interface import Chain
from hpc_heston.methods.adi.layout import Arrays, SpotTables, Stage, VarianceTables
from hpc_heston.runtime.partition import SPOT, cuts
from hpc_heston.runtime.simd import LANES

# The last rank of a line idles for one group for each rank before it; each group costs a message.
_GROUPS_PER_RANK = 8
_LEAST_POINTS = 2**13  # in a group


class Pipeline:
    def __init__(self, partition: Any) -> None:
        self._chain = Chain(partition.comm, partition.place[SPOT], partition.ranks[SPOT], 1)
        rows, self._columns = partition.block_shape
        self._tiles = -(-rows // LANES)
        # From the whole grid's width, so that the ranks of a line agree.
        worthwhile = rows * partition.shape[SPOT] // (self._chain.length * _LEAST_POINTS)
        count = max(min(_GROUPS_PER_RANK * self._chain.length, self._tiles, worthwhile), 1)
        self._groups = list(itertools.pairwise(cuts(self._tiles, count)))[::-1]  # the v-solve goes down

    def solve_lines(
        self, in_x: SpotTables, in_v: VarianceTables, arrays: Arrays, stage: Stage, obstacle: np.ndarray, lines: Lines
    ) -> None:
        """As the kernel of that name. Collective."""
        table, tiles, columns = in_x.implicit, lines.tiles, self._columns
        sides = [LOW, HIGH] if lines.side == BOTH else [lines.side]
        factors, solution = slice(FORWARD, BAND_2 + 1), slice(SOLUTION, SOLUTION + 1)
        for side in sides:
            for group in self._groups:
                if side == sides[0]:
                    gather(arrays, stage, obstacle, tiles, in_x, *group)
                self._relay(tiles, group, factors, -side, eliminate, table, in_v, arrays, stage.implicit, tiles, side)
            for group in self._groups:
                self._relay(tiles, group, solution, side, substitute, tiles, columns, side)
        # The multiplier's stencil also needs the solution on the side that it went to.
        own, ghosts = self._ends(-sides[-1])
        sent = np.ascontiguousarray(tiles[:, SOLUTION, own])
        tiles[:, SOLUTION, ghosts] = self._chain.shift(sent, np.empty_like(sent), -sides[-1])
        update(table, in_v, arrays, stage, tiles, 0, self._tiles)

    def _ends(self, direction: int) -> tuple[slice, slice]:
        """For a recurrence in `direction`: the two own columns that it ends on, and the ghosts that it starts from."""
        first, after = LANES, LANES + self._columns
        if direction > 0:
            return slice(after - 2, after), slice(first - 2, first)
        return slice(first, first + 2), slice(after, after + 2)

    def _relay(
        self,
        tiles: np.ndarray,
        group: tuple[int, int],
        kinds: slice,
        direction: int,
        recurrence: Callable[..., None],
        *arguments: Any,
    ) -> None:
        """Run a recurrence on a group of tiles, from where the rank before left off, and hand it on."""
        chain, (own, ghosts), state = self._chain, self._ends(direction), tiles[slice(*group), kinds]
        message = np.zeros(state[:, :, ghosts].shape)
        chain.comm.Recv([message, MPI.DOUBLE], chain.rank(-direction), 0)
        state[:, :, ghosts] = message
        recurrence(*arguments, *group)
        message[:] = state[:, :, own]
        chain.comm.Send([message, MPI.DOUBLE], chain.rank(direction), 0)
