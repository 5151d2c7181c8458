"""Linear systems through KSP: by default GMRES, preconditioned by ADI's factors or by multigrid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import destroy
from hpc_heston.methods.petsc.algebra.counter import Counter, reason_of
from hpc_heston.methods.petsc.algebra.factored import Factored
from hpc_heston.methods.petsc.algebra.multigrid import Multigrid
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.runtime.petsc import petsc

TOLERANCE = 1e-10
KSP_MEND = "use more time_steps, or other PETSc options such as -pc_type redundant, a direct solve"
_RESTART = 10  # with ADI's factors, where the basis is the largest thing in memory
_ROUGH = 1e-3  # the reduction of the error at which a rough solve may stop


def set_limits(ksp: Any, size: float, factored: bool) -> None:
    """Stop at a preconditioned residual of `size`, unless the user asks for a relative reduction."""
    relative = petsc().Options().hasName("ksp_rtol")
    ksp.setTolerances(rtol=1e-12, atol=1e-50 if relative else size, max_it=1000)
    if factored:
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)


def preconditioner(partition: Any, fixed: np.ndarray | None, pc: Any, factored: bool) -> Factored | Multigrid:
    return Factored(pc) if factored else Multigrid(partition, fixed, pc)


class LinearSolver:
    """Solves until the estimated root-mean-square error is under `tolerance`. All methods are collective.

    It reads the user's plain options, such as `-ksp_type`. `fixed` marks the nodes whose values are prescribed. If it
    is `factored`, systems must have a `form`. The preconditioner is rebuilt only when the matrix has changed.
    """

    def __init__(
        self,
        partition: Any,
        counter: Counter,
        tolerance: float = TOLERANCE,
        fixed: np.ndarray | None = None,
        factored: bool = False,
    ) -> None:
        lib = petsc()
        self._counter = counter
        self._matrix: Any = None
        self._state = -1
        self._vectors = partition.dm.createGlobalVec(), partition.dm.createGlobalVec()
        self._ksp = ksp = lib.KSP().create(partition.comm)
        set_limits(ksp, tolerance * math.sqrt(math.prod(partition.shape)), factored)
        ours = lib.Options().getString("pc_type", "mg") == "mg"
        self._preconditioner = preconditioner(partition, fixed, ksp.getPC(), factored) if ours else None
        ksp.setFromOptions()
        self._reduction = ksp.getTolerances()[0]
        # A rough solve must give the same iterate on any number of ranks, as only ADI's factors do.
        self._rough = max(self._reduction, _ROUGH) if factored else self._reduction
        counter.register("ksp_iterations", "factorisations")

    def solve(self, system: System, rhs: np.ndarray, u: np.ndarray, rough: bool = False) -> bool:
        """Overwrite the block `u`, which holds a guess, with the system's solution.

        A `rough` solve may stop short of the tolerance, and then returns False.
        """
        matrix, ours = system.matrix, self._preconditioner
        if matrix is not self._matrix or matrix.stateGet() != self._state:
            self._matrix, self._state = matrix, matrix.stateGet()
            self._ksp.setOperators(matrix, matrix if ours is None else ours.update(system))
            self._counter.add("factorisations")
        residual, change = self._vectors
        # For the correction to the guess, so that direct solvers work too and -ksp_rtol is relative to something small.
        change.array[:] = u.ravel()
        matrix.mult(change, residual)
        entries = residual.array
        np.subtract(rhs.ravel(), entries, out=entries)
        reduction = self._rough if rough else self._reduction
        self._ksp.setTolerances(rtol=reduction)
        self._ksp.solve(residual, change)
        iterations, reason = self._ksp.getIterationNumber(), self._ksp.getConvergedReason()
        self._counter.add("ksp_iterations", iterations)
        if reason < 0:
            self._counter.fail("the linear solver", f"{reason_of(self._ksp)} after {iterations} iterations", KSP_MEND)
        reduced = reason == self._ksp.ConvergedReason.CONVERGED_RTOL
        short = reduced and reduction > self._reduction
        if reduced and not short and reduction <= 1e-3 and self._misled(matrix):
            self._counter.fail("the linear solver", "an unstable preconditioner hid the true residual", KSP_MEND)
        u += change.array_r.reshape(u.shape)
        return not short

    def close(self) -> None:
        destroy(self._ksp, *self._vectors, self._preconditioner)

    def _misled(self, matrix: Any) -> bool:
        """Whether digits gained in the preconditioned residual left the true one as it was."""
        residual, change = self._vectors
        left = residual.copy()
        left.scale(-1.0)
        matrix.multAdd(change, left, left)
        after, before = left.norm(), residual.norm()
        destroy(left)
        return after > before / 2
