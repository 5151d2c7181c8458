"""Solves at the resolutions that the error control asks for, read off at a fixed set of probes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable
from contextlib import closing
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from hpc_heston.discrete.domain import Domain, needs_grading
from hpc_heston.discrete.mesh import Axis
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import Schedule, dates, make_schedule
from hpc_heston.equation.problem import Problem, payoff
from hpc_heston.inputs.option import has_barrier
from hpc_heston.inputs.quote import DELTA, PRICE, QUANTITIES
from hpc_heston.methods.adi.method import Adi
from hpc_heston.results.free_boundary import read_beside_boundary
from hpc_heston.results.probe import Field, Probes
from hpc_heston.results.rights import contact_level
from hpc_heston.runtime import memory
from hpc_heston.runtime.errors import SolveError
from hpc_heston.runtime.partition import fitting_grids
from hpc_heston.runtime.team import ALONE, Team
from hpc_heston.solver.timeloop import March, partitioned

# With fewer points than this on each rank, messages cost more than they save, and ranks take whole solves instead.
_WORTH_SPLITTING = 4000
# Offsets of the probes about a point, in x and in v; the point itself comes first.
_ACROSS, _ALONG = np.array([[0, -1, 1, -0.5, 0.5], [0, 1, -1, -1, 1]])[..., None]


class Request(NamedTuple):
    """One solve, in `split` times the steps of a schedule of about `steps`."""

    x: Axis
    columns: int
    v: Axis
    rows: int
    steps: int
    split: int


def probes_about(leg: Problem, domain: Domain, spots: np.ndarray, variances: np.ndarray) -> Probes:
    """The points, then their neighbours: near enough to share their errors' size, but not their zeros."""
    step = 0.64 if leg.constrained else 1.0  # the error changes quickly towards an exercise boundary
    origin = leg.anchor * math.exp(-leg.shift(leg.option.maturity))
    around = spots * np.exp(0.3 * step * domain.width * _ACROSS)
    around = np.minimum(np.maximum(around, origin * math.exp(domain.x.low)), origin * math.exp(domain.x.high))
    v = np.maximum(variances + 0.1 * step * (variances + domain.variance) * _ALONG, 0.0)
    return Probes(leg.model, leg.option, around.ravel(), v.ravel(), 6 if leg.constrained else 8)


@cache
def _method(order: Literal[2, 4, 6], implicitness: float) -> Adi:
    return Adi(order=order).model_copy(update={"implicitness": implicitness})


