"""How many ranks, how much memory and how much time to ask for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from hpc_heston.cluster.profile import Profile
from hpc_heston.discrete.plan import Plan
from hpc_heston.inputs.duration import clock
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import largest_block, process_grid
from hpc_heston.solver.checkpoint.saver import BYTES_PER_SECOND
from hpc_heston.solver.cost import stepping_seconds
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import bytes_per_point

_MB = 2**20
_IDLE_MB = 640  # Python, MPI, PETSc and the compiler, with no grid
_HEADROOM = 1.25
# Ranks are added until a solve is this short, or until a rank has so few points that messages take over.
_SHORT_ENOUGH = 600.0
_FEWEST_POINTS = 2**16
_LOSS_PER_DOUBLING = 0.1
# Asking for too little costs a requeue, and for too much a longer wait.
_TIME_FACTOR = 2.0
_START_SECONDS = 300.0  # with kernels to compile


class Request(NamedTuple):
    """What goes to sbatch. `warning` is how many seconds before the limit the job is signalled."""

    ranks: int
    nodes: int
    megabytes: int  # for each rank
    minutes: int
    warning: int


class Estimate(NamedTuple):
    request: Request
    seconds: float


def estimate(job: Job, plan: Plan, profile: Profile) -> Estimate:
    shape, steps = (plan.v.size, plan.x.size), plan.schedule.sizes.size
    points = math.prod(shape)
    work = stepping_seconds(job, plan) * profile.slowness
    writing = 8 * points * (2 * len(plan.legs) + len(job.output.snapshots)) / BYTES_PER_SECOND

    def on(ranks: int) -> Estimate:
        block = largest_block(shape, process_grid(shape, ranks, job.grid.spot_ranks))
        megabytes = _IDLE_MB + _HEADROOM * block * bytes_per_point(job, plan) / _MB
        stepping = work / ranks * (1 + _LOSS_PER_DOUBLING * math.log2(ranks))
        seconds = stepping + writing * (1 + stepping / job.output.checkpoint_seconds)
        return Estimate(_request(profile, ranks, megabytes, seconds, stepping / steps + writing), seconds)

    if profile.ranks:
        return on(profile.ranks)
    best, refusal = None, None
    for ranks in _rank_counts(profile, job.grid.spot_ranks or 1):
        if best is not None and (best.seconds <= _SHORT_ENOUGH or points / ranks < _FEWEST_POINTS):
            break
        try:
            best = on(ranks)
        except InputError as error:
            refusal = error if refusal is None or error.field.startswith("slurm") else refusal
    if best is None:
        raise refusal or InputError("grid.spot_ranks", "is more than the cluster has cores; lower it or leave it out")
    return best


def shared_out(profile: Profile, tasks: Sequence[float], megabytes: float) -> Estimate:
    """For independent tasks of these many seconds, of which a rank takes one at a time."""

    def on(ranks: int) -> Estimate:
        seconds = profile.slowness * max(sum(tasks) / ranks, *tasks)
        return Estimate(_request(profile, ranks, _IDLE_MB + megabytes, seconds), seconds)

    best = on(profile.ranks or 1)
    with suppress(InputError):  # there is no memory for more ranks
        for ranks in () if profile.ranks else _rank_counts(profile, 1):
            if best.seconds > _SHORT_ENOUGH and ranks <= len(tasks):
                best = on(ranks)
    return best


def chore(profile: Profile, seconds: float, megabytes: float) -> Estimate:
    """For one rank that holds no whole field. The time that the user has set is for the solves."""
    profile = profile.model_copy(update={"time": None})
    return Estimate(_request(profile, 1, _IDLE_MB + megabytes, seconds), seconds)


def _rank_counts(profile: Profile, multiple: int) -> list[int]:
    """Powers of two within a node, then whole nodes, in rising order."""
    cores, most = profile.cores_per_node, profile.cores_per_node * profile.nodes
    doublings = [2**power for power in range(most.bit_length())]
    counts = {*(n for n in doublings if n < cores), *(n * cores for n in doublings), most}
    return sorted({n - n % multiple for n in (*counts, multiple) if multiple <= n <= most})


def _request(profile: Profile, ranks: int, megabytes: float, seconds: float, stopping: float = 0.0) -> Request:
    """For work that takes `seconds`, and `stopping` seconds to stop. Figures are rounded up, for cases to share."""
    megabytes = 1024 * profile.memory_per_rank if profile.memory_per_rank else 128 * math.ceil(megabytes / 128)
    per_node = int(min(profile.cores_per_node, 1024 * (profile.memory_per_node or math.inf) / megabytes))
    if ranks > profile.cores_per_node * profile.nodes:
        raise InputError(
            "slurm.ranks", f"is {ranks}, but the nodes have {profile.cores_per_node * profile.nodes} cores in all"
        )
    if ranks > per_node * profile.nodes:
        raise InputError(
            "slurm.memory_per_node",
            f"{ranks} rank(s) of {megabytes / 1024:,.1f} GB do not fit {profile.nodes} node(s) of "
            f"{profile.memory_per_node:,.1f} GB; use fewer points, or more or larger nodes",
        )
    if profile.time and profile.time > profile.longest_time:
        raise InputError(
            "slurm.time", f"is past longest_time, {clock(profile.longest_time)}; a job that needs more is requeued"
        )
    warning = 60 * (2 + int(2 * stopping / 60))
    wanted = 600 * 2 ** max(math.ceil(math.log2((_START_SECONDS + _TIME_FACTOR * seconds + warning) / 600)), 0)
    minutes = min(math.ceil((profile.time or wanted) / 60), int(profile.longest_time / 60))
    return Request(ranks, math.ceil(ranks / per_node), math.ceil(megabytes), minutes, min(warning, 15 * minutes, 65535))
