"""From the result files of the finished cases to a study's figures."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.analytic import closed_form
from hpc_heston.inputs.option import unit
from hpc_heston.results.solution import Solution
from hpc_heston.results.study_file import Findings, Map
from hpc_heston.runtime.errors import HestonError
from hpc_heston.runtime.team import Team
from hpc_heston.solver.job import Job
from hpc_heston.studies.answers import add_prices
from hpc_heston.studies.case_folder import State
from hpc_heston.studies.cases import Design
from hpc_heston.studies.fields import NOISE, Comparison, Known, Strip, Surface, check_signal, sample, summarise
from hpc_heston.studies.finished import Finished, remark
from hpc_heston.studies.orders import observed_order
from hpc_heston.studies.truth import MOST_NODES, RESOLVES_ERROR, RESOLVES_ORDER, Table, truths

_NORMS = ("l2", "max")


def collect(design: Design, output: Path, states: Mapping[int, State], team: Team) -> Findings | None:
    """The findings, on rank 0. The ranks share the references and the strips of all levels. Collective."""
    with team.agree():
        ladders = [Finished(n, series, output, states) for n, series in enumerate(design.series)]
    requests = {n: request for n, ladder in enumerate(ladders) if (request := ladder.request())}
    for n, truth in truths(requests, team).items():
        ladders[n].receive(truth)
    comparisons = [_comparisons(ladder) for ladder in ladders]
    tasks = [(level, rows) for levels in comparisons for level in levels for rows in level.strips()]
    with team.agree():
        mine = [_attempt(*task) for task in tasks[team.rank :: team.size]]
    shares = team.gather(mine)
    findings = None
    with team.agree():
        if team.rank == 0:
            strips: dict[Comparison, list[Strip | str]] = {}
            for n, (level, _) in enumerate(tasks):
                strips.setdefault(level, []).append(shares[n % team.size][n // team.size])
            findings = Findings([], [], [], {})
            for ladder, levels in zip(ladders, comparisons, strict=True):
                _add_levels(ladder, levels, strips, findings)
                if ladder.done:
                    add_prices(ladder, findings)
    return findings


def _attempt(comparison: Comparison, rows: slice) -> Strip | str:
    check_signal()
    try:
        return comparison.measure(rows)
    except HestonError as error:
        return str(error)


def _comparisons(ladder: Finished) -> list[Comparison]:
    if not ladder.done or ladder.region.is_empty():
        return []
    most, found = MOST_NODES if ladder.kind == "integral-equation" else None, []
    for n, solution in enumerate(ladder.solutions):
        finer = ladder.solutions[n + 1 : n + 3] if n + 2 < len(ladder.done) else []
        found.append(Comparison(solution, ladder.region, _reference(ladder, n), finer, ladder.steps[n : n + 3], most))
    return found


def _reference(ladder: Finished, n: int) -> Surface | None:
    if ladder.kind == "closed-form":
        return partial(_exact, ladder.job)
    if ladder.kind == "integral-equation":
        return None if ladder.truth is None else partial(_tabulated, ladder.truth.levels[n])
    other = ladder.against(n)
    solution = ladder.stored if other is None else ladder.solutions[other]
    return None if solution is None else partial(_sampled, solution)


def _exact(job: Job, spots: np.ndarray, variances: np.ndarray) -> Known:
    return Known(closed_form(job.model, job.option, spots[None, :], variances[:, None]))


def _tabulated(table: Table, spots: np.ndarray, variances: np.ndarray) -> Known:
    part = table.rows(variances)
    return Known(part.prices, part.errors)


def _sampled(solution: Solution, spots: np.ndarray, variances: np.ndarray) -> Known:
    return Known(sample(solution, spots, variances))


def _add_levels(
    ladder: Finished, comparisons: Sequence[Comparison], strips: Mapping[Comparison, list[Any]], findings: Findings
) -> None:
    for row, comparison in zip(ladder.done, comparisons, strict=False):
        own = strips.get(comparison, [])
        if failures := [strip for strip in own if isinstance(strip, str)]:
            row["note"] = failures[0]
            continue
        figures, maps = summarise(own)
        row |= figures
        for norm in _NORMS:
            if row.get(f"{norm}_error", math.nan) < RESOLVES_ERROR * row.get(f"reference_{norm}_error", 0):
                row[f"{norm}_error"] = math.nan
                remark([row], f"{norm}_error of level {row['level']} is too small for the reference to resolve")
        if math.isnan(row.get("l2_error", 0)):
            maps.pop("error")
        for kind, values in maps.items():
            findings.maps[len(findings.levels) + row["level"], kind] = Map(comparison.spot, comparison.variance, values)
    _add_orders(ladder)
    findings.levels.extend(ladder.rows)


def _add_orders(ladder: Finished) -> None:
    noise = NOISE * unit(ladder.job.option)
    for n, (coarse, fine) in enumerate(itertools.pairwise(ladder.done)):
        against = [0.0 if other is None else ladder.steps[other] for other in map(ladder.against, (n, n + 1))]
        for norm in _NORMS:
            errors = [row.get(f"{norm}_error", math.nan) for row in (coarse, fine)]
            least = [max(noise, RESOLVES_ORDER * row.get(f"reference_{norm}_error", 0)) for row in (coarse, fine)]
            if not np.greater(errors, least).all():
                continue
            order = float(observed_order(errors[0], errors[1], ladder.steps[n : n + 2], against))
            # Differences from a level fall even at the order 0, and the more so across a gap in the ladder.
            if order < 0 and errors[1] < errors[0]:
                remark([fine], f"{norm}_error falls too slowly at level {fine['level']} to show any order")
            else:
                fine[f"{norm}_order"] = order
