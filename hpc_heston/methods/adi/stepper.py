"""The Douglas, Craig-Sneyd, modified Craig-Sneyd and Hundsdorfer-Verwer schemes as one routine.

For u' = (A_x + A_v + A_xv) u + g and a step k, with P = (I - theta k A_x)(I - theta k A_v):

    P d = k (A u + g)                                                      Douglas stops here, at u + d
    P e = k ((A_x + A_v)(u + mu d) + A_xv (u + d/2) + g) - beta d          the others end at u + beta d + e

Hundsdorfer-Verwer has mu = 1/2, beta = 1, and is of second order for any P near the identity, so its five-band P can
serve seven-point stencils. Modified Craig-Sneyd has mu = 1/2 - theta, beta = 0; Craig-Sneyd has mu = beta = 0. g holds
the motion of the ends in x and the exercise multiplier. A rough step is two Douglas half-steps with theta = 1.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.central import reach
from hpc_heston.discrete.operator import Differences
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.terms import Terms
from hpc_heston.methods.adi.layout import (
    FACTORS,
    MARGIN,
    Arrays,
    SpotTables,
    Stage,
    VarianceTables,
    aligned,
    factorise_variance,
)
from hpc_heston.methods.adi.sweeps import finish, scratch_size, sweep
from hpc_heston.methods.base import Stepper
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.simd import LANES

_NOTHING = np.zeros((0, 0))
# Points times steps between two returns to the time loop: a fraction of a second.
_WORK_AT_ONCE = 30_000_000
# Columns of the table of steps.
_SIZE, _DAMPED, _LOW_SPEED, _HIGH_SPEED = range(4)


class Weights(NamedTuple):
    theta: float
    mu: float
    beta: float
    corrected: bool  # not for Douglas
    softness: float  # see `finish`


@kernel
def march(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    mixed: np.ndarray | None,
    weights: Weights,
    steps: np.ndarray,
    obstacles: np.ndarray,
    cuts: Any,
) -> None:
    """Take `steps`, each with its row of `obstacles` if there are any. `mixed` is the value, if `other` is not.

    With `cuts` this runs uncompiled, and only calls kernels and MPI.
    """
    factorised = 0.0
    for n in range(steps.shape[0]):
        size, damped = steps[n, _SIZE], steps[n, _DAMPED] != 0
        implicit = size if damped else weights.theta * size
        if implicit != factorised:
            factorised = implicit
            factorise_variance(in_v.implicit, in_v.offset, implicit, arrays.factors)
            if cuts is not None:
                cuts.prepare(in_x, in_v, implicit)
        obstacle = obstacles[n] if obstacles.size else arrays.scratch[:0]
        stages = 2 if weights.corrected and not damped else 1
        for corrector in range(stages):
            carry, late_weight = corrector * weights.beta, corrector * (weights.beta - 0.5)
            weight, other_weight = (1.0, 1.0) if corrector == stages - 1 else (0.5, weights.mu)
            low, high = steps[n, _LOW_SPEED], steps[n, _HIGH_SPEED]
            stage = Stage(size, implicit, carry, weight, late_weight, other_weight, low, high)
            along = arrays.other if corrector else arrays.value
            work = arrays.second if corrector or obstacles.size else arrays.first
            if cuts is not None:
                cuts.exchange(along)
            sweep(in_x, in_v, arrays, stage, along, mixed, arrays.multiplier, work)
            if cuts is not None:
                cuts.join(work)
            finish(arrays, stage, work, obstacle, weights.softness)


class AdiStepper(Stepper):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, order: int, weights: Weights) -> None:
        super().__init__(problem, plan, partition)
        self._order, self._weights, self._differences = order, weights, Differences(problem, plan)
        self.chunk = max(1, min(_WORK_AT_ONCE * partition.team.size // (plan.x.size * plan.v.size), 4096))
        field = partition.field()
        self.value = partition.owned(field)
        other = partition.field() if weights.corrected and weights.mu != 0.5 else field
        self._mixed = None if other is field else field
        first, second, multiplier, factors, scratch = _work_arrays(*partition.block_shape, problem.constrained)
        self._arrays = Arrays(field, other, first, second, multiplier, factors, _NOTHING, _NOTHING, scratch)
        self._cuts: Any = None
        if partition.team.size > 1:
            from hpc_heston.methods.adi.cuts import Cuts  # it needs MPI, which one process does without

            self._cuts = Cuts(partition, self._arrays)
            self._arrays = self._cuts.arrays
        self._terms: Terms = ()

    def state(self) -> dict[str, np.ndarray]:
        if not self.problem.constrained:
            return super().state()
        return {"value": self.value, "multiplier": self._arrays.multiplier[MARGIN:-MARGIN, : self.value.shape[1]]}

    def advance(self, first: int, last: int) -> None:
        problem, plan, schedule, columns = self.problem, self.plan, self.plan.schedule, self.partition.columns
        run = march if self._cuts is None else march.py_func
        for begin, end, terms in schedule.runs(problem.terms, problem.equation.varies, first, last):
            if terms != self._terms:
                self._follow(terms, schedule.middle(begin))
            tau, steps = substeps(schedule.tau, schedule.sizes, schedule.rough, begin, end)
            if not problem.moving:
                owned = [columns.start == 0, columns.stop == plan.x.size]
                steps[:, _LOW_SPEED:] = np.diff(problem.edges(plan.x, tau), axis=0) * owned / steps[:, [_SIZE]]
            obstacles = _NOTHING
            if problem.constrained:
                obstacles = np.full((len(steps), self._arrays.first.shape[1]), -np.inf)
                obstacles[:, : self.value.shape[1]] = problem.obstacle(plan.x, tau[1:], columns)
                if begin in schedule.events and schedule.events[begin].changes_value():
                    self._arrays.multiplier.fill(0.0)
            run(self._in_x, self._in_v, self._arrays, self._mixed, self._weights, steps, obstacles, self._cuts)

    def _follow(self, terms: Terms, time: float) -> None:
        """Make this block's tables for the equation at `time`."""
        plan, block = self.plan, self.partition
        in_x, in_v = partial(self._spot_tables, terms, time), partial(self._variance_tables, terms)
        self._terms = terms
        if self.problem.equation.varies or block.team.size > 1:
            self._in_x, self._in_v = in_x(), in_v()
        else:
            self._in_x = plan.reuse(("adi in x", self._order, self.problem.weight), plan.x, in_x)
            self._in_v = plan.reuse(("adi in v", self._order), plan.v, in_v)

    def _spot_tables(self, terms: Terms, time: float) -> SpotTables:
        columns = self.partition.columns
        explicit = implicit = self._differences.in_spot(terms, self._order, time)[columns]
        if self._order > 4:
            implicit = self._differences.in_spot(terms, 4, time)[columns]
        taps = (0,) * (2 * reach(self._order) + 1)
        return SpotTables(explicit, implicit, taps, columns.start > 0, columns.stop < self.plan.x.size)

    def _variance_tables(self, terms: Terms) -> VarianceTables:
        rows = self.partition.rows
        explicit = implicit = self._differences.in_variance(terms, self._order, fading=self._order < 6)[rows]
        if self._order > 4:
            implicit = self._differences.in_variance(terms, 4, fading=False)[rows]
        levels = np.zeros(len(explicit) + LANES)
        levels[: len(explicit)] = self._differences.levels(terms)[rows]
        return VarianceTables(explicit, implicit, levels, rows.start)


@kernel
def _work_arrays(rows: int, columns: int, constrained: bool) -> tuple[np.ndarray, ...]:
    """The fields `first`, `second`, `multiplier`, `factors` and `scratch` of `Arrays`."""
    pitch = -(-columns // LANES) * LANES
    height = rows + 2 * MARGIN
    first, second = aligned(height * pitch).reshape(height, pitch), aligned(height * pitch).reshape(height, pitch)
    multiplier = aligned(constrained * height * pitch).reshape(constrained * height, pitch)
    return first, second, multiplier, np.empty((rows, FACTORS)), aligned(scratch_size(columns))


@kernel
def substeps(
    tau: np.ndarray, sizes: np.ndarray, rough: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the table for `march`, of the steps with the rough ones halved."""
    times, steps = np.empty(2 * (last - first) + 1), np.zeros((2 * (last - first), 4))
    times[0], count = tau[first], 0
    for n in range(first, last):
        parts = 2 if rough[n] else 1
        for part in range(parts):
            steps[count, _SIZE], steps[count, _DAMPED] = sizes[n] / parts, rough[n]
            count += 1
            times[count] = tau[n + 1] - (parts - 1 - part) * sizes[n] / parts
    return times[: count + 1], steps[:count]
