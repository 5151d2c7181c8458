"""The ADI schemes under the time loop: their arrays, their tables, and the ends and obstacles of each run of steps."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from hpc_heston.discrete.central import ALONG_V
from hpc_heston.discrete.jumps import jump_term_of, knocked_value
from hpc_heston.discrete.operator import Differences
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.equation.terms import Terms
from hpc_heston.inputs.option import has_barrier
from hpc_heston.methods.adi.complementarity import BOTH
from hpc_heston.methods.adi.layout import (
    FACTORS,
    MARGIN,
    Arrays,
    SpotTables,
    VarianceTables,
    aligned,
    scratch_size,
    spot_tables,
    variance_tables,
)
from hpc_heston.methods.adi.steps import HIGH_SPEED, KNOCKED, LOW_SPEED, SIZE, NonLocal, Run, Weights, march, substeps
from hpc_heston.methods.adi.tiles import HIGH, LOW
from hpc_heston.methods.base import Stepper
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.simd import LANES

_NOTHING = np.zeros((0, 0))
# Points times steps between two returns to the time loop: a fraction of a second.
_WORK_AT_ONCE = 30_000_000


class AdiStepper(Stepper):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, order: int, weights: Weights) -> None:
        super().__init__(problem, plan, partition)
        self._order, self._weights, self._differences = order, weights, Differences(problem, plan)
        # A step's messages can take far longer than its work, so several ranks look at the clock more often.
        most = 4096 if partition.team.size == 1 else 32
        self.chunk = max(1, min(_WORK_AT_ONCE * partition.team.size // (plan.x.size * plan.v.size), most))
        field = partition.field()
        self.value = partition.owned(field)
        other = partition.field() if weights.corrected and weights.mu != 0.5 else field
        self._mixed = None if other is field else field
        forced = problem.constrained or problem.knocks_in  # the multiplier's array then holds the source
        self._span = [node - partition.columns.start for node in self._differences.span]
        self._owned = [0 <= column < partition.block_shape[1] for column in self._span]
        self._speeds: np.ndarray | None = None
        first, second, multiplier, factors, scratch = _work_arrays(*partition.block_shape, forced)
        self._arrays = Arrays(field, other, first, second, multiplier, factors, _NOTHING, _NOTHING, scratch)
        self._region = _exercise_side(problem) if weights.within_stages else None
        self._non_local = None
        if (jumps := jump_term_of(problem, plan, partition)) is not None:
            self._non_local = NonLocal(jumps.tables, jumps.in_v, partition.ghosts, np.zeros(first.shape))
            self.chunk = max(1, self.chunk // (4 * math.ceil(jumps.tables.intensity * plan.schedule.sizes.max())))
        self._cuts: Any = None
        if partition.team.size > 1:
            from hpc_heston.methods.adi.cuts import Cuts  # it needs MPI, which one process does without

            sizes = plan.schedule.sizes
            changes = 1.0 if problem.equation.varies else np.count_nonzero(np.diff(sizes)) / max(sizes.size, 1)
            self._cuts = Cuts(partition, self._arrays, jumps, self._region is None, changes)
            self._arrays = self._cuts.arrays
        self._terms: Terms = ()

    def state(self) -> dict[str, np.ndarray]:
        if not self.problem.constrained:
            return super().state()
        return {"value": self.value, "multiplier": self._arrays.multiplier[MARGIN:-MARGIN, : self.value.shape[1]]}

    def advance(self, first: int, last: int) -> None:
        problem, plan, schedule, columns = self.problem, self.plan, self.plan.schedule, self.partition.columns
        intensity = 0.0 if self._non_local is None else self._non_local.tables.intensity
        take = march if self._cuts is None else march.py_func
        for begin, end, terms in schedule.runs(problem.terms, problem.equation.varies, first, last):
            if terms != self._terms:
                self._follow(terms, schedule.middle(begin))
            tau, steps = substeps(schedule.tau, schedule.sizes, schedule.rough, begin, end, intensity)
            if intensity and problem.rebate:
                steps[:, KNOCKED] = knocked_value(problem, (tau[1:] + tau[:-1]) / 2)
            if not problem.moving:
                edges = problem.edges(plan.x, tau)
                for speed, values, owned in zip((LOW_SPEED, HIGH_SPEED), edges.T, self._owned, strict=True):
                    if owned:
                        steps[:, speed] = (values[1:] - values[:-1]) / steps[:, SIZE]
            if self._speeds is not None:
                self._force_barriers(self._speeds, schedule.sizes[begin])
            obstacles = _NOTHING
            if problem.constrained:
                obstacles = np.empty((len(steps), self._arrays.first.shape[1]))
                obstacles[:, : self.value.shape[1]] = problem.obstacle(plan.x, tau[1:], columns)
                obstacles[:, self.value.shape[1] :] = -np.inf
                if begin in schedule.events and schedule.events[begin].changes_value():
                    self._arrays.multiplier.fill(0.0)
            take(
                self._in_x,
                self._in_v,
                self._arrays,
                self._mixed,
                self._region,
                self._non_local,
                Run(self._weights, steps, obstacles),
                self._cuts,
            )

    def steer(self, speeds: np.ndarray) -> None:
        self._speeds = speeds

    def _force_barriers(self, speeds: np.ndarray, size: float) -> None:
        """The terms in v act on a barrier's nodes too. The source is their speed less those terms in mid-step."""
        partition, table = self.partition, self._in_v.explicit[:, ALONG_V]
        walls = np.array(self._span)[np.logical_and(self._owned, [0 < wall < np.inf for wall in self.problem.barriers])]
        middle = partition.field()
        partition.owned(middle)[:, walls] = self.value[:, walls] + size / 2 * speeds[:, walls]
        partition.exchange(middle)
        first = np.maximum(np.arange(len(table)), partition.ghosts - partition.rows.start)
        nearby = middle[:, walls + partition.ghosts][first[:, None] + np.arange(table.shape[1])]
        self._arrays.multiplier[MARGIN:-MARGIN, walls] = speeds[:, walls] - np.einsum("jm,jmi->ji", table, nearby)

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
        taps = (0,) * explicit.shape[2]
        return spot_tables(
            explicit,
            implicit,
            taps,
            columns.start > 0,
            columns.stop < self.plan.x.size,
            *[min(max(column, 0), len(explicit) - 1) for column in self._span],
        )

    def _variance_tables(self, terms: Terms) -> VarianceTables:
        rows = self.partition.rows
        explicit = implicit = self._differences.in_variance(terms, self._order, fading=self._order < 6)[rows]
        if self._order > 4:
            implicit = self._differences.in_variance(terms, 4, fading=False)[rows]
        levels, rises = np.zeros(len(explicit) + LANES), np.zeros(len(explicit) + LANES)
        levels[: len(explicit)] = self._differences.levels(terms)[rows]
        if self._region is not None:
            rises[: len(explicit)] = self._differences.level_rises(terms)[rows]
        return variance_tables(explicit, implicit, levels, rises, rows.start)


def _exercise_side(problem: Problem) -> int:
    """The end of the mesh that the exercise region is sure to reach, if there is one."""
    option, model = problem.option, problem.model
    earned = model.rate if option.type == "put" else model.dividend_yield
    if callable(earned) or earned < 0 or has_barrier(option):
        return BOTH
    return LOW if option.type == "put" else HIGH


@kernel
def _work_arrays(rows: int, columns: int, forced: bool) -> tuple[np.ndarray, ...]:
    """The fields `first`, `second`, `multiplier`, `factors` and `scratch` of `Arrays`."""
    pitch = -(-columns // LANES) * LANES
    height = rows + 2 * MARGIN
    first, second = aligned(height * pitch).reshape(height, pitch), aligned(height * pitch).reshape(height, pitch)
    multiplier = aligned(forced * height * pitch).reshape(forced * height, pitch)
    return first, second, multiplier, np.empty((rows, FACTORS)), aligned(scratch_size(columns))
