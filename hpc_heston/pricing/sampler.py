"""Solves at the resolutions that the error control asks for, read off at a fixed set of probes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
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
from hpc_heston.runtime.partition import Partition, fitting_grids
from hpc_heston.runtime.team import Team
from hpc_heston.solver.timeloop import March, partitioned

# With fewer points than this on each rank, messages cost more than they save, and ranks take whole solves instead.
_WORTH_SPLITTING = 4000
# With fewer steps between two dates, their error does not yet follow its order. Among many dates no one gap matters.
_FEWEST_IN_A_GAP, _FEW_GAPS = 3, 12
# Offsets of the probes about a point, in x and in v; the point itself comes first.
_ACROSS, _ALONG = np.array([[0, -1, 1, -0.5, 0.5], [0, 1, -1, -1, 1]])[..., None]
_PROBES = len(_ACROSS)


class Request(NamedTuple):
    """One solve, in `split` times the steps of a schedule of about `steps`."""

    x: Axis
    columns: int
    v: Axis
    rows: int
    steps: int
    split: int


class Target(NamedTuple):
    """Points of one maturity, with the first leg and the domain that they would have by themselves."""

    leg: Problem
    domain: Domain
    spots: np.ndarray
    variances: np.ndarray

    def probes(self) -> Probes:
        """The points, then their neighbours: near enough to share their errors' size, but not their zeros."""
        leg, domain = self.leg, self.domain
        step = 0.64 if leg.constrained else 1.0  # the error changes quickly towards an exercise boundary
        origin = leg.origin(leg.option.maturity)
        around = self.spots * np.exp(0.3 * step * domain.width * _ACROSS)
        around = np.minimum(np.maximum(around, origin * math.exp(domain.x.low)), origin * math.exp(domain.x.high))
        v = np.maximum(self.variances + (self.variances + domain.variance) * (0.1 * step * _ALONG), 0.0)
        return Probes(leg.equation, leg.option, around.ravel(), v.ravel(), 6 if leg.constrained else 8)


@cache
def _method(order: Literal[2, 4, 6], implicitness: float) -> Adi:
    return Adi(order=order).model_copy(update={"implicitness": implicitness})


