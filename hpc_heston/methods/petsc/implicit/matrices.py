"""The matrices of a `Space`, rebuilt only when the model or the step changes."""

from __future__ import annotations

from typing import Any

from hpc_heston.methods.petsc.algebra.adi_kernels import Operator
from hpc_heston.methods.petsc.algebra.assembly import assemble, destroy
from hpc_heston.methods.petsc.algebra.separated import Separated, shell
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.methods.petsc.implicit.space import Space
from hpc_heston.runtime.petsc import petsc


class Matrices:
    """`operator` is A and `mass` M (None for the identity). A fixed node's row is 0 in A and the identity's in M.

    For a `factored` solver the systems have a `form`, and if the space's tables are exact the matrices are shells.
    """

    def __init__(self, space: Space, factored: bool) -> None:
        self._space, self._factored, self._shells = space, factored, factored and space.exact_tables
        self.operator: Any = None
        self.mass: Any = None
        self.time = 0.0
        self._compiled: Operator | None = None
        self._form: Separated | None = None
        self._system: Any = None
        self._key: Any = None
        self._weight: float | None = None

    def update(self, time: float) -> None:
        """Follow the model to `time` years from today. Collective."""
        space, key, self.time = self._space, self._space.depends_on(time), time
        if self.operator is not None and key == self._key:
            return
        self._key, self._weight = key, None
        if self._factored:
            self._compiled = self._compiled or Operator(space.partition)
            self._compiled.follow(space.tables(time))
            if self._shells:
                self.operator = shell(Separated(self._compiled, -1.0, unit=0.0), self.operator)
                return
        self.close()  # weights that were zero may not be now
        self.operator = assemble(space.partition, space.operator(time), space.fixed)
        mass = space.mass(time)
        self.mass = None if mass is None else assemble(space.partition, mass, space.fixed, 1.0)

    def system(self, weight: float, span: float) -> System:
        """With the matrix M - weight A. Collective."""
        if self._weight is None or abs(weight - self._weight) > 1e-13 * weight:
            self._weight = weight
            self._form = None if self._compiled is None else Separated(self._compiled, weight)
            self._system = self._combined(weight)
        return System(self._system, span, self.mass, self._form)

    def close(self) -> None:
        destroy(self.operator, self.mass, self._system)
        self.operator = self.mass = self._system = None

    def _combined(self, weight: float) -> Any:
        structure = petsc().Mat.Structure
        if self._form is not None and self._shells:
            return shell(self._form, self._system)
        if self.mass is None:
            matrix = self.operator.copy(self._system, structure.SAME_NONZERO_PATTERN)
            matrix.scale(-weight)
            matrix.shift(1.0)
            return matrix
        destroy(self._system)
        matrix = self.mass.copy()
        matrix.axpy(-weight, self.operator, structure.DIFFERENT_NONZERO_PATTERN)
        return matrix
