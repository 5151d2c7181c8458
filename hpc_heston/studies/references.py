"""What a series is compared with, and where."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_heston.analytic import closed_form
from hpc_heston.analytic.reference import Reference
from hpc_heston.equation.registry import typical
from hpc_heston.results.reader import load
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.solver.job import Job
from hpc_heston.studies.cases import Case, Series
from hpc_heston.studies.fields import Region
from hpc_heston.studies.keys import to_json


def reference_kind(series: Series) -> str:
    """A keyword other than "auto", or "file" or "case". Refuses a reference that cannot serve."""
    reference = series.reference
    if isinstance(reference, Path):
        _check_same_problem(series, stored(reference).info["job"], str(reference))
        return "file"
    if isinstance(reference, Case):
        _check_same_problem(series, reference.job.tables(), "the reference")
        return "case"
    if reference in ("finer", "finest") and len(series.levels) == 1:
        raise InputError("study.reference", f"'{reference}' needs at least two levels; raise study.levels")
    job = series.levels[0].job
    if reference == "integral-equation" and (reason := uncovered(job)):
        raise InputError("study.reference", f"{reason}; use 'auto', 'finer', 'finest' or a result file")
    if reference not in ("auto", "closed-form"):
        return reference
    try:
        closed_form(job.model, job.option, *centre(job))
    except (InputError, SolveError) as error:
        if reference == "auto":
            return fallback(series) if uncovered(job) else "integral-equation"
        reason = getattr(error, "problem", str(error)).partition(";")[0]
        raise InputError("study.reference", f"{reason}; use 'auto', 'finer', 'finest' or a result file") from None
    return "closed-form"


def fallback(series: Series) -> str:
    """What "auto" means where there is no truth."""
    return "finer" if len(series.levels) > 1 else "none"


def uncovered(job: Job) -> str:
    """Why the integral equation does not describe the job's option, if it does not."""
    if job.option.exercise == "european":
        return "the integral equation is for American options"
    try:
        Reference(job.model, job.option)
    except InputError as error:
        return f"{error.field}: {error.problem.partition(';')[0]}"
    return ""


def check_region(series: Series) -> None:
    """Refuse a range that misses the mesh of the coarsest level."""
    job = series.levels[0].job
    try:
        plan = job.method.plan(job)
    except InputError:  # that is the failure of one case, not of the study
        return
    for name, nodes in (("spot_range", plan.spots()), ("variance_range", plan.v)):
        wanted = getattr(series.settings, name)
        if wanted and (wanted[1] <= nodes[0] or wanted[0] >= nodes[-1]):
            raise InputError(
                f"study.{name}",
                f"lies outside the mesh, {nodes[0]:.6g} to {nodes[-1]:.6g}; move it, or list its ends in [output]",
            )


def stored(path: Path) -> Solution:
    try:
        return load(path)
    except InputError as error:
        raise InputError("study.reference", error.problem) from None


def _check_same_problem(series: Series, theirs: dict, name: str) -> None:
    ours, theirs = (json.loads(to_json(tables)) for tables in (series.levels[0].job.tables(), theirs))
    for section in ("model", "option"):
        for key in sorted(ours[section].keys() | theirs[section].keys()):
            mine, other = ours[section].get(key), theirs[section].get(key)
            if isinstance(mine, dict) and isinstance(other, dict):  # only a result has samples of a payoff function
                other = {part: other.get(part) for part in mine}
            if mine != other:
                where = f" than {series.label}" if series.label else ""
                raise InputError(
                    "study.reference", f"{name} has another {section}.{key}{where}; give one for the same problem"
                )


def centre(job: Job) -> tuple[float, float]:
    """The spot and the variance that stand in for those that [output] does not name."""
    option, now = job.option, typical(job.model, job.option.maturity)
    walls = [wall for wall in (option.barrier_low, option.barrier_high) if wall]
    level = now.long_run() or 0.04
    return option.strike or math.prod(walls) ** (1 / len(walls)), level


def common_mesh(solutions: Sequence[Solution]) -> Region:
    """What all the meshes cover."""
    return Region(
        spot_low=max(one.spot[0] for one in solutions),
        spot_high=min(one.spot[-1] for one in solutions),
        variance_low=max(one.variance[0] for one in solutions),
        variance_high=min(one.variance[-1] for one in solutions),
    )


def region(series: Series, mesh: Region) -> Region:
    """The region of interest, cut to `mesh`. Without a range in [study], it spans the points of [output].

    About a single point it reaches one standard deviation of the log-spot, and a factor of two in the variance.
    """
    job = series.levels[0].job
    spot, level = centre(job)
    spots, variances = job.output.spots or (spot,), job.output.variances or (level,)
    across, along = (min(spots), max(spots)), (min(variances), max(variances))
    if across[0] == across[1]:
        deviation = math.exp(math.sqrt(max(level, along[1]) * job.option.maturity))
        across = across[0] / deviation, across[0] * deviation
    if along[0] == along[1]:
        along = along[0] / 2, 2 * along[0] or level
    wanted = np.array([series.settings.spot_range or across, series.settings.variance_range or along])
    covered = np.reshape(mesh, (2, 2))
    return Region(*np.clip(wanted, covered[:, :1], covered[:, 1:]).ravel().tolist())
