"""From the result files of the finished cases to a study's figures."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.analytic import closed_form
from hpc_heston.inputs.option import unit
from hpc_heston.results.reader import load
from hpc_heston.results.solution import Solution
from hpc_heston.results.study_file import Findings, Map, Row
from hpc_heston.runtime.errors import HestonError, Stopped
from hpc_heston.runtime.signals import heard
from hpc_heston.runtime.team import Team
from hpc_heston.solver.job import Job
from hpc_heston.studies.case_folder import State
from hpc_heston.studies.cases import Case, Design, Series
from hpc_heston.studies.fields import NOISE, Comparison, Strip, Surface, sample, summarise
from hpc_heston.studies.orders import observed_order, richardson
from hpc_heston.studies.references import centre, common_mesh, reference_kind, region, stored
from hpc_heston.studies.settings import COUNTS

_STEPS = ("spot_step", "variance_step", "time_step")


def collect(design: Design, output: Path, states: Mapping[int, State], team: Team) -> Findings | None:
    """The findings, on rank 0. The ranks share the strips of all levels. Collective."""
    with team.agree():
        ladders = [_Ladder(n, series, output, states) for n, series in enumerate(design.series)]
    tasks = [(level, rows) for ladder in ladders for level in ladder.comparisons for rows in level.strips()]
    with team.agree():
        mine = [_attempt(*task) for task in tasks[team.rank :: team.size]]
    shares = [mine] if team.size == 1 else team.comm.gather(mine)
    findings = None
    with team.agree():
        if team.rank == 0:
            strips: dict[Comparison, list[Strip | str]] = {}
            for n, (level, _) in enumerate(tasks):
                strips.setdefault(level, []).append(shares[n % team.size][n // team.size])
            findings = Findings([], [], {})
            for ladder in ladders:
                ladder.report(strips, findings)
    return findings


def _attempt(comparison: Comparison, rows: slice) -> Strip | str:
    if heard():
        raise Stopped("on a signal, while comparing the cases, which are kept; run the same command again")
    try:
        return comparison.measure(rows)
    except HestonError as error:
        return str(error)


def _exact(job: Job, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return closed_form(job.model, job.option, spots[None, :], variances[:, None])


class _Ladder:
    """One series. A level that is not finished is passed over, so "finer" means the next one that is."""

    def __init__(self, number: int, series: Series, output: Path, states: Mapping[int, State]) -> None:
        self.series, self.job, self.kind = series, series.levels[0].job, reference_kind(series)
        self.heading: Row = {"series": number, "label": series.label, "values": series.values}
        self.rows: list[Row] = [
            self.heading | _described(case, output, states[case.index]) | {"level": n, "reference": self.kind}
            for n, case in enumerate(series.levels)
        ]
        self.done = [row for row in self.rows if row["status"] == "ok"]
        self.solutions = [load(output.parent / row["file"]) for row in self.done]
        self.comparisons: list[Comparison] = []
        if not self.done:
            return
        for row, solution in zip(self.done, self.solutions, strict=True):
            row |= _measured(solution)
        self.steps = _steps(self.done)
        self.truth = self._truth(output, states)
        self.mesh = common_mesh([*self.solutions, *filter(None, [self.truth])])
        where = region(series, self.mesh)
        for n, (row, solution) in enumerate(zip(self.done, self.solutions, strict=True)):
            row |= where._asdict() | {"step": self.steps[n]}
            if where.is_empty():
                row["note"] = "the meshes share no part of the region; move study.spot_range or variance_range"
                continue
            finer = self.solutions[n + 1 : n + 3] if n + 2 < len(self.done) else []
            self.comparisons.append(Comparison(solution, where, self._reference(n), finer, self.steps[n : n + 3]))

    def _truth(self, output: Path, states: Mapping[int, State]) -> Solution | None:
        reference = self.series.reference
        if isinstance(reference, Case):
            if states[reference.index].status == "ok":
                return load(reference.file(output))
            for row in self.done:
                row["note"] = f"the reference has no result: {states[reference.index].note}"
        return stored(reference) if isinstance(reference, Path) else None

    def _against(self, n: int) -> int | None:
        """The level with which level `n` is compared, if it is one."""
        last = len(self.done) - 1
        return {"finer": n + 1, "finest": last}.get(self.kind) if n < last else None

    def _reference(self, n: int) -> Surface | None:
        if self.kind == "closed-form":
            return partial(_exact, self.job)
        other = self._against(n)
        solution = self.truth if other is None else self.solutions[other]
        return None if solution is None else partial(sample, solution)

    def report(self, strips: Mapping[Comparison, list[Any]], findings: Findings) -> None:
        for row, comparison in zip(self.done, self.comparisons, strict=False):
            own = strips.get(comparison, [])
            if failures := [strip for strip in own if isinstance(strip, str)]:
                row["note"] = failures[0]
                continue
            figures, maps = summarise(own)
            row |= figures
            for kind, values in maps.items():
                place = len(findings.levels) + row["level"]
                findings.maps[place, kind] = Map(comparison.spot, comparison.variance, values)
        for n, pair in enumerate(itertools.pairwise(self.done)):
            against = [0.0 if other is None else self.steps[other] for other in map(self._against, (n, n + 1))]
            for norm in ("l2", "max"):
                errors = [row.get(f"{norm}_error", math.nan) for row in pair]
                if all(error > NOISE * unit(self.job.option) for error in errors):
                    pair[1][f"{norm}_order"] = float(
                        observed_order(errors[0], errors[1], self.steps[n : n + 2], against)
                    )
        findings.levels.extend(self.rows)
        findings.prices.extend(self._prices() if self.done else ())

    def _prices(self) -> Iterator[Row]:
        output, (spot, level) = self.job.output, centre(self.job)
        spots = output.spots or [np.clip(spot, *self.mesh[:2])]
        variances = output.variances or [np.clip(level, *self.mesh[2:])]
        noise, expected = NOISE * unit(self.job.option), self._expected()
        for v0, spot in itertools.product(variances, spots):
            prices = [_price(solution, spot, v0) for solution in self.solutions]
            truth = math.nan if self.truth is None else _price(self.truth, spot, v0)
            if self.kind == "closed-form":
                with suppress(HestonError):
                    truth = closed_form(self.job.model, self.job.option, spot, v0)
            for n, row in enumerate(self.done):
                reference = truth if (other := self._against(n)) is None else prices[other]
                around = self.done[n - 2].get("rate_median", math.nan) if n >= 2 else math.nan
                order, limit = richardson(prices[: n + 1], self.steps, expected, around, noise)
                yield self.heading | {
                    "level": row["level"],
                    "spot": spot,
                    "v0": v0,
                    "price": prices[n],
                    "reference": reference,
                    "error": prices[n] - reference,
                    "order": order,
                    "extrapolated": limit,
                }

    def _expected(self) -> list[float]:
        """The method's orders in space and in time, as powers of the ladder's step, where the ladder refines them."""
        space, time = self.job.method.orders()
        gains = [math.log(self.done[0][name] / self.done[-1][name]) for name in (*_STEPS, "step")]
        if gains[3] <= 0:
            return []
        return sorted({order * gain / gains[3] for order, gain in zip((space, space, time), gains, strict=False)} - {0})


def _price(solution: Solution, spot: float, v0: float) -> float:
    try:
        return solution.at(spot, v0).price
    except HestonError:
        return math.nan


def _described(case: Case, output: Path, state: State) -> Row:
    asked = {name: getattr(case.job.grid, name) or 0 for name in COUNTS}
    file = str(case.file(output).relative_to(output.parent))
    return asked | state._asdict() | {"case": case.index, "method": case.job.method.name, "file": file}


def _measured(solution: Solution) -> Row:
    """The counts and the mean steps that were used, which need not be those that were asked for."""
    info, spot, variance = solution.info, solution.spot, solution.variance
    counts = spot.size, variance.size, info["job"]["grid"]["time_steps"]
    spans = math.log(spot[-1] / spot[0]), variance[-1] - variance[0], solution.option.maturity
    steps = np.divide(spans, np.subtract(counts, (1, 1, 0))).tolist()
    cost = {"ranks": info["ranks"], "seconds": info["timings"]["stepping"]}
    return dict(zip((*COUNTS, *_STEPS), (*counts, *steps), strict=True)) | cost


def _steps(rows: list[Row]) -> list[float]:
    """What orders are measured against: the step in space if that is refined, and otherwise the step in time.

    If the two axes are refined in different ratios, it shrinks by their geometric mean.
    """
    steps = np.array([[row[name] for name in _STEPS] for row in rows])
    refined = [axis for axis, name in enumerate(COUNTS) if rows[-1][name] != rows[0][name]]
    axes = [axis for axis in refined if axis < 2] or refined or [0]
    return (steps[0, axes[0]] * np.prod(steps[:, axes] / steps[0, axes], axis=1) ** (1 / len(axes))).tolist()
