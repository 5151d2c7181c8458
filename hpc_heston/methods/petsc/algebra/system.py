"""The linear system of one implicit step."""

from __future__ import annotations

from typing import Any, NamedTuple

from hpc_heston.methods.petsc.algebra.separated import Separated


class System(NamedTuple):
    """`matrix` is assembled or a shell. It may change in place between solves; a solver notices."""

    matrix: Any
    span: float  # the time over which the step lets a source act: its size, for a theta step
    mass: Any = None  # None for the identity
    form: Separated | None = None  # the matrix, or one like it, for the ADI preconditioner
