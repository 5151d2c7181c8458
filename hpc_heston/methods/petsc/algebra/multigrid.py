"""The preconditioner for assembled matrices: PETSc's multigrid on nine-point stand-ins, smoothed by ILU(0).

On stretched meshes the coupling is strong along x in some places and along v in others. ILU(0) is nearly exact in
either limit, so plain coarsening in both directions will do. Each coarse matrix is the stand-in for the Galerkin
product of the one above. All is derived from the matrix itself, so it serves any scheme, and penalty terms too.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import Layout, destroy, from_rows
from hpc_heston.methods.petsc.algebra.ninepoint import dropped_fill, fold
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.methods.petsc.algebra.transfers import coarse_grids
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.petsc import petsc
from hpc_heston.runtime.petsc_options import FIELD

_PIN = 1e8


class _Level:
    """`matrix` is the stand-in on one grid, and `padded` the same with the diagonal that its ILU(0) needs."""

    def __init__(self, partition: Any, layout: Layout) -> None:
        self._layout, self._block = layout, layout.block(partition.place)
        j, i = (np.arange(side.start, side.stop)[:, None] + np.arange(-1, 2) for side in self._block)
        j, i = j[:, None, :, None], i[None, :, None, :]
        on_j, on_i = j.clip(0, layout.down[-1] - 1), i.clip(0, layout.across[-1] - 1)
        self._kept = (j == on_j) & (i == on_i)
        counts, index = self._kept.sum((2, 3)).ravel(), petsc().IntType
        self._pattern = np.append(0, counts.cumsum()).astype(index), layout.number(on_j, on_i)[self._kept].astype(index)
        self.matrix = from_rows(partition.comm, counts.size, counts, self._pattern[1], np.ones(counts.sum()))
        self.padded = self.matrix.copy()
        self._diagonal = self.matrix.createVecLeft()
        self.product: Any = None  # the Galerkin product on the next coarser grid

    def imitate(self, source: Any, pinned: np.ndarray | None = None) -> None:
        stencils = np.empty(self._kept.shape)
        fold(*source.getValuesCSR(), *self._layout, self._block[0].start, self._block[1].start, stencils)
        if pinned is not None:
            stencils[pinned, 1, 1] *= _PIN
        self.matrix.setValuesCSR(*self._pattern, stencils[self._kept])
        self.matrix.assemble()
        self.matrix.copy(self.padded, petsc().Mat.Structure.SAME_NONZERO_PATTERN)
        self._diagonal.array[:] = (stencils[..., 1, 1] + dropped_fill(stencils)).ravel()
        self.padded.setDiagonal(self._diagonal)

    def destroy(self) -> None:
        destroy(self.product, self.matrix, self.padded, self._diagonal)


def _levels_asked_for() -> int | None:
    options = petsc().Options()
    levels = options.getInt("pc_mg_levels") if options.hasName("pc_mg_levels") else None
    if levels is not None and levels < 1:
        raise InputError(FIELD, f"-pc_mg_levels must be 1 or more, not {levels}; leave it out to suit the grid")
    return levels


class Multigrid:
    """Makes `pc` a V-cycle, which the user's options can still change. All methods are collective."""

    def __init__(self, partition: Any, fixed: np.ndarray | None, pc: Any) -> None:
        grids = coarse_grids(partition, fixed, _levels_asked_for())
        self._transfers = [transfer for _, transfer in grids]
        self._levels = [_Level(partition, layout) for layout in (Layout.of(partition), *(grid[0] for grid in grids))]
        pc.setType("mg")
        pc.setMGLevels(len(self._levels))
        for number, level in enumerate(reversed(self._levels)):
            smoother = pc.getMGSmoother(number)
            smoother.setOperators(level.matrix, level.padded if number else level.matrix)
            if number:
                pc.setMGInterpolation(number, self._transfers[-number])
                smoother.setType("richardson")
                smoother.setTolerances(max_it=1)
                # Blocks overlap, so that a cut across the strong direction does little harm.
                smoother.getPC().setType("ilu" if partition.team.size == 1 else "asm")
            destroy(smoother)

    def update(self, system: System, pinned: np.ndarray | None = None) -> Any:
        """Follow `system`, with the nodes of the block `pinned` held at 0. Returns the `pc`'s own matrix."""
        self._levels[0].imitate(system.matrix, pinned)
        for fine, transfer, coarse in zip(self._levels, self._transfers, self._levels[1:], strict=False):
            fine.product = fine.matrix.ptap(transfer, fine.product)
            coarse.imitate(fine.product)
        return self._levels[0].matrix

    def destroy(self) -> None:
        destroy(*self._levels, *self._transfers)
