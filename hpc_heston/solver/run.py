"""From a job to a solution: the checks before the solve, the solve, and the extras after it."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.results import surfaces
from hpc_heston.results.solution import Solution, check_inside, check_spots
from hpc_heston.results.store import Blocks
from hpc_heston.runtime import memory
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.kernel import compile_time
from hpc_heston.runtime.partition import SPOT, Partition, largest_block, process_grid
from hpc_heston.runtime.petsc_options import parse_options, tuned
from hpc_heston.runtime.progress import Progress
from hpc_heston.runtime.team import INSTALL_HINT, Team, has_petsc
from hpc_heston.runtime.versions import versions
from hpc_heston.solver.job import Job
from hpc_heston.solver.timeloop import March, partitioned


def bytes_per_point(job: Job, plan: Plan) -> float:
    """The peak memory of a job."""
    stepping = len(plan.legs) * job.method.bytes_per_point() + 8
    if any(event.changes_value() for event in plan.schedule.events.values()):
        stepping += 48
    return max(stepping, surfaces.BYTES_PER_POINT * job.output.greeks) + 8 * len(job.output.snapshots)


def checked_plan(job: Job, revise: Callable[[Plan], Plan] | None = None) -> Plan:
    """The plan, after those checks that hold on any machine and for any number of ranks."""
    parse_options(job.method.petsc_options)
    plan = job.method.plan(job)
    plan = plan if revise is None else revise(plan)
    check_spots("output.spots", job.option, plan.spots(), np.array(job.output.spots))
    check_inside("output.variances", plan.v, np.array(job.output.variances))
    return plan


def prepare(job: Job, team: Team, revise: Callable[[Plan], Plan] | None = None) -> Plan:
    """Make the plan, let a checkpoint `revise` it, and refuse now whatever could be known to fail later. Collective."""
    with team.agree():
        if (job.method.needs_petsc or team.size > 1) and not has_petsc():
            raise InputError("method.name", f"'{job.method.name}' needs PETSc here, which is missing; {INSTALL_HINT}")
        plan = checked_plan(job, revise)
        shape = plan.v.size, plan.x.size
        block = largest_block(shape, process_grid(shape, team.size, job.grid.spot_ranks))
    memory.require(team, block * bytes_per_point(job, plan), f"{plan.x.size} x {plan.v.size} points")
    for note in plan.notes:
        team.warn(note)
    return plan


def run_job(
    job: Job, plan: Plan, team: Team, progress: bool = True, attend: Callable[[March], None] | None = None
) -> Solution:
    """Carry out a prepared job. `attend` sees the march before its first step and after each run of steps."""
    clock = [time.perf_counter()]
    with (
        tuned(job.method.petsc_options, team, job.method.needs_petsc or team.size > 1) as tuning,
        partitioned(job.method, plan, team, job.grid.spot_ranks) as partition,
    ):
        with tuning.stage("Set-up"):
            march = March(job.method, plan, partition)
        with closing(march), team.guard(), tuning.stage("Stepping"):
            if attend is not None:
                attend(march)
            clock.append(time.perf_counter())
            bar = Progress(march.steps, "steps", progress and team.rank == 0, march.step)
            with bar, compile_time() as compiling:

                def observe(march: March) -> None:
                    bar.update(march.step)
                    if attend is not None:
                        attend(march)

                march.run(observe)
            clock[-1] += sum(compiling)  # it counts as set-up, so that timings of the steps can be compared
            clock.append(time.perf_counter())
            value, arrays = march.prices(), _step_records(march)
        blocks: dict[str, Any] = {"value": value}
        arrays |= {"spot": plan.spots(), "variance": plan.v}
        if job.output.snapshots:
            blocks["snapshots"] = [march.snapshots[place] for place in range(len(job.output.snapshots))]
            arrays["time"] = np.array(job.output.snapshots)
        with tuning.stage("Finishing"):
            _add_extras(job, partition, blocks, arrays)
    clock.append(time.perf_counter())
    seconds = team.reduce(np.diff(clock), "MAX").tolist()
    info = {
        "job": _resolved(job, plan),
        "versions": versions(),
        "ranks": team.size,
        "spot_ranks": partition.ranks[SPOT],
        "timings": dict(zip(("setup", "stepping", "finishing"), seconds, strict=True)),
    }
    return Solution(job.model, job.option, info, arrays, Blocks(partition, blocks))


def _step_records(march: March) -> dict[str, np.ndarray]:
    tau = march.plan.schedule.tau
    records = {"steps/time": tau[-1] - tau[1:]}
    for stepper in march.steppers:
        for name, counts in stepper.counts.items():
            records[f"steps/{name}"] = records.get(f"steps/{name}", 0) + counts
    return records


def _add_extras(job: Job, partition: Partition, blocks: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    given = job.model, job.option, arrays["spot"]
    if job.output.greeks:
        blocks |= surfaces.greek_surfaces(*given, arrays["variance"], partition, blocks["value"])
    if job.output.exercise_boundary:
        edges = [
            surfaces.exercise_boundary(*given, partition, block)
            for block in [blocks["value"], *blocks.get("snapshots", [])]
        ]
        arrays["exercise_boundary"], arrays["exercise_boundary_far"] = edges[0]
        if edges[1:]:
            arrays["snapshot_boundary"], arrays["snapshot_boundary_far"] = np.array(edges[1:]).transpose(1, 0, 2)


def _resolved(job: Job, plan: Plan) -> dict[str, Any]:
    """The job with the numbers of points and steps that were used."""
    tables = job.tables(plan.spots())
    tables["grid"] |= {
        "spot_points": plan.x.size,
        "variance_points": plan.v.size,
        "time_steps": plan.schedule.sizes.size,
    }
    return tables