class Sampler:
    """A sample is the table [quantity, probe] of one solve, in currency."""

    def __init__(self, legs: tuple[Problem, ...], variance: float, probes: Probes, team: Team) -> None:
        self._legs, self._variance, self._probes, self._team = legs, variance, probes, team
        leg = legs[0]
        self._dates = dates(leg.model, leg.option)
        # Sixth order is lost at an exercise boundary. Less implicitness is more accurate, but drift needs more of it.
        driftless = leg.moving and leg.equation.jumps is None
        self._method = _method(
            4 if leg.constrained else 6,
            0.64 if leg.constrained and not has_barrier(leg.option) else 0.6 if driftless else 0.79,
        )
        mild = leg.typical.reversion * leg.option.maturity <= 4
        self._first_method = _method(6, 0.42) if mild and driftless and not leg.constrained else self._method
        self._origin = leg.anchor * math.exp(-leg.shift(leg.option.maturity))
        self.count = probes.spots.size // len(_ACROSS)  # of the points
        self._shared: dict[Hashable, Any] = {}
        self._meshes: dict[tuple[Axis, int], np.ndarray] = {}
        self._schedules: dict[tuple[int, int], Schedule] = {}
        self.may_miss = leg.constrained and callable(leg.option.payoff)
        self.unit, self.constrained = leg.unit, leg.constrained
        self.gaps = len(self._dates) - 1
        self.work = 0.0  # points times steps, so far

    def for_legs(self, legs: tuple[Problem, ...], probes: Probes) -> Sampler:
        """A sampler for a slightly different problem, with this one's frame and method, for the same requests."""
        legs = tuple(dataclasses.replace(leg, moving=self._legs[0].moving) for leg in legs)
        twin = Sampler(legs, self._variance, probes, self._team)
        twin._meshes = self._meshes
        if legs[0].constrained == self._legs[0].constrained:
            twin._method = self._method
        twin._first_method = twin._method
        return twin

    def retreat(self) -> None:
        """Go down one order, after a pass that went wrong: high orders can be unstable on much stretched meshes."""
        self._method = _method(4 if self._method.order == 6 else 2, 0.79)

    def unseen(self, request: Request) -> float:
        """What exercise at a peak of a payoff function, between two nodes, may be worth. No refinement shows it."""
        spots = self._legs[0].spots(self._nodes(request.x, request.columns), 0.0)
        cells = np.diff(spots)
        bends = -np.diff(np.diff(payoff(self._legs[0].option, spots)) / cells)
        return max(float((bends * cells[1:]).max()) / 4, 0.0)

    def cost(self, requests: list[Request]) -> float:
        return sum(map(self._cost, requests))

    def _cost(self, request: Request) -> float:
        return request.columns * request.rows * max(request.steps, self.gaps) * request.split * len(self._legs)

    def sample(self, requests: list[Request]) -> np.ndarray:
        """[request, quantity, probe]. Collective."""
        samples = self._solve_all(requests)
        if self._legs[0].constrained:  # the Greeks of an exercised neighbour say nothing about those of the point
            option, neighbours = self._legs[0].option, samples[:, :, self.count :]
            levels = contact_level(option, payoff(option, self._probes.spots[self.count :]))
            neighbours[:, DELTA:, (neighbours[:, PRICE] <= levels).any(axis=0)] = 0.0
        return samples

    def _solve_all(self, requests: list[Request]) -> np.ndarray:
        # The bolder method is unstable for long steps on fine meshes, so it is tried only on the first, coarse ones.
        team, method = self._team, self._method if self.work else self._first_method
        self.work += self.cost(requests)
        largest = max(request.columns * request.rows for request in requests)
        memory.require(team, largest * len(self._legs) * self._method.bytes_per_point() / team.size, "this tolerance")
        if team.size == 1:
            return np.array([self._solve(method, request, team) for request in requests])
        large = [request for request in requests if self._splits(request)]
        found = {request: self._solve(method, request, team) for request in large}
        loads, mine = [0.0] * team.size, {}
        with team.agree():
            for request in sorted((one for one in requests if one not in large), key=self._cost, reverse=True):
                rank = loads.index(min(loads))
                loads[rank] += self._cost(request)
                if rank == team.rank:
                    mine[request] = self._solve(method, request, ALONE)
        for theirs in team.allgather(mine):
            found |= theirs
        return np.array([found[request] for request in requests])

    def _splits(self, request: Request) -> bool:
        size = self._team.size
        fits = bool(fitting_grids((request.rows, request.columns), size))
        return fits and request.columns * request.rows >= _WORTH_SPLITTING * size

    def _nodes(self, axis: Axis, count: int) -> np.ndarray:
        if (nodes := self._meshes.get((axis, count))) is None:
            nodes = self._meshes[axis, count] = axis.nodes(count)
        return nodes

    def _solve(self, method: Adi, request: Request, team: Team) -> np.ndarray:
        leg = self._legs[0]
        x, v = self._nodes(request.x, request.columns), self._nodes(request.v, request.rows)
        if (steps := (request.steps, request.split)) not in self._schedules:
            spacing = method.grading(leg) if needs_grading(leg) else "eased"
            self._schedules[steps] = make_schedule(self._dates, request.steps, spacing, request.split)
        plan = Plan(self._legs, x, v, self._schedules[steps], self._variance, shared=self._shared)
        with partitioned(method, plan, team) as partition, closing(March(method, plan, partition)) as march:
            try:
                march.run()
            except SolveError:
                return np.full((QUANTITIES, self._probes.spots.size), np.nan)
            piece = partition.rows.start, partition.columns.start, march.prices()
            return read_beside_boundary(
                self._probes, Field(x, self._origin, v, lambda rows, columns: [piece], team), True
            )
