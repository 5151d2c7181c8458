"""The one time loop. It owns the events, the snapshots and the check for a failed solve, whatever the method."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

import numpy as np

from hpc_heston.discrete.events import apply_event, pay_today, terminal
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import Event
from hpc_heston.discrete.stencil import NO_BREAKS, resample
from hpc_heston.equation.contract import NO_BARRIERS
from hpc_heston.equation.problem import Problem
from hpc_heston.methods.base import Method, Stepper
from hpc_heston.runtime.errors import SolveError
from hpc_heston.runtime.kernel import inner_kernel
from hpc_heston.runtime.partition import Partition, process_grid
from hpc_heston.runtime.team import Team
from hpc_heston.solver import knock_in

_STEPS_BETWEEN_CHECKS = 64


@contextmanager
def partitioned(method: Method, plan: Plan, team: Team, spot_ranks: int | None = None) -> Iterator[Partition]:
    shape = plan.v.size, plan.x.size
    if team.size == 1 and not method.needs_petsc:
        yield Partition(shape, method.ghosts(), team)
        return
    from hpc_heston.runtime.dmda import DmdaPartition  # it needs PETSc, which one process does without

    ranks = process_grid(shape, team.size, spot_ranks)
    partition = DmdaPartition(shape, method.ghosts(), team, ranks, vectors=method.needs_petsc)
    # The guard comes first: after a failure on one rank, closing would wait for the others.
    with closing(partition), team.guard():
        yield partition


class March:
    """A solve on its way from maturity to today. `step` steps are taken, and the events up to there applied.

    Its whole state is `step`, `blocks()` and each stepper's `scalars` and `counts`. All methods are collective.
    """

    def __init__(self, method: Method, plan: Plan, partition: Partition) -> None:
        self.plan, self.partition = plan, partition
        self.steps = plan.schedule.sizes.size
        self._method, self._step, self._coupled = method, 0, plan.legs[-1].knocks_in
        events = plan.schedule.events
        # The steps from which on the legs solve another problem: the first, and those at the ends of a barrier window.
        self._changes = [0, *(n for n, event in events.items() if event.window_starts or event.window_ends)]
        self.snapshots: dict[int, np.ndarray] = {}  # by place in the job's list, in currency on today's spots
        self.steppers: list[Stepper] = []
        self._ceiling = np.inf if vars(method).get("allow_unstable") else _ceiling(plan)
        try:
            for leg in plan.legs:
                self.steppers.append(self._stepper(leg, 0))
                self.steppers[-1].start()
            if self._coupled:
                knock_in.join(*self.steppers)
            self._take_snapshots(0, events[0])
        except BaseException:
            if partition.team.size == 1:
                self.close()
            raise

    @property
    def step(self) -> int:
        return self._step

    @step.setter
    def step(self, step: int) -> None:
        """Collective. If the problems are others there, new steppers take over the values and the records."""
        before, now = (self._changes[bisect.bisect_right(self._changes, n) - 1] for n in (self._step, step))
        self._step = step
        for place, leg in enumerate(self.plan.legs if now != before else ()):
            old, self.steppers[place] = self.steppers[place], (new := self._stepper(leg, now))
            with closing(old):
                new.value[:] = old.value
                new.scalars.update(old.scalars)
                for name, counts in old.counts.items():
                    new.counts.setdefault(name, counts)[:] = counts

    def _stepper(self, leg: Problem, first: int) -> Stepper:
        """For the steps from `first` to the next change of problem."""
        plan = self.plan
        if first and plan.shared is not None:  # tables that were made for one problem do not serve another
            plan = plan._replace(shared=plan.shared.setdefault(("problem", self._changes.index(first)), {}))
        time = plan.schedule.middle(first) if self.steps else 0.0
        return self._method.stepper(leg.during(time), plan, self.partition)

    def run(self, observer: Callable[[March], None] | None = None, until: int | None = None) -> None:
        """Go on to today, or `until` the step of an event.

        `observer` is called whenever the state is whole, a fraction of a second or a step apart.
        """
        schedule = self.plan.schedule
        stops, checked, end = list(schedule.events), self.step, self.steps if until is None else until
        while self.step < end:
            last = min(self.step + self.steppers[0].chunk, stops[bisect.bisect_right(stops, self.step)])
            self._advance(last)
            if (event := schedule.events.get(last)) and (event.snapshots or event.changes_value()):
                self._apply(last, event)
            self._step = last
            if last - checked >= _STEPS_BETWEEN_CHECKS or last == end:
                self.check()
                checked = last
            if observer is not None:
                observer(self)

    def check(self) -> None:
        sound = all(_within(stepper.value, self._ceiling) for stepper in self.steppers)
        if self.partition.team.any(not sound):
            raise SolveError(
                f"the solution blew up or stopped being finite by step {self.step} of {self.steps}; "
                "use more time_steps, or a domain and mesh that suit the model"
            )

    def blocks(self) -> dict[str, np.ndarray]:
        """The arrays of the state, by name, as writable views. Those of the snapshots due by `step` are made."""
        due = [place for n, event in self.plan.schedule.events.items() if n <= self.step for place in event.snapshots]
        for place in set(due) - set(self.snapshots):
            self.snapshots[place] = np.zeros(self.partition.block_shape)
        legs = {f"leg{n}_{name}": block for n, one in enumerate(self.steppers) for name, block in one.state().items()}
        return legs | {f"snapshot{place}": self.snapshots[place] for place in due}

    def prices(self) -> np.ndarray:
        """This rank's block in currency, at the time reached."""
        return self._prices(self.plan.schedule.tau[self.step])

    def _prices(self, tau: float) -> np.ndarray:
        total = np.zeros(self.partition.block_shape)
        for stepper in self.steppers:
            _add_scaled(total, stepper.value, stepper.problem.weight * stepper.problem.currency(tau))
        if self.plan.legs[0].constrained and self.plan.legs[0].option.payoff == "vanilla":
            np.maximum(total, 0.0, out=total)  # the part of the payoff that `Problem.obstacle` leaves out
        return total

    def close(self) -> None:
        while self.steppers:
            self.steppers.pop().close()

    def _advance(self, last: int) -> None:
        if self._coupled:
            knock_in.advance(self.steppers[0], self.steppers[1], self._step, last)
        else:
            for stepper in self.steppers:
                stepper.advance(self._step, last)
                _hold_rebate(stepper, self.plan.schedule.tau[last])

    def _apply(self, step: int, event: Event) -> None:
        self._take_snapshots(step, event)  # they show the value just after a date, free of the smoothing that follows
        x, tau, later = self.plan.x, self.plan.schedule.tau[step], [stepper.problem for stepper in self.steppers]
        self.step = step
        if step == self.steps:  # today's rights are left to `results.rights`, which applies them at each point
            for stepper in self.steppers if event.dividend else ():
                change = partial(pay_today, stepper.problem, event.dividend, x, tau)
                stepper.value[:] = self.partition.map_rows(stepper.value, change)
            if event.dividend and self._coupled:
                knock_in.pay_today(*self.steppers)
        elif event.changes_value() and self._coupled:
            knock_in.apply_event(self.steppers[0], self.steppers[1], later[1], event, tau)
        elif event.changes_value():
            for problem, stepper in zip(later, self.steppers, strict=True):
                change = partial(apply_event, problem, stepper.problem, event, x, tau)
                stepper.value[:] = self.partition.map_rows(stepper.value, change)

    def _take_snapshots(self, step: int, event: Event) -> None:
        if not event.snapshots:
            return
        plan, tau = self.plan, self.plan.schedule.tau
        x, leg = plan.x, plan.legs[0]
        moved = leg.shift(tau[step]) - leg.shift(tau[-1])
        if step == 0:  # the payoff itself, not the smoothed values that the steps start from
            legs = [stepper.problem for stepper in self.steppers]
            row = np.sum([one.weight * one.unit * terminal(one, event, x + moved, False) for one in legs], axis=0)
            block = np.tile(row[self.partition.columns], (self.partition.block_shape[0], 1))
        elif moved == 0:
            block = self._prices(tau[step])
        else:
            block = self.partition.map_rows(self._prices(tau[step]), partial(_onto, x, x + moved))
        self.snapshots.update(dict.fromkeys(event.snapshots, block))


