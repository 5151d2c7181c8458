"""The finished levels of one series, with their steps, their region and what they are compared with."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpc_heston._version import __version__
from hpc_heston.post.summary import headline
from hpc_heston.results.reader import load
from hpc_heston.results.solution import Solution
from hpc_heston.results.study_file import Row
from hpc_heston.studies.case_folder import State
from hpc_heston.studies.cases import Case, Series
from hpc_heston.studies.references import centre, common_mesh, fallback, reference_kind, region, stored, uncovered
from hpc_heston.studies.settings import COUNTS
from hpc_heston.studies.truth import Request, Truth

_STEPS = ("spot_step", "variance_step", "time_step")


class Finished:
    """A level that is not finished is passed over, so "finer" means the next one that is.

    `rows` has every level and `done` those that are finished, which `jobs`, `solutions` and `steps` follow.
    """

    def __init__(self, number: int, series: Series, output: Path, states: Mapping[int, State]) -> None:
        self.series, self.job, self.kind = series, series.levels[0].job, reference_kind(series)
        self.heading: Row = {"series": number, "label": series.label, "values": series.values}
        self.rows: list[Row] = [
            self.heading | _described(case, output, states[case.index]) | {"level": n, "reference": self.kind}
            for n, case in enumerate(series.levels)
        ]
        self.done = [row for row in self.rows if row["status"] == "ok"]
        self.jobs = [series.levels[row["level"]].job for row in self.done]
        self.solutions = [load(output.parent / row["file"]) for row in self.done]
        self.truth: Truth | None = None
        if not self.done:
            return
        for row, solution in zip(self.done, self.solutions, strict=True):
            row |= _measured(solution)
        self.steps = _steps(self.done)
        self.stored = self._stored(output, states)
        self.mesh = mesh = common_mesh([*self.solutions, *filter(None, [self.stored])])
        self.region = region(series, mesh)
        spot, level = centre(self.job)
        self.spots = np.array(self.job.output.spots or [np.clip(spot, mesh.spot_low, mesh.spot_high)])
        self.variances = np.array(self.job.output.variances or [np.clip(level, mesh.variance_low, mesh.variance_high)])
        for row, step in zip(self.done, self.steps, strict=True):
            row |= self.region._asdict() | {"step": step}
            if self.region.is_empty():
                row["note"] = "the meshes share no part of the region; move study.spot_range or variance_range"
        if self.versions() != [__version__]:
            remark(self.done, f"solved by hpc_heston {' and '.join(self.versions())}; delete the cases to solve anew")
        if self.kind == "finest" and self.done[-1] is not self.rows[-1]:
            remark(self.done, f"the finest level has no result, so level {self.done[-1]['level']} stands in for it")
        if series.reference == "auto" and self.kind in ("finer", "none") and self.job.option.exercise == "american":
            self._fall_back(uncovered(self.job))

    def _stored(self, output: Path, states: Mapping[int, State]) -> Solution | None:
        reference = self.series.reference
        if isinstance(reference, Case):
            if states[reference.index].status == "ok":
                return load(reference.file(output))
            for row in self.done:
                row["note"] = f"the reference has no result: {states[reference.index].note}"
        return stored(reference) if isinstance(reference, Path) else None

    def versions(self) -> list[str]:
        return sorted({row["version"] for row in self.done})

    def request(self) -> Request | None:
        """What it needs of the integral equation."""
        if self.kind != "integral-equation" or not self.done or self.region.is_empty():
            return None
        return Request(self.job, self.solutions, self.region, self.spots, self.variances)

    def receive(self, truth: Truth | str) -> None:
        """Take the answer to `request`, or the reason why there is none."""
        automatic = self.series.reference == "auto"
        if isinstance(truth, Truth):
            self.truth = truth
            if automatic and not truth.resolves and len(self.done) > 1:
                self._fall_back("the integral equation is not accurate enough to show these errors")
        elif automatic:
            self._fall_back(f"the integral equation failed ({truth})")
        else:
            for row in self.done:
                row["note"] = f"the integral equation failed: {truth}"

    def _fall_back(self, reason: str) -> None:
        self.kind = fallback(self.series)
        for row in self.rows:
            row["reference"] = self.kind
        outcome = "each level is compared with the next" if self.kind == "finer" else "no error is measured"
        remark(self.done, f"{reason}, so {outcome}")

    def against(self, n: int) -> int | None:
        """The level with which level `n` is compared, if it is one."""
        last = len(self.done) - 1
        return {"finer": n + 1, "finest": last}.get(self.kind) if n < last else None

    def expected_orders(self) -> list[float]:
        """The method's orders in space and in time, as powers of the ladder's step, where the ladder refines them."""
        space, time = self.job.method.orders()
        gains = {name: math.log(self.done[0][name] / self.done[-1][name]) for name in (*_STEPS, "step")}
        if gains["step"] <= 0:
            return []
        orders = {"spot_step": space, "variance_step": space, "time_step": time}
        refined = [
            name for name, count in zip(_STEPS, COUNTS, strict=True) if self.done[-1][count] > self.done[0][count]
        ]
        return sorted({orders[name] * gains[name] / gains["step"] for name in refined if gains[name] > 0})


def remark(rows: list[Row], text: str) -> None:
    """Add something that the reader should know, but that is no failure. Each has a line of its own."""
    for row in rows:
        row["remark"] = f"{row.get('remark', '')}\n{text}".strip()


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
    about = {"ranks": info["ranks"], "seconds": info["timings"]["stepping"]}
    about |= {"version": info["versions"]["hpc_heston"], "option": headline(solution)}
    return dict(zip((*COUNTS, *_STEPS), (*counts, *steps), strict=True)) | about


def _steps(rows: list[Row]) -> list[float]:
    """What orders are measured against: the step in space if that is refined, and otherwise the step in time.

    If the two axes are refined in different ratios, it shrinks by their geometric mean.
    """
    steps = np.array([[row[name] for name in _STEPS] for row in rows])
    refined = [axis for axis, name in enumerate(COUNTS) if rows[-1][name] != rows[0][name]]
    axes = [axis for axis in refined if COUNTS[axis] != "time_steps"] or refined or [0]
    return (steps[0, axes[0]] * np.prod(steps[:, axes] / steps[0, axes], axis=1) ** (1 / len(axes))).tolist()
