"""The partition as PETSc DMDAs, which do the halo exchange and lay out vectors and matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.runtime.mpich import check_wildcard_receives
from hpc_heston.runtime.partition import SPOT, VARIANCE, Partition, cuts, largest_block
from hpc_heston.runtime.petsc import check_indices, petsc
from hpc_heston.runtime.requests import Requests
from hpc_heston.runtime.team import Team


class DmdaPartition(Partition):
    """`dm` has a box stencil and ghosts on all four sides. A global vector's array is the block, row by row.

    A DMDA's index tables take 20 bytes a point, and 28 more once it has exchanged ghosts, which is more than ADI needs.
    So `dm` is made only for a method that wants `vectors`, and ghosts go through DMDAs of the blocks' rims alone.
    """

    def __init__(
        self, shape: tuple[int, int], ghosts: int, team: Team, ranks: tuple[int, int], vectors: bool = True
    ) -> None:
        super().__init__(shape, ghosts, team, ranks)
        self._petsc = petsc()
        if vectors:
            check_indices(shape[VARIANCE] * shape[SPOT], largest_block(shape, ranks) * (2 * ghosts + 1) ** 2)
        if team.size > 1:
            check_wildcard_receives(team.comm)
        from mpi4py import MPI

        # A communicator of our own, so that our messages never meet the caller's.
        self.comm: Any = (team.comm or MPI.COMM_SELF).Dup()
        self.requests = Requests(self.comm)
        self.dm: Any = self._dmda() if vectors else None
        self._lines: list[Any] = []
        self._rims = [self._rim(axis) for axis in (VARIANCE, SPOT) if ranks[axis] > 1]

    def _dmda(self) -> Any:
        shape = self.shape
        return self._petsc.DMDA().create(
            sizes=shape[::-1],
            proc_sizes=self.ranks[::-1],
            ownership_ranges=[np.diff(cuts(shape[axis], self.ranks[axis])).tolist() for axis in (SPOT, VARIANCE)],
            boundary_type=("ghosted", "ghosted"),
            stencil_type="box",
            stencil_width=self.ghosts,
            comm=self.comm,
        )

    def _rim(self, axis: int) -> tuple[int, Any, Any, np.ndarray]:
        """A 1-D DMDA of the ranks along `axis`. Its points are each block's first and last `ghosts` lines, whole.

        A line includes its ghosts across the axis, so exchanging along one axis after the other fills the corners.
        """
        ghosts, length = self.ghosts, self.block_shape[1 - axis] + 2 * self.ghosts
        self._lines.append(self.comm.Split(self.place[1 - axis], self.place[axis]))
        dm = self._petsc.DMDA().create(
            sizes=[2 * ghosts * self.ranks[axis]],
            dof=length,
            boundary_type=["ghosted"],
            stencil_width=ghosts,
            comm=self._lines[-1],
        )
        rim = np.zeros((4 * ghosts, length))
        return axis, dm, self._petsc.Vec().createWithArray(rim.reshape(-1), comm=self._petsc.COMM_SELF), rim

    def exchange(self, field: np.ndarray) -> None:
        ghosts = self.ghosts
        for axis, dm, vector, rim in self._rims:
            lines = field.swapaxes(0, axis)
            rim[: 2 * ghosts], rim[2 * ghosts :] = lines[: 2 * ghosts], lines[-2 * ghosts :]
            dm.localToLocal(vector, vector)
            lines[:ghosts], lines[-ghosts:] = rim[:ghosts], rim[-ghosts:]

    def close(self) -> None:
        self.requests.close()
        while self._rims:
            _, dm, vector, _ = self._rims.pop()
            vector.destroy()
            dm.destroy()
        if self.dm is not None:
            self.dm.destroy()
        for comm in (*self._lines, self.comm):
            self._petsc.garbage_cleanup(comm)
            comm.Free()
