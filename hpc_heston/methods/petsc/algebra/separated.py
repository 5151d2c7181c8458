"""Matrices that are never stored, and PETSc's shells for them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.petsc.algebra.adi_kernels import Operator
from hpc_heston.runtime.petsc import petsc


class Separated(NamedTuple):
    """The matrix `unit` I - `weight` A, with the block `added` on its diagonal."""

    operator: Operator
    weight: float
    unit: float = 1.0
    added: np.ndarray | None = None

    def times(self, block: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The product, in `out` or in a new block. Collective."""
        out = np.empty(block.shape) if out is None else out
        self.operator.combine(self.unit, self.weight, block, out)
        if self.added is not None:
            out += self.added * block
        return out


class _Shell:
    """The context of a Python matrix."""

    def __init__(self, form: Separated) -> None:
        self.form = form

    def mult(self, _: Any, given: Any, product: Any) -> None:
        shape = self.form.operator.partition.block_shape
        self.form.times(given.array_r.reshape(shape), product.array.reshape(shape))


def shell(form: Separated, reuse: Any = None) -> Any:
    """`form` as a PETSc matrix, for the caller to destroy. An earlier one to `reuse` changes in place. Collective."""
    if reuse is not None:
        reuse.getPythonContext().form = form
        reuse.stateIncrease()
        return reuse
    partition = form.operator.partition
    size = math.prod(partition.block_shape), math.prod(partition.shape)
    matrix = petsc().Mat().createPython((size, size), _Shell(form), comm=partition.comm)
    matrix.setUp()
    return matrix


def form_of(matrix: Any) -> Separated | None:
    """What a shell stands for, or None for an assembled matrix."""
    return matrix.getPythonContext().form if matrix.getType() == "python" else None
