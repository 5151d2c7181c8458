"""The American put with strike 1 at rising resolutions, each started from the one before.

A resolution refines everything at once: the nodes in time and variance, the range of variances and every quadrature.
So the change in the premium from one to the next estimates the error. A change can be small by chance at one point,
so it is taken at probes around the point, and the largest counts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.basis import Basis, Boundary, feller_ratio
from hpc_heston.analytic.american.boundary import deviation, knee, limit, span
from hpc_heston.analytic.american.collocation import collocate
from hpc_heston.analytic.american.premium import Start, TimeRule, european
from hpc_heston.inputs.model import Coefficients


class Resolution(NamedTuple):
    """Nodes in time and in variance, Gauss nodes in a panel of time, the quadratures' error and the most passes."""

    times: int
    variances: int
    order: int
    error: float
    passes: int


RESOLUTIONS = (
    Resolution(3, 7, 8, 3e-5, 30),
    Resolution(5, 9, 9, 3e-6, 12),
    Resolution(7, 12, 10, 3e-7, 8),
    Resolution(9, 16, 12, 3e-8, 6),
    Resolution(12, 20, 14, 3e-9, 5),
    Resolution(16, 26, 16, 6e-10, 4),
    Resolution(22, 34, 19, 1e-10, 3),
)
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


class Put:
    """The put for starting variances up to `variance`. Its `level` is the index of the finest resolution solved."""

    def __init__(self, model: Coefficients, maturity: float, variance: float) -> None:
        self.model, self.maturity, self.variance = model, maturity, variance
        self.boundaries: list[Boundary] = []
        self._unsolved: list[float] = []
        self._probed: dict[tuple[int, int], _Probed] = {}
        self.refine()
        self.refine()

    @property
    def level(self) -> int:
        return len(self.boundaries) - 1

    def refine(self) -> bool:
        """Solve at the next resolution, if there is one and the equations were solved at one of the last two."""
        if self.level + 1 == len(RESOLUTIONS) or (self.level > 2 and all(self._unsolved[-2:])):
            return False
        model, resolution = self.model, RESOLUTIONS[self.level + 1]
        # The range of variances: the root's mean, plus a number of its widths that paths rarely exceed.
        length = span(model.reversion, self.maturity)
        mean = max(self.variance, self.variance * math.exp(-model.reversion * self.maturity) + model.inflow * length)
        width = model.sigma * math.sqrt(length / 2)
        top = (math.sqrt(1.6 * mean + 1e-4) + width * math.sqrt(-0.7 * math.log(resolution.error))) ** 2
        # A boundary that starts below the strike bends sharply when the strike comes within the spot's reach.
        bends = 0 < -limit(model) < 4 * deviation(model, mean + width**2, self.maturity)
        times = round(resolution.times * (1.6 if bends else 1))
        # Where Feller's condition fails badly, it falls almost at once as the variance leaves 0.
        steep = 0 < feller_ratio(model) < 0.1
        basis = Basis(model, self.maturity, top, times, round(resolution.variances * (1.5 if steep else 1)))
        start = self.boundaries[-1].on(basis) if self.boundaries else Boundary(basis, np.zeros(basis.variances.shape))
        boundary, unsolved = collocate(start, resolution.order + 3 * steep, resolution.error, resolution.passes)
        self.boundaries.append(boundary)
        self._unsolved.append(unsolved)
        return True

    def boundary(self, variances: np.ndarray, time_left: float, level: int = -1) -> np.ndarray:
        """The logarithm of the boundary at a flat array of variances."""
        return limit(self.model) - self.boundaries[level].depths(variances, time_left)

    def premium(self, x: np.ndarray, variance: float, level: int = -1) -> np.ndarray:
        """What early exercise adds today, at rising log-spots."""
        resolution = RESOLUTIONS[level % len(self.boundaries)]
        rule = TimeRule(resolution.order, 1e-4 * self.maturity, 2)
        start = Start(np.ascontiguousarray(x), float(variance), self.maturity)
        return rule.premium(self.boundaries[level], start, resolution.error / 5).value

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
            residual = premium[0] + european(self.boundaries[level], start, error).value[0] + math.expm1(edge[0])
            self._probed[level, rung] = _Probed(premium[1:], residual)
        return self._probed[level, rung]

    def _knee(self) -> float:
        return max(knee(self.model, self.maturity) / 10, 1e-5)

    def _distances(self, variance: float) -> np.ndarray:
        # A falling forward carries the errors at the boundary farther than the deviation says.
        fall = max(self.model.dividend_yield - self.model.rate, 0) * self.maturity
        return _PROBES * (deviation(self.model, variance, self.maturity) + fall / 2)

    def _changes(self, rung: int) -> np.ndarray:
        """The error at each probe of a variance: the largest change there or farther from the boundary."""
        fine, coarse = self._probe(self.level, rung), self._probe(self.level - 1, rung)
        changes = abs(fine.premium - coarse.premium)
        changes[0] = max(changes[0], abs(fine.residual))
        if self.level == 1:
            changes *= _MOST_SAFETY
        else:
            before = abs(coarse.premium - self._probe(self.level - 2, rung).premium)
            safety = np.clip(_USUAL_GAIN * changes.max() / (before.max() + 1e-300), 1, _MOST_SAFETY)
            changes = np.maximum(safety * changes, before / _BEST_GAIN)
        return np.maximum.accumulate(changes[::-1])[::-1]

    def error(self, x: np.ndarray, variance: float) -> np.ndarray:
        """An estimate of the error in the price, from the probes at the variances on either side."""
        here = np.array([variance])
        edge, coarse = self.boundary(here, self.maturity), self.boundary(here, self.maturity, -2)
        nearer = np.maximum(np.searchsorted(self._distances(variance), x - edge, side="right") - 1, 0)
        rung = int(math.log1p(variance / self._knee()) / _PROBE_SPACING)
        quadrature = RESOLUTIONS[self.level].error
        errors = np.maximum(self._changes(rung), self._changes(rung + 1))[nearer] + quadrature + self._unsolved[-1]
        exercised = x < edge - 3 * abs(edge - coarse) - 0.05 * (limit(self.model) - edge)
        return np.nan_to_num(np.where(exercised, quadrature * np.exp(x), errors), nan=np.inf)
