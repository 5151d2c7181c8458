"""The American reference price for a study: solved once for each problem, on one rank, and shared as small tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.reference import Reference
from hpc_heston.inputs.option import unit
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import HestonError, HestonWarning
from hpc_heston.runtime.team import Team
from hpc_heston.solver.job import Job
from hpc_heston.studies.cases import Series
from hpc_heston.studies.fields import Region, Shape, check_signal, nodes, sample
from hpc_heston.studies.keys import to_json

# The reference costs 0.2 ms a point and 10 ms a variance, so a level is compared at no more nodes than this.
MOST_NODES = Shape(spots=129, variances=17)
_FEW_NODES = Shape(spots=33, variances=3)
_PROBLEM_SECONDS, _LEVEL_SECONDS = 60.0, 2.0  # for the boundary of a hard model, and for a level's nodes
_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# How many times the reference's own error a level's must be: for the reference to be refined no further, for an
# order to be given, and for the error to be given.
_AMPLE, RESOLVES_ORDER, RESOLVES_ERROR = 20, 10, 4


class Request(NamedTuple):
    """What a series wants to be compared with: its finished levels in `region`, and the prices at these points."""

    job: Job
    levels: Sequence[Solution]
    region: Region
    spots: np.ndarray
    variances: np.ndarray


class Table(NamedTuple):
    """Reference prices and their errors, as [variance, spot]."""

    variances: np.ndarray
    prices: np.ndarray
    errors: np.ndarray

    def rows(self, variances: np.ndarray) -> Table:
        return Table(*(part[np.searchsorted(self.variances, variances)] for part in self))


class Truth(NamedTuple):
    """The reference at the points and at each level's nodes, and whether it `resolves` the errors of the levels."""

    points: Table
    levels: list[Table]
    resolves: bool


def truths(requests: Mapping[int, Request], team: Team) -> dict[int, Truth | str]:
    """For each request its truth, or why there is none. The ranks share the problems. Collective."""
    problems: dict[str, dict[int, Request]] = {}
    for number, request in requests.items():
        problems.setdefault(_problem_key(request.job), {})[number] = request
    mine: dict[int, Truth | str] = {}
    with team.agree(), warnings.catch_warnings():
        warnings.simplefilter("ignore", HestonWarning)  # a tolerance that is not met shows in the errors
        for shared in list(problems.values())[team.rank :: team.size]:
            try:
                mine |= zip(shared, _Problem(list(shared.values())).truths(), strict=True)
            except HestonError as error:
                check_signal()
                mine |= dict.fromkeys(shared, str(error))
    return {number: truth for share in team.allgather(mine) for number, truth in share.items()}


def truth_seconds(series: Sequence[Series]) -> float:
    """Roughly the most that `truths` takes for these series, on one core."""
    problems = {_problem_key(one.levels[0].job) for one in series}
    return _PROBLEM_SECONDS * len(problems) + _LEVEL_SECONDS * sum(len(one.levels) for one in series)


def _problem_key(job: Job) -> str:
    tables = job.tables()
    return to_json([tables["model"], tables["option"]], sort_keys=True)


class _Problem:
    """One model and option, with all the series that solve it."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self._requests, job = requests, requests[0].job
        self._reference, self._strike = Reference(job.model, job.option), unit(job.option)
        self._tol = _TOLERANCES[0]
        self._tables: dict[tuple[float, bytes, bytes], Table] = {}
        # A larger variance later would make it solve anew.
        top = max(max(request.region.variance_high, request.variances.max()) for request in requests)
        self._reference.quote(self._strike, top, tol=1.0)

    def truths(self) -> Iterator[Truth]:
        for request in self._requests:
            self._tighten(request)
        for request in self._requests:
            # Comparing with the next level gives an error for all levels but the last, so that is the one to beat.
            last_but_one = request.levels[max(len(request.levels) - 2, 0)]
            resolves = self._margin(request, last_but_one) >= RESOLVES_ERROR
            levels = [self._table(*nodes(level, request.region, MOST_NODES)) for level in request.levels]
            yield Truth(self._table(request.spots, request.variances), levels, resolves)

    def _tighten(self, request: Request) -> None:
        """Refine the reference as far as the finest level needs, since each digit costs several times the last."""
        for tol in _TOLERANCES[_TOLERANCES.index(self._tol) :]:
            self._tol, finest = tol, request.levels[-1]
            if self._margin(request, finest) >= _AMPLE:
                return
            if self._table(*nodes(finest, request.region, _FEW_NODES)).errors.max() > tol * self._strike:
                return

    def _margin(self, request: Request, level: Solution) -> float:
        """How many times the reference's own error the level's is."""
        where = nodes(level, request.region, _FEW_NODES)
        table = self._table(*where)
        return float(np.linalg.norm(sample(level, *where) - table.prices) / np.linalg.norm(table.errors))

    def _table(self, spots: np.ndarray, variances: np.ndarray) -> Table:
        key = self._tol, spots.tobytes(), variances.tobytes()
        if key not in self._tables:
            check_signal()
            quote = self._reference.quote(spots[None, :], variances[:, None], tol=self._tol)
            self._tables[key] = Table(variances, quote.price, np.asarray(quote.error))
        return self._tables[key]
