"""The American put with strike 1 at rising resolutions, each started from the one before.

The change in the premium from one to the next estimates the error. A change can be small by chance at one point, so it
is taken at probes around the point, and the largest counts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.basis import feller_ratio
from hpc_heston.analytic.american.boundary import deviation, knee, limit
from hpc_heston.analytic.american.collocation import Solved, collocate
from hpc_heston.analytic.american.premium import Start, TimeRule, european
from hpc_heston.analytic.american.resolutions import RESOLUTIONS, plan
from hpc_heston.inputs.model import Coefficients

# For all resolutions together, in values of the conditional transform: about twelve seconds. It is counted and not
# timed, so that results repeat exactly.
MOST_WORK = 3.4e7
_GROWTH = 2.1  # of the work of a pass, from one resolution to the next
# The probes' distances from the boundary, in deviations of the log-spot, and their spacing in log(v + knee).
_PROBES = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.9, 1.5, 2.5, 4])
_PROBE_SPACING = 0.4
# No resolution is believed to be more than this many times better than the last.
_BEST_GAIN = 30
# Where the changes fall by less than the usual factor, the estimate is raised in proportion, up to a limit.
_USUAL_GAIN, _MOST_SAFETY = 4, 4


class _Probed(NamedTuple):
    """The premiums at the probes of one variance, and the time value at the boundary, which should be 0."""

    premium: np.ndarray
    residual: float


class Estimate(NamedTuple):
    """The index of a resolution, and its errors at some points."""

    level: int
    errors: np.ndarray


class Put:
    """The put for starting variances up to `variance`. `levels` has the resolutions that were tried."""

    def __init__(self, model: Coefficients, maturity: float, variance: float) -> None:
        self.model, self.maturity, self.variance = model, maturity, variance
        self.levels: list[Solved] = []
        self._probed: dict[tuple[int, int], _Probed] = {}
        self._deficits: dict[int, float] = {}
        self._solve_next()
        self._solve_next()

    def _room(self) -> float:
        return MOST_WORK - sum(level.spent for level in self.levels)

    def _solve_next(self) -> None:
        planned = plan(self.model, self.maturity, self.variance, RESOLUTIONS[len(self.levels)])
        g = self.levels[-1].boundary.on(planned.basis).g if self.levels else np.zeros(planned.basis.variances.shape)
        self.levels.append(collocate(planned, g, self._room()))

    def refine(self) -> bool:
        """Solve at the next resolution, if there is one, the work allows a pass, and the last two did not stall."""
        before, last = self.levels[-2:]
        stalled = math.isinf(last.left) or (len(self.levels) > 3 and 0 < before.left < 2 * last.left)
        if stalled or len(self.levels) == len(RESOLUTIONS) or _GROWTH * last.spent / last.passes > self._room():
            return False
        self._solve_next()
        return True

    def _finest_solved(self) -> int:
        return max((index for index, level in enumerate(self.levels) if index and not level.left), default=1)

    def boundary(self, variances: np.ndarray, time_left: float, level: int) -> np.ndarray:
        """The logarithm of the boundary at a flat array of variances."""
        return limit(self.model) - self.levels[level].boundary.depths(variances, time_left)

    def best_boundary(self, variances: np.ndarray, time_left: float) -> tuple[np.ndarray, np.ndarray]:
        """That of the finest resolution solved, and the most that its neighbours differ there or at variances near."""
        level, near = self._finest_solved(), np.outer([1, 0.7, 1.4], variances).ravel()
        ours = self.boundary(near, time_left, level)
        changes = [abs(self.boundary(near, time_left, other) - ours) for other in range(level - 1, len(self.levels))]
        if level > 1:
            changes.append(abs(self.boundary(near, time_left, level - 2) - ours) / _USUAL_GAIN)
        errors = np.max(changes, axis=0).reshape(3, -1).max(axis=0) * (_MOST_SAFETY if level == 1 else 1)
        unknown = math.isinf(self.levels[level].left) and time_left > 0
        return ours[: variances.size], np.full(variances.size, np.inf) if unknown else errors

    def premium(self, x: np.ndarray, variance: float, level: int) -> np.ndarray:
        """What early exercise adds today, at rising log-spots."""
        resolution = RESOLUTIONS[level]
        rule = TimeRule(resolution.order, 1e-4 * self.maturity, 2)
        start = Start(np.ascontiguousarray(x), float(variance), self.maturity)
        return rule.premium(self.levels[level].boundary, start, resolution.error / 5).value

    def _probe(self, level: int, rung: int) -> _Probed:
        if (level, rung) not in self._probed:
            variance = np.array([self._knee() * math.expm1(rung * _PROBE_SPACING)])
            # All levels share their probes but the first, which stands on each one's own boundary.
            x = self.boundary(variance, self.maturity, 1) + self._distances(variance[0])
            edge = self.boundary(variance, self.maturity, level)
            order = np.argsort(np.append(edge, x))
            premium = np.empty(order.size)
            premium[order] = self.premium(np.append(edge, x)[order], variance[0], level)
            start, error = Start(edge, variance[0], self.maturity), RESOLUTIONS[level].error / 20
            late = european(self.levels[level].boundary, start, error)
            residual = premium[0] + late.value[0] + math.expm1(edge[0])
            self._probed[level, rung] = _Probed(premium[1:], residual)
        return self._probed[level, rung]

    def _deficit(self, level: int) -> float:
        """How far the value falls below the payoff at no variance, if the forward carries paths into exercise there.

        Such paths lose what a boundary that is too deep skips, and the time value on that boundary does not show it.
        """
        if limit(self.model) == 0 or feller_ratio(self.model) >= 1:
            return 0.0
        if level not in self._deficits:
            edge = self.boundary(np.zeros(1), self.maturity, level)
            start = Start(edge + (limit(self.model) - edge) * np.linspace(0.1, 0.9, 7), 0.0, self.maturity)
            late = european(self.levels[level].boundary, start, RESOLUTIONS[level].error / 20)
            time_values = self.premium(start.x, 0.0, level) + late.value + np.expm1(start.x)
            self._deficits[level] = max(-time_values.min(), 0.0)
        return self._deficits[level]

    def _knee(self) -> float:
        return max(knee(self.model, self.maturity) / 10, 1e-5)

    def _distances(self, variance: float) -> np.ndarray:
        # A falling forward carries the errors at the boundary farther than the deviation says.
        fall = max(self.model.dividend_yield - self.model.rate, 0) * self.maturity
        return _PROBES * (deviation(self.model, variance, self.maturity) + fall / 2)

    def _changes(self, level: int, rung: int) -> np.ndarray:
        """The error at each probe of a variance: the largest change there or farther from the boundary."""
        fine, coarse = self._probe(level, rung), self._probe(level - 1, rung)
        changes = abs(fine.premium - coarse.premium)
        changes[0] = max(changes[0], abs(fine.residual))
        if level == 1:
            changes *= _MOST_SAFETY
        else:
            before = abs(coarse.premium - self._probe(level - 2, rung).premium)
            safety = np.clip(_USUAL_GAIN * changes.max() / (before.max() + 1e-300), 1, _MOST_SAFETY)
            changes = np.maximum(safety * changes, before / _BEST_GAIN)
        changes *= max(1, self._deficit(level) / (changes.max() + 1e-300))
        for finer in range(level + 1, len(self.levels)):  # one that differs by more than it fell short shows an error
            if math.isfinite(left := self.levels[finer].left):
                changes = np.maximum(changes, 2 * (abs(self._probe(finer, rung).premium - fine.premium) - left))
        return np.maximum.accumulate(changes[::-1])[::-1]

    def _errors(self, x: np.ndarray, variance: float, level: int) -> np.ndarray:
        """An estimate of the error in the price, from the probes at the variances on either side."""
        here, left = np.array([variance]), self.levels[level].left
        if math.isinf(left):
            return np.full(x.size, np.inf)
        edge, coarse = self.boundary(here, self.maturity, level), self.boundary(here, self.maturity, level - 1)
        nearer = np.maximum(np.searchsorted(self._distances(variance), x - edge, side="right") - 1, 0)
        rung, quadrature = int(math.log1p(variance / self._knee()) / _PROBE_SPACING), RESOLUTIONS[level].error
        errors = np.maximum(self._changes(level, rung), self._changes(level, rung + 1))[nearer] + quadrature + left
        exercised = x < edge - 3 * abs(edge - coarse) - 0.05 * (limit(self.model) - edge)
        return np.where(exercised, quadrature * np.exp(x), np.where(np.isnan(errors), np.inf, errors))

    def best(self, x: np.ndarray, variance: float, allowed: np.ndarray) -> Estimate:
        """The finest resolution whose errors are `allowed`, or else the one that comes nearest."""
        estimates = []
        for level in range(len(self.levels) - 1, max(self._finest_solved() - 2, 0), -1):
            estimates.append(Estimate(level, self._errors(x, variance, level)))
            if (estimates[-1].errors <= allowed).all():
                return estimates[-1]
        return min(estimates, key=lambda estimate: estimate.errors.max())
