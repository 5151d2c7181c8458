"""Fit the constants that shape the meshes, by minimising the error over random models.

    .venv/bin/python scripts/fit_meshes.py [american] [european]

Each axis is fitted by itself: its error is the difference from a solve that is much finer along it, at the largest over
the probes of `price`. The search starts from the constants in the source, and prints those to put there.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

import hpc_heston as hh
from hpc_heston.discrete import domain, exercise_mesh
from hpc_heston.equation.tails import mean_variance
from hpc_heston.inputs.quote import PRICE
from hpc_heston.pricing.sampler import Request, Sampler, Target
from hpc_heston.runtime.team import ALONE

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import draws  # noqa: E402

TRUNCATION, STEPS, EVALUATIONS = 1e-7, 16, 120
Point = tuple[hh.Heston, hh.Option, float, float]


class Fit(NamedTuple):
    module: Any  # whose SHAPE is fitted
    axis: str
    names: str
    counts: tuple[int, ...]  # of nodes along the axis; the last is the fine one
    across: int  # nodes along the other


FITS = {
    "american": [
        Fit(
            exercise_mesh,
            "x",
            "strike_width band_centre band_width band_shift band_weight spot_width spot_weight",
            (56, 128, 448),
            40,
        ),
        Fit(
            exercise_mesh,
            "v",
            "variance_width zero_width zero_weight usual_width usual_weight start_width start_weight",
            (24, 56, 200),
            128,
        ),
    ],
    "european": [
        Fit(domain, "x", "strike_centre strike_width", (28, 40, 160), 32),
        Fit(domain, "v", "variance_width calming", (16, 24, 96), 64),
    ],
}


def american_points() -> Iterator[Point]:
    """For each model a spot about the boundary, one on the way there, and one about the strike."""
    random = np.random.default_rng(1)
    for model, option, v0 in draws.americans(16, seed=1):
        leg, inward = domain.choose_legs(model, option, [v0])[0], -1 if option.type == "put" else 1
        onset, depth = exercise_mesh.onset_and_depth(leg, mean_variance(leg.typical, v0, option.maturity))
        for low, high in ((0.6, 1.0), (0.25, 0.6), (-0.5, 0.2)):
            yield model, option, option.strike * math.exp(inward * random.uniform(low, high) * (onset + depth)), v0


class Case:
    def __init__(self, point: Point, fit: Fit) -> None:
        model, self.option, self.spot, self.v0 = point
        self.fit, self.legs = fit, domain.choose_legs(model, self.option, [self.v0])
        self.first = self.domain()
        self.target = Target(self.legs[0], self.first, np.array([self.spot]), np.array([self.v0]))
        self.truth = self.prices(fit.counts[-1])

    def domain(self) -> domain.Domain:
        return domain.choose_domain(self.legs[0], [self.spot], [self.v0], TRUNCATION)

    def prices(self, count: int) -> np.ndarray:
        if self.fit.axis == "x":
            request = Request(self.domain().x, count, self.first.v, self.fit.across, STEPS, 1)
        else:
            request = Request(self.first.x, self.fit.across, self.domain().v, count, STEPS, 1)
        return Sampler(self.legs, [self.target], ALONE).sample([request])[0, PRICE] / self.option.strike

    def errors(self) -> list[float]:
        return [np.abs(self.prices(count) - self.truth).max() for count in self.fit.counts[:-1]]


def improve(fit: Fit, points: list[Point]) -> None:
    cases, names, start = [Case(point, fit) for point in points], fit.names.split(), fit.module.SHAPE

    def cost(logs: np.ndarray) -> float:
        """The nodes that a tolerance needs grow like a root of the error."""
        fit.module.SHAPE = start._replace(
            **{name: getattr(start, name) * math.exp(log) for name, log in zip(names, logs, strict=True)}
        )
        return float(np.mean(np.fmin([case.errors() for case in cases], 1.0) ** 0.4))

    before, simplex = cost(np.zeros(len(names))), np.vstack([np.zeros(len(names)), -0.6 * np.eye(len(names))])
    best = minimize(
        cost,
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": EVALUATIONS, "xatol": 0.05},
    )
    print(f"{fit.axis}: the typical error goes from {before**2.5:.2e} to {cost(best.x) ** 2.5:.2e}")
    print(", ".join(f"{name}={getattr(fit.module.SHAPE, name):.2g}" for name in names), flush=True)


if __name__ == "__main__":
    for kind in sys.argv[1:] or FITS:
        chosen = list(american_points() if kind == "american" else draws.europeans(100, seed=1))
        for one in FITS[kind]:
            improve(one, chosen)
