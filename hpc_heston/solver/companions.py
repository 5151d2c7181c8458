"""The coarser solves that accompany a solve, so that its error can be estimated.

name       nodes each way   steps   work   compared with   shows
half       1/2              1/2     1/8    the solve       the change in space and time together
quarter    1/4              1/2     1/32   half            how fast the changes in space fall
rough      1/4              1/4     1/64   quarter         the change in time alone
wide       1/4, and more    1/4     1/45   rough           what the mesh's truncated ends cost
split      1/4              1/4     1/64   rough           the error of steps too few to halve, if there are any
early      1/2              a few          half            likewise, for snapshots just before maturity
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

from hpc_heston.discrete.plan import Plan
from hpc_heston.methods.base import Method
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import HestonError, InputError, Stopped
from hpc_heston.runtime.messages import without_advice
from hpc_heston.runtime.partition import fitting_grids
from hpc_heston.runtime.petsc import overriding
from hpc_heston.runtime.petsc_options import Tuning, parse_options
from hpc_heston.runtime.progress import Progress
from hpc_heston.runtime.team import ALONE, Team
from hpc_heston.solver.coarsening import (
    FEWEST_CELLS,
    FEWEST_STEPS,
    coarser_mesh,
    coarser_steps,
    has_short_gaps,
    wider_mesh,
)
from hpc_heston.solver.comparison import Fields, error_table
from hpc_heston.solver.job import REPORTING, Job
from hpc_heston.solver.timeloop import March, partitioned

NAMES = ("half", "quarter", "rough", "wide", "split", "early")
_SPLIT = 4
_LOOSEST_STEP_TOLERANCE = 0.1
# PETSc options that would give a companion the very steps of the solve, and so hide their error.
_STEP_OPTIONS = ("ts_rtol", "ts_atol", "ts_dt", "ts_time_step", "ts_adapt_dt_max")

Attendant = Callable[[March], None]


class Companion(NamedTuple):
    method: Method
    plan: Plan
    steps: int  # how many of the plan's are taken


def choose_companions(job: Job, plan: Plan) -> dict[str, Companion]:
    """The same on every rank. Raises `InputError` if the mesh is too coarse to have any."""
    stride = min((min(plan.x.size, plan.v.size) - 1) // FEWEST_CELLS, 4)
    if stride < 2:
        raise InputError("grid", f"an estimate needs {2 * FEWEST_CELLS + 1} points each way; use more")

    def companion(mesh: Plan, factor: int, split: int = 1) -> Companion:
        schedule = coarser_steps(plan.schedule, factor, split)
        method = _loosened(job.method, plan, factor)
        return Companion(method, mesh._replace(schedule=schedule, shared=None), schedule.sizes.size)

    half, coarsest = coarser_mesh(plan, 2), coarser_mesh(plan, stride)
    chosen = {
        "half": companion(half, 2),
        "quarter": companion(coarsest, 2),
        "rough": companion(coarsest, 4),
        "wide": companion(wider_mesh(coarsest, job), 4),
    }
    if stride == 2:
        del chosen["quarter"]
    if has_short_gaps(plan.schedule):
        chosen["split"] = companion(coarsest, 4, _SPLIT)
    # The payoff's kink is still sharp there, and the coarsest mesh would blur what the steps do to it.
    if early := [step for step, event in plan.schedule.events.items() if event.snapshots and 0 < step < FEWEST_STEPS]:
        chosen["early"] = companion(half, 2, _SPLIT)._replace(steps=_SPLIT * max(early))
    return chosen


def _loosened(method: Method, plan: Plan, factor: int) -> Method:
    """The method for steps `factor` times as long. What else limits its accuracy in time is relaxed in proportion."""
    settings, changes = method.table(), {}
    if settings.get("adaptive"):
        looser = settings["step_tolerance"] * factor ** method.orders()[1]
        changes["step_tolerance"] = min(looser, _LOOSEST_STEP_TOLERANCE)
    if plan.legs[0].constrained and settings.get("early_exercise") == "penalty":
        # An explicit penalty also bounds the step, so longer steps need a weaker one.
        own: Any = method
        changes["penalty"] = (settings["penalty"] or own.penalty_strength(plan.legs[0])) / factor
    return method.replace(**changes) if changes else method


def add_errors(
    solution: Solution,
    job: Job,
    plan: Plan,
    progress: bool,
    attendant: Callable[[str, Companion, Team], Attendant] | None = None,
) -> None:
    """Give the solution of `job` its errors, or in `info["no_error"]` the reason why it has none. Collective.

    `attendant` makes what attends each companion's march, on the ranks that solve it.
    """
    team, started = solution._store.partition.team, time.perf_counter()
    try:
        with team.guard():
            fields = {}
            for name, companion in choose_companions(job, plan).items():
                # The ranks that take no part wait here, and learn of a failure or a stop.
                with _ranks_for(companion.plan, team) as group, team.agree(), team.guard():
                    attend = attendant(name, companion, group) if attendant and group else None
                    fields[name] = _solve(companion, group, attend, progress) if group else _absent(companion)
            solution._errors = error_table(job, Fields.of(solution, plan), fields, team)
    except Stopped:
        raise
    except HestonError as error:
        problem = without_advice(str(error))
        too_coarse = isinstance(error, InputError) and error.field == "grid"
        solution.info["no_error"] = problem.removeprefix("grid: ") if too_coarse else f"on a coarser grid, {problem}"
    solution.info["timings"]["error"] = float(team.reduce([time.perf_counter() - started], "MAX")[0])


@contextmanager
def _ranks_for(plan: Plan, team: Team) -> Iterator[Team | None]:
    """As many of the first ranks as can share the mesh; None on the others."""
    size = next(size for size in range(team.size, 0, -1) if fitting_grids((plan.v.size, plan.x.size), size))
    if size == team.size:
        yield team
    elif size == 1:
        yield None if team.rank else ALONE
    else:
        comm = team.comm.Split(int(team.rank >= size))
        try:
            yield Team(comm) if team.rank < size else None
        finally:
            comm.Free()


def _solve(companion: Companion, team: Team, attend: Attendant | None, progress: bool) -> Fields:
    method, plan, steps = companion

    def observe(march: March) -> None:
        bar.update(march.step)
        if attend is not None:
            attend(march)

    with ExitStack() as stack:
        bar = stack.enter_context(Progress(steps, "steps of a coarser solve", progress and team.rank == 0))
        if method.needs_petsc:
            given = parse_options(method.petsc_options)
            kept = [name for name in given if name not in _STEP_OPTIONS and not REPORTING.search(f"-{name}")]
            stack.enter_context(overriding({name: given[name] for name in kept}))
        partition = stack.enter_context(partitioned(method, plan, team))
        # An option that suits only the finer grid must cost the estimate, not the solve.
        tuning = Tuning(getattr(partition, "comm", None), given=True)
        with tuning.stage("Companions"):
            march = March(method, plan, partition)
        march.steps = steps
        with closing(march), team.guard(), tuning.stage("Companions"):
            observe(march)
            march.run(observe)
            blocks = {1 + place: block for place, block in march.snapshots.items()} | {0: march.prices()}
    return _absent(companion)._replace(corner=(partition.rows.start, partition.columns.start), blocks=blocks)


def _absent(companion: Companion) -> Fields:
    """The fields on a rank that takes no part."""
    schedule = companion.plan.schedule
    layers = {
        1 + place for step, event in schedule.events.items() if step <= companion.steps for place in event.snapshots
    }
    return Fields(companion.plan, layers | {0} if companion.steps == schedule.sizes.size else layers, (0, 0), {})