def _hold_rebate(stepper: Stepper, tau: float) -> None:
    """Steppers move the node on a barrier. Where the mesh goes on beyond it, the nodes there are given the rebate."""
    problem, x = stepper.problem, stepper.plan.x
    if problem.rebate or (problem.constrained and problem.barriers != NO_BARRIERS):
        (low, high), first = problem.span(x), stepper.partition.columns.start
        for beyond in (slice(max(low - first, 0)), slice(max(high + 1 - first, 0), None)):
            stepper.value[:, beyond] = problem.rebate / problem.currency(tau)


@inner_kernel
def _add_scaled(total: np.ndarray, block: np.ndarray, factor: float) -> None:
    for j in range(block.shape[0]):
        for i in range(block.shape[1]):
            total[j, i] += factor * block[j, i]


@inner_kernel
def _within(block: np.ndarray, ceiling: float) -> bool:
    """Whether all values are smaller than `ceiling` in size, which NaN is not."""
    count = 0
    for j in range(block.shape[0]):
        for i in range(block.shape[1]):
            count += abs(block[j, i]) < ceiling
    return count == block.size


def _ceiling(plan: Plan) -> float:
    """A size of u far beyond what the contract can pay anywhere on the mesh."""
    leg, tau = plan.legs[0], plan.legs[0].option.maturity
    if callable(leg.option.payoff):
        return np.inf
    reach = max(plan.x[-1], 0.0) if leg.option.type == "call" and leg.option.payoff == "vanilla" else 0.0
    growth = abs(leg.growth(tau)) + abs(leg.carry(tau))
    return 100 * (math.exp(min(reach, 300)) + leg.option.rebate / leg.unit) * math.exp(growth)


def _onto(x: np.ndarray, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows at other log-spots. Beyond the ends the far field holds, which is linear in the spot."""
    inside = np.clip(points, x[0], x[-1])
    new = resample(rows, x, inside, NO_BREAKS)
    for end, beside, outside in ((0, 1, points < x[0]), (-1, -2, points > x[-1])):
        slope = (rows[:, [end]] - rows[:, [beside]]) / -np.expm1(x[beside] - x[end])
        new[:, outside] += slope * np.expm1(points[outside] - x[end])
    return new
