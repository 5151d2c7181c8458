"""A discretisation in space, M u' = A u + source, as an implicit stepper needs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hpc_heston.discrete import central
from hpc_heston.discrete.jumps import jump_term_of, knocked_value
from hpc_heston.discrete.operator import Differences
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.methods.petsc.algebra.adi_kernels import Tables
from hpc_heston.methods.petsc.algebra.assembly import Stencil
from hpc_heston.runtime.partition import Partition


class Space(ABC):
    """One leg's equation on this rank's block. Arrays are blocks, or broadcast to one. Nothing here communicates.

    The nodes where `fixed` is true take the values of `boundary`, whatever the stencils say there. By default they are
    the ends in x and what lies beyond a continuous barrier, and they follow `Problem.edges`.
    """

    intensity = 0.0  # of the jumps behind `non_local`
    order: int | None = None  # of central differences that are like this space, so that ADI's factors precondition it
    exact_tables = False  # whether they are this space, so that no matrix need be stored

    def __init__(self, problem: Problem, plan: Plan, partition: Partition) -> None:
        self.problem, self.plan, self.partition = problem, plan, partition
        low, high = problem.span(plan.x)
        self._columns = np.arange(plan.x.size)[partition.columns]
        self._below, self._above = self._columns <= low, self._columns >= high
        self.fixed = np.tile(self._below | self._above, (partition.block_shape[0], 1))
        self.speeds: np.ndarray | float = 0.0  # of the fixed nodes, besides that of the edges
        self._differences = Differences(problem, plan)

    @abstractmethod
    def operator(self, time: float) -> Stencil:
        """A, `time` years from today."""

    def mass(self, time: float) -> Stencil | None:
        """M, or None for the identity."""
        return None

    def tables(self, time: float) -> Tables:
        """The central differences of this `order`."""
        assert self.order is not None
        rows, terms, differences = self.partition.rows, self.problem.terms(time), self._differences
        return Tables(
            differences.in_spot(terms, self.order, time)[self.partition.columns],
            differences.in_variance(terms, self.order)[rows],
            differences.levels(terms)[rows],
            ~(self._below | self._above),
            float(self.intensity),
            rows.start,
        )

    def depends_on(self, time: float) -> Any:
        """Something that is equal for two instants when the stencils are."""
        return self.problem.terms(time)

    def source(self, tau: float) -> Any:
        return 0.0

    def non_local(self, value: np.ndarray, tau: float) -> np.ndarray | None:
        """The part of A u that no stencil holds, if there is one. Unlike the rest, this is collective."""
        return None

    def boundary(self, value: np.ndarray, start: float, end: float) -> Any:
        """The values of the fixed nodes at time to maturity `end`, given the block `value` at `start`."""
        low, high = np.diff(self.problem.edges(self.plan.x, np.array([start, end])), axis=0)[0]
        return value + (low * self._below + high * self._above + (end - start) * self.speeds)

    def obstacle(self, tau: float) -> Any:
        return self.problem.obstacle(self.plan.x, np.array([tau]), self.partition.columns)


class Central(Space):
    """The central differences that `adi` splits."""

    exact_tables = True

    def __init__(self, problem: Problem, plan: Plan, partition: Partition, order: int) -> None:
        super().__init__(problem, plan, partition)
        self.order = order
        self._jumps = jump_term_of(problem, plan, partition)
        self.intensity = 0.0 if self._jumps is None else self._jumps.tables.intensity

    def non_local(self, value: np.ndarray, tau: float) -> np.ndarray | None:
        """What jumps bring in. What they take away is in the matrix, so that iterating on this always converges."""
        if self._jumps is None:
            return None
        arrivals = self._jumps.of_block(value, float(knocked_value(self.problem, tau))) + self.intensity * value
        return np.where(self.fixed, 0.0, arrivals)

    def operator(self, time: float) -> Stencil:
        rows, tables = self.partition.rows, self.tables(time)
        spot, table, levels, reach = tables.spot, tables.variance, tables.levels, tables.spot.shape[2] // 2
        # The taps of the first rows start at v = 0. Here all are placed by their distance from the node.
        variance = np.zeros((len(table), 2, 3 * reach + 1))
        first = np.maximum(reach - np.arange(rows.start, rows.stop), 0)[:, None, None]
        np.put_along_axis(variance, first + np.arange(2 * reach + 1), table, axis=2)
        stencil = {}
        for dj, (along, across) in enumerate(variance.T[..., None], -reach):
            for di, weights in enumerate(spot.T, -reach):
                tap = across * weights[central.ACROSS_X] if across.any() else 0.0
                if dj == 0:
                    tap = tap + weights[central.STEADY] + levels[:, None] * weights[central.SCALED]
                if di == 0:
                    tap = tap + along - self.intensity * (dj == 0)
                if np.any(tap):
                    stencil[dj, di] = tap
        return stencil
