"""Early exercise by PETSc's SNES for variational inequalities."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import destroy, multiply
from hpc_heston.methods.petsc.algebra.counter import Counter, reason_of
from hpc_heston.methods.petsc.algebra.exercise import Rule, most_iterations
from hpc_heston.methods.petsc.algebra.linear import KSP_MEND, preconditioner, set_limits
from hpc_heston.methods.petsc.algebra.release import HASTY, still_held
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.petsc import defaults, petsc
from hpc_heston.runtime.petsc_options import FIELD

_REDUCED = "vinewtonrsls"
_CONTACT = 1e-14  # how near its bound SNES takes an unknown to be on it


class _OffObstacle:
    """A shell preconditioner for the nodes off the obstacle, which form no grid: the grid's, with the others pinned."""

    def __init__(self, partition: Any, fixed: np.ndarray | None, snes: Any, factored: bool) -> None:
        self._snes, self._shape = snes, partition.block_shape
        self._cycle = petsc().PC().create(partition.comm)
        self._preconditioner = preconditioner(partition, fixed, self._cycle, factored)
        self._cycle.setFromOptions()
        self._vectors = partition.dm.createGlobalVec(), partition.dm.createGlobalVec()
        self._free = np.zeros(0, int)
        self.system: Any = None

    def setUp(self, _: Any) -> None:
        inactive = self._snes.getVIInactiveSet()
        self._free = inactive.getIndices() - self.system.matrix.getOwnershipRange()[0]
        destroy(inactive)
        pinned = np.ones(self._shape, bool)
        pinned.ravel()[self._free] = False
        stand_in = self._preconditioner.update(self.system, pinned)
        self._cycle.setOperators(stand_in, stand_in)

    def apply(self, _: Any, residual: Any, change: Any) -> None:
        given, found = self._vectors
        given.set(0.0)
        given.array[self._free] = residual.array_r
        self._cycle.apply(given, found)
        change.array[:] = found.array_r[self._free]

    def close(self) -> None:
        destroy(self._cycle, self._preconditioner, *self._vectors)


class Inequality(Rule):
    """By default Newton's method on the nodes that are off the obstacle, to a root-mean-square residual `tolerance`."""

    def __init__(self, partition: Any, counter: Counter, tolerance: float, fixed: np.ndarray, factored: bool) -> None:
        lib, size = petsc(), tolerance * math.sqrt(math.prod(partition.shape))
        self._partition, self._counter = partition, counter
        self._vectors = [partition.dm.createGlobalVec() for _ in range(5)]
        self._matrix: Any = None
        self._copy: Any = None
        self._short_cuts = 0  # how many of the first iterations take them
        self._snes = snes = lib.SNES().create(partition.comm)
        snes.setType(_REDUCED)
        snes.setFunction(self._residual, self._vectors[4])
        snes.setTolerances(rtol=1e-12, atol=size, stol=0.0, max_it=most_iterations(partition))
        snes.getKSP().setPCSide(lib.PC.Side.RIGHT)  # so that it measures the residual that SNES does
        set_limits(snes.getKSP(), size / 2, factored)
        self._shell = None
        options = lib.Options()
        if options.getString("pc_type", "mg") == "mg" and options.getString("snes_type", _REDUCED) == _REDUCED:
            self._shell = _OffObstacle(partition, fixed, snes, factored)
            snes.getKSP().getPC().setOptionsPrefix("shell_")  # -pc_* options are for the cycle inside
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(self._shell)
        if options.getString("ksp_type", "") == "preonly":
            snes.getKSP().setPCSide(lib.PC.Side.LEFT)
        with defaults({"snes_linesearch_type": "basic", "snes_vi_zero_tolerance": str(_CONTACT)}):
            snes.setFromOptions()
        if not snes.getType().startswith("vi"):
            raise InputError(FIELD, f"-snes_type must respect bounds; use {_REDUCED} or vinewtonssls")
        if snes.getType() == _REDUCED:
            snes.setUpdate(self._release)
        counter.register("snes_iterations", "ksp_iterations")

    def solve(self, system: System, rhs: np.ndarray, obstacle: np.ndarray, u: np.ndarray) -> None:
        snes, (change, given, lower, upper, _) = self._snes, self._vectors
        if system.matrix is not self._matrix:
            destroy(self._copy)
            # The semismooth method scales its Jacobian in place.
            self._matrix, self._copy = system.matrix, None if snes.getType() == _REDUCED else system.matrix.copy()
            snes.setJacobian(self._jacobian, *[self._copy or self._matrix] * 2)
        if self._shell is not None:
            self._shell.system = system
        # The unknown is the correction to the guess, so that rounding in a large u cannot stall the iteration.
        np.maximum(u, obstacle, out=u)
        given.array[:] = (rhs - multiply(system.matrix, u)).ravel()
        lower.array[:] = np.maximum(obstacle - u, petsc().NINFINITY).ravel()
        upper.set(petsc().INFINITY)
        snes.setVariableBounds(lower, upper)
        for short_cuts in (HASTY, 0):  # where drift dominates, they can lead into a cycle
            self._short_cuts = short_cuts
            change.set(0.0)
            snes.solve(None, change)
            self._counter.add("snes_iterations", snes.getIterationNumber())
            self._counter.add("ksp_iterations", snes.getLinearSolveIterations())
            if snes.getConvergedReason() > 0 or snes.getType() != _REDUCED:
                break
        if snes.getConvergedReason() < 0:
            inner = f" ({reason_of(snes.getKSP())})" if snes.getKSP().getConvergedReason() < 0 else ""
            self._counter.fail("the variational inequality", reason_of(snes) + inner, KSP_MEND)
        u += change.array_r.reshape(u.shape)
        np.maximum(u, obstacle, out=u)

    def close(self) -> None:
        if self._shell is not None:
            self._shell.close()
        destroy(self._snes, self._copy, *self._vectors)

    def _residual(self, _: Any, change: Any, out: Any) -> None:
        self._matrix.mult(change, out)
        out.axpy(-1.0, self._vectors[1])

    def _release(self, _: Any, iteration: int) -> None:
        """Before a Newton step, lift just off the obstacle the nodes that later steps would free one by one."""
        if iteration < self._short_cuts:
            change, _, lower, _, force = (one.array_r.reshape(self._partition.block_shape) for one in self._vectors)
            held = change <= lower + _CONTACT
            freed = held & (force > 0) & ~still_held(self._partition, held, force)
            self._vectors[0].array[freed.ravel()] += 2 * _CONTACT

    def _jacobian(self, *_: Any) -> None:
        if self._copy is not None:
            self._matrix.copy(self._copy, petsc().Mat.Structure.SAME_NONZERO_PATTERN)
