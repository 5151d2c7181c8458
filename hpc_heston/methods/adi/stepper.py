"""The Douglas, Craig-Sneyd, modified Craig-Sneyd and Hundsdorfer-Verwer schemes as one routine.

For u' = (A_x + A_v + A_xv) u + g and a step k, with P = (I - theta k A_x)(I - theta k A_v):

    P d = k (A u + g)                                                      Douglas stops here, at u + d
    P e = k ((A_x + A_v)(u + mu d) + A_xv (u + d/2) + g) - beta d          the others end at u + beta d + e

Hundsdorfer-Verwer has mu = 1/2, beta = 1, and is of second order for any P near the identity, so its five-band P can
serve seven-point stencils. Modified Craig-Sneyd has mu = 1/2 - theta, beta = 0; Craig-Sneyd has mu = beta = 0. g holds
the motion of the ends in x and the exercise multiplier. A rough step is two Douglas half-steps with theta = 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.central import reach, spot_table, variance_table
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Coefficients
from hpc_heston.methods.adi.sweeps import FACTORS, MARGIN, aligned, factorise_variance, finish, scratch_size, sweep
from hpc_heston.methods.base import Stepper
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.simd import LANES

_NOTHING = np.zeros((0, 0))


class Weights(NamedTuple):
    theta: float
    mu: float
    beta: float
    corrected: float  # 0 for Douglas
    softness: float  # see `finish`


@kernel
def march(
    tables: tuple,
    taps: tuple,
    arrays: tuple,
    mixed: np.ndarray | None,
    scratch: np.ndarray,
    weights: tuple,
    steps: np.ndarray,
    obstacles: np.ndarray,
    offset: int,
    seam: Any,
) -> None:
    """Rows of `steps`: size, whether damped, and the speeds of the two ends. `mixed` is `value`, if `other` is not.

    With a `seam` this runs uncompiled, and only calls kernels and MPI.
    """
    value, other, first, second, multiplier, factors, response, below = arrays
    mu, beta, softness = weights[1], weights[2], weights[4]
    factorised = 0.0
    for n in range(steps.shape[0]):
        size, low, high = steps[n, 0], steps[n, 2], steps[n, 3]
        theta = 1.0 if steps[n, 1] else weights[0]
        implicit = theta * size
        if implicit != factorised:
            factorised = implicit
            factorise_variance(tables[3], offset, implicit, factors)
            if seam is not None:
                seam.prepare(tables, implicit)
        stages = 2 if weights[3] and not steps[n, 1] else 1
        for stage in range(stages):
            along = other if stage and mu != 0.5 else value
            work = second if stage or obstacles.size else first
            if seam is not None:
                seam.exchange(value, along)
            carry = -stage * beta / size
            sweep(tables, taps, along, mixed, multiplier, first, carry, low, high, implicit, -1 / theta, factors, work,
                  scratch)  # fmt: skip
            if seam is not None:
                seam.join(work)
            final = stage == stages - 1
            obstacle = obstacles[n] if obstacles.size else scratch[:0]
            weight, other_weight = (1.0, 1.0) if final else (0.5, mu)
            finish(factors, response, below, work, weight, first, stage * (beta - 0.5), value, other, other_weight,
                   multiplier, obstacle, size, softness)  # fmt: skip


class AdiStepper(Stepper):
    def __init__(self, problem: Problem, plan: Plan, partition: Partition, order: int, weights: Weights) -> None:
        super().__init__(problem, plan, partition)
        self._order, self._weights, self._taps = order, tuple(weights), (0,) * (2 * reach(order) + 1)
        rows, columns = partition.block_shape
        self._pitch = pitch = -(-columns // LANES) * LANES
        self.chunk = max(1, min(30_000_000 * partition.team.size // (plan.x.size * plan.v.size), 4096))

        field = partition.field()
        self.value = partition.owned(field)
        split = partition.team.size > 1
        other = partition.field() if weights.corrected and weights.mu != 0.5 else field
        self._mixed = None if other is field else field
        work = aligned((2 + problem.constrained) * (rows + 2 * MARGIN) * pitch).reshape(-1, rows + 2 * MARGIN, pitch)
        self._multiplier = work[2] if problem.constrained else _NOTHING
        factors = np.empty((rows, FACTORS))
        self._scratch = aligned(scratch_size(columns))
        self._seam: Any = None
        response = below = _NOTHING
        if split:
            from hpc_heston.methods.adi.cuts import Cuts

            self._seam = Cuts(partition, factors, work[0], self._scratch)
            response, below = self._seam.response, self._seam.below
        self._arrays = (field, other, work[0], work[1], self._multiplier, factors, response, below)
        self._now: Coefficients | None = None
        self._tables: tuple = ()

    def state(self) -> dict[str, np.ndarray]:
        if not self.problem.constrained:
            return super().state()
        return {"value": self.value, "multiplier": self._multiplier[MARGIN:-MARGIN, : self.value.shape[1]]}

    def advance(self, first: int, last: int) -> None:
        problem, plan, partition = self.problem, self.plan, self.partition
        for begin, end, now in plan.schedule.runs(problem.model, first, last):
            if now != self._now:
                self._now, self._tables = now, self._make_tables(now)
            tau, steps = substeps(plan.schedule.tau, plan.schedule.sizes, plan.schedule.rough, begin, end)
            if not problem.moving:
                owned = [partition.columns.start == 0, partition.columns.stop == plan.x.size]
                steps[:, 2:] = np.diff(problem.edges(plan.x, tau), axis=0) * owned / steps[:, :1]
            obstacles = _NOTHING
            if problem.constrained:
                obstacles = np.full((len(steps), self._pitch), -np.inf)
                obstacles[:, : self.value.shape[1]] = problem.obstacle(plan.x, tau[1:], partition.columns)
                if begin in plan.schedule.events and plan.schedule.events[begin].changes_value():
                    self._multiplier.fill(0.0)
            run = march if self._seam is None else march.py_func
            offset = partition.rows.start
            run(
                self._tables,
                self._taps,
                self._arrays,
                self._mixed,
                self._scratch,
                self._weights,
                steps,
                obstacles,
                offset,
                self._seam,
            )

    def _make_tables(self, now: Coefficients) -> tuple:
        plan, partition = self.plan, self.partition
        low, high = self.problem.span(plan.x)
        block = (partition.rows.start, partition.rows.stop, partition.columns.start, partition.columns.stop)
        drift = self.problem.drift(now)
        return block_tables(plan.x, plan.v, low, high, self._order, drift, plan.variance, now[:4], block)


@kernel
def block_tables(
    x: np.ndarray,
    v: np.ndarray,
    low: int,
    high: int,
    order: int,
    drift: float,
    variance: float,
    now: tuple,
    block: tuple,
) -> tuple:
    """This block's weights, as `sweep` takes them."""
    bottom, top, left, right = block
    radius = max(order // 2, 2)
    spot = spot_implicit = spot_table(x, low, high, order, drift, variance)[left:right].copy()
    along = along_implicit = variance_table(v, order, now[0], now[1], now[2], now[3], order < 6)[bottom:top].copy()
    if order > 4:
        spot_implicit = spot_table(x, low, high, 4, drift, variance)[left:right].copy()
        along_implicit = variance_table(v, 4, now[0], now[1], now[2], now[3], False)[bottom:top].copy()
    first, level = np.empty(top - bottom, np.int64), np.zeros(top - bottom + LANES)
    for j in range(bottom, top):
        first[j - bottom], level[j - bottom] = max(j, radius) - bottom, v[j]
    return spot, spot_implicit, along, along_implicit, first, level


@kernel
def substeps(
    tau: np.ndarray, sizes: np.ndarray, rough: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the rows for `march`, of the steps with the rough ones halved."""
    times, steps = np.empty(2 * (last - first) + 1), np.zeros((2 * (last - first), 4))
    times[0], count = tau[first], 0
    for n in range(first, last):
        parts = 2 if rough[n] else 1
        for part in range(parts):
            steps[count, 0], steps[count, 1] = sizes[n] / parts, parts - 1
            count += 1
            times[count] = tau[n + 1] - (parts - 1 - part) * sizes[n] / parts
    return times[: count + 1], steps[:count]
