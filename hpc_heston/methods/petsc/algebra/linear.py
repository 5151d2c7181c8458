"""Linear systems through KSP: by default GMRES, preconditioned by multigrid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import destroy
from hpc_heston.methods.petsc.algebra.counter import Counter, reason_of
from hpc_heston.methods.petsc.algebra.multigrid import Multigrid
from hpc_heston.runtime.petsc import petsc

TOLERANCE = 1e-10
KSP_MEND = "use more time_steps, or other PETSc options such as -pc_type lu"


def set_tolerances(ksp: Any, size: float, prefix: str = "") -> None:
    """Stop at a preconditioned residual of `size`, unless the user asks for a relative reduction."""
    relative = petsc().Options(prefix).hasName("ksp_rtol")
    ksp.setTolerances(rtol=1e-12, atol=1e-50 if relative else size, max_it=1000)


class LinearSolver:
    """Solves until the estimated root-mean-square error is under `tolerance`. All methods are collective.

    The user's options reach it under `prefix`, so the plain `-ksp_type` when that is empty. `fixed` marks the nodes
    whose values are prescribed. The preconditioner is rebuilt only when the matrix has changed.
    """

    def __init__(
        self,
        partition: Any,
        counter: Counter,
        tolerance: float = TOLERANCE,
        fixed: np.ndarray | None = None,
        prefix: str = "",
    ) -> None:
        lib = petsc()
        self._counter = counter
        self._matrix: Any = None
        self._state = -1
        self._vectors = partition.dm.createGlobalVec(), partition.dm.createGlobalVec()
        self._ksp = ksp = lib.KSP().create(partition.comm)
        ksp.setOptionsPrefix(prefix or None)
        set_tolerances(ksp, tolerance * math.sqrt(math.prod(partition.shape)), prefix)
        ours = lib.Options(prefix).getString("pc_type", "mg") == "mg"
        self._multigrid = Multigrid(partition, fixed, ksp.getPC(), prefix) if ours else None
        ksp.setFromOptions()
        counter.register("ksp_iterations", "factorisations")

    def solve(self, matrix: Any, rhs: np.ndarray, u: np.ndarray) -> None:
        """Overwrite the block `u`, which holds a guess, with the solution of matrix u = rhs."""
        if matrix is not self._matrix or matrix.stateGet() != self._state:
            self._matrix, self._state = matrix, matrix.stateGet()
            self._ksp.setOperators(matrix, matrix if self._multigrid is None else self._multigrid.update(matrix))
            self._counter.add("factorisations")
        residual, change = self._vectors
        # For the correction to the guess, so that direct solvers work too and -ksp_rtol is relative to something small.
        change.array[:] = u.ravel()
        matrix.mult(change, residual)
        entries = residual.array
        np.subtract(rhs.ravel(), entries, out=entries)
        self._ksp.solve(residual, change)
        iterations = self._ksp.getIterationNumber()
        self._counter.add("ksp_iterations", iterations)
        if self._ksp.getConvergedReason() < 0:
            self._counter.fail("the linear solver", f"{reason_of(self._ksp)} after {iterations} iterations", KSP_MEND)
        if self._ksp.getConvergedReason() == self._ksp.ConvergedReason.CONVERGED_RTOL and self._misled(matrix):
            self._counter.fail("the linear solver", "an unstable preconditioner hid the true residual", KSP_MEND)
        u += change.array_r.reshape(u.shape)

    def close(self) -> None:
        destroy(self._ksp, *self._vectors, self._multigrid)

    def _misled(self, matrix: Any) -> bool:
        """Whether digits gained in the preconditioned residual left the true one as it was."""
        residual, change = self._vectors
        left = residual.copy()
        left.scale(-1.0)
        matrix.multAdd(change, left, left)
        after, before = left.norm(), residual.norm()
        destroy(left)
        return self._ksp.getTolerances()[0] <= 1e-3 and after > before / 2