class Sampler:
    """A sample is the table [quantity, probe, point] of one solve, in currency.

    The `targets` go from the shortest maturity to that of the `legs`, and a solve passes each on its way.
    """

    def __init__(self, legs: tuple[Problem, ...], targets: Sequence[Target], team: Team) -> None:
        leg = legs[0]
        self._legs, self._domain, self._team = legs, targets[-1].domain, team
        self._probes = [target.probes() for target in targets]
        self._points = sum(target.spots.size for target in targets)
        earlier = [leg.option.maturity - target.leg.option.maturity for target in targets[:-1]]
        self._dates = dates(leg.model, leg.option, readings=earlier)
        # Sixth order is lost at an exercise boundary. Less implicitness is more accurate, but drift needs more of it.
        driftless = leg.moving and leg.equation.jumps is None
        self._steady_method = self._method = _method(
            4 if leg.constrained else 6,
            0.64 if leg.constrained and not has_barrier(leg.option) else 0.6 if driftless else 0.79,
        )
        # A bolder one is unstable for long steps on fine meshes, so it serves the first pass only.
        if driftless and not leg.constrained and leg.typical.reversion * leg.option.maturity <= 4:
            self._method = _method(6, 0.42)
        self._samples: dict[Request, np.ndarray] = {}
        self._shared: dict[Hashable, Any] = {}
        self._meshes: dict[tuple[Axis, int], np.ndarray] = {}
        self._schedules: dict[tuple[int, int], Schedule] = {}
        self.may_miss = leg.constrained and callable(leg.option.payoff)
        self.unit, self.constrained = leg.unit, leg.constrained
        self.gaps = len(self._dates) - 1
        self._fewest = _FEWEST_IN_A_GAP if self.gaps <= _FEW_GAPS else 1
        self.work = 0.0  # points times steps, so far

    def for_legs(self, legs: tuple[Problem, ...], target: Target) -> Sampler:
        """A sampler for a slightly different problem, with this one's frame and method, for the same requests."""
        legs = tuple(dataclasses.replace(leg, moving=self._legs[0].moving) for leg in legs)
        twin = Sampler(legs, [target._replace(leg=legs[0], domain=self._domain)], self._team)
        twin._meshes = self._meshes
        twin._method = (self if legs[0].constrained == self.constrained else twin)._steady_method
        return twin

    def start_pass(self, lower_order: bool) -> None:
        """A `lower_order` follows a pass that went wrong: high orders can be unstable on much stretched meshes."""
        if lower_order:
            self._steady_method = _method(4 if self._method.order == 6 else 2, 0.79)
        if self._method is not self._steady_method:
            self._method, self._samples = self._steady_method, {}

    def unseen(self, request: Request) -> float:
        """What exercise at a peak of a payoff function, between two nodes, may be worth. No refinement shows it."""
        spots = self._legs[0].spots(self._nodes(request.x, request.columns), 0.0)
        cells = np.diff(spots)
        bends = -np.diff(np.diff(payoff(self._legs[0].option, spots)) / cells)
        return max(float((bends * cells[1:]).max()) / 4, 0.0)

    def cost(self, requests: list[Request]) -> float:
        """Of those that are not yet solved."""
        return sum(map(self._cost, self._unsolved(requests)))

    def _unsolved(self, requests: list[Request]) -> list[Request]:
        return [request for request in dict.fromkeys(requests) if request not in self._samples]

    def _cost(self, request: Request) -> float:
        steps = max(request.steps, self.gaps * self._fewest) * request.split
        return request.columns * request.rows * steps * len(self._legs)

    def sample(self, requests: list[Request]) -> np.ndarray:
        """[request, quantity, probe, point]. Collective."""
        if unsolved := self._unsolved(requests):
            self._solve_all(unsolved)
        samples = np.array([self._samples[request] for request in requests])
        if self.constrained:  # the Greeks of an exercised neighbour say nothing about those of the point
            option, neighbours = self._legs[0].option, samples[:, :, 1:]
            spots = np.concatenate([probes.spots.reshape(_PROBES, -1)[1:] for probes in self._probes], axis=1)
            exercised = (neighbours[:, PRICE] <= contact_level(option, payoff(option, spots))).any(axis=0)
            neighbours[:, DELTA:, exercised] = 0.0
        return samples

    def _solve_all(self, requests: list[Request]) -> None:
        team = self._team
        self.work += sum(map(self._cost, requests))
        largest = max([request.columns * request.rows for request in requests])
        memory.require(team, largest * len(self._legs) * self._method.bytes_per_point() / team.size, "this tolerance")
        if team.size == 1:
            self._samples.update({request: self._solve_alone(request) for request in requests})
            return
        for request in filter(self._splits, requests):
            plan = self._plan(request)
            with partitioned(self._method, plan, team) as partition:
                self._samples[request] = self._solve(plan, partition)
        loads, mine = [0.0] * team.size, {}
        with team.agree():
            for request in sorted(self._unsolved(requests), key=self._cost, reverse=True):
                rank = loads.index(min(loads))
                loads[rank] += self._cost(request)
                if rank == team.rank:
                    mine[request] = self._solve_alone(request)
        for theirs in team.allgather(mine):
            self._samples |= theirs

    def _splits(self, request: Request) -> bool:
        size = self._team.size
        fits = bool(fitting_grids((request.rows, request.columns), size))
        return fits and request.columns * request.rows >= _WORTH_SPLITTING * size

    def _nodes(self, axis: Axis, count: int) -> np.ndarray:
        if (nodes := self._meshes.get((axis, count))) is None:
            nodes = self._meshes[axis, count] = axis.nodes(count)
        return nodes

    def _plan(self, request: Request) -> Plan:
        if (steps := (request.steps, request.split)) not in self._schedules:
            spacing = self._method.grading(self._legs[0]) if needs_grading(self._legs[0]) else "eased"
            self._schedules[steps] = make_schedule(self._dates, request.steps, spacing, request.split, self._fewest)
        x, v = self._nodes(request.x, request.columns), self._nodes(request.v, request.rows)
        return Plan(self._legs, x, v, self._schedules[steps], self._domain.variance, (), self._shared)

    def _solve_alone(self, request: Request) -> np.ndarray:
        return self._solve(self._plan(request), Partition((request.rows, request.columns), self._method.ghosts()))

    def _solve(self, plan: Plan, partition: Partition) -> np.ndarray:
        with closing(March(self._method, plan, partition)) as march:
            stops = [step for step, event in plan.schedule.events.items() for _ in range(event.readings)]
            try:
                tables = [self._read(march, *one) for one in zip([*stops, march.steps], self._probes, strict=True)]
            except SolveError:
                return np.full((QUANTITIES, _PROBES, self._points), np.nan)
        return tables[0] if len(tables) == 1 else np.concatenate(tables, axis=2)

    def _read(self, march: March, stop: int, probes: Probes) -> np.ndarray:
        march.run(until=stop)
        origin = self._legs[0].origin(probes.option.maturity)
        field = Field.of_block(march.plan.x, origin, march.plan.v, march.prices(), march.partition)
        return read_beside_boundary(probes, field, True).reshape(QUANTITIES, _PROBES, -1)
