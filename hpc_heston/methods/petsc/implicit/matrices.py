"""The matrices of a `Space`, rebuilt only when the model or the step changes."""

from __future__ import annotations

from typing import Any

from hpc_heston.methods.petsc.algebra.assembly import assemble, destroy
from hpc_heston.methods.petsc.implicit.space import Space
from hpc_heston.runtime.petsc import petsc


class Matrices:
    """`operator` is A and `mass` M (None for the identity). A fixed node's row is 0 in A and the identity's in M."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.operator: Any = None
        self.mass: Any = None
        self._system: Any = None
        self._key: Any = None
        self._weight: float | None = None

    def update(self, time: float) -> None:
        """Follow the model to `time` years from today. Collective."""
        space, key = self._space, self._space.depends_on(time)
        if self.operator is not None and key == self._key:
            return
        destroy(self.operator, self.mass)
        self.operator = assemble(space.partition, space.operator(time), space.fixed)
        mass = space.mass(time)
        self.mass = None if mass is None else assemble(space.partition, mass, space.fixed, 1.0)
        self._key, self._weight = key, None
        destroy(self._system)  # weights that were zero may not be now
        self._system = None

    def system(self, weight: float) -> Any:
        """M - weight A. It stays the same object until the model changes. Collective."""
        if self._weight is not None and abs(weight - self._weight) <= 1e-13 * weight:
            return self._system
        structure = petsc().Mat.Structure
        if self.mass is None:
            self._system = self.operator.copy(self._system, structure.SAME_NONZERO_PATTERN)
            self._system.scale(-weight)
            self._system.shift(1.0)
        else:
            destroy(self._system)
            self._system = self.mass.copy()
            self._system.axpy(-weight, self.operator, structure.DIFFERENT_NONZERO_PATTERN)
        self._weight = weight
        return self._system

    def close(self) -> None:
        destroy(self.operator, self.mass, self._system)
