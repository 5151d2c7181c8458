"""The levels of a refinement ladder, as changes to a job."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hpc_heston.runtime.errors import InputError
from hpc_heston.solver.job import Job
from hpc_heston.studies.settings import COUNTS, REFINEMENTS, Settings

_ENDS = (1, 1, 0)  # a count less this is a number of intervals
_COARSEST = 32  # intervals in the spot, when [grid] is silent; the other axes start with half as many


def ladder(job: Job, settings: Settings) -> list[dict[str, Any]]:
    """For each level, from coarse to fine, the dotted keys that turn `job` into it. [grid] is the coarsest."""
    if isinstance(settings.levels, tuple):
        return list(settings.levels)
    if settings.level_count() == 1:
        return [{}]
    powers = REFINEMENTS[settings.refine]
    given = [getattr(job.grid, name) for name in COUNTS]
    spots, variances = job.grid.spot_points, job.grid.variance_points
    across = spots - 1 if spots else 2 * (variances - 1) if variances else _COARSEST
    usual = (across + 1, max(across // 2, 7) + 1, max(across // 2, 1))

    def level(start: dict[int, int], n: int) -> dict[str, int]:
        return {
            COUNTS[axis]: round((count - _ENDS[axis]) * settings.ratio ** (powers[axis] * n)) + _ENDS[axis]
            for axis, count in start.items()
        }

    refined = [axis for axis, power in enumerate(powers) if power]
    start = {axis: given[axis] for axis in refined if given[axis]}
    for axis in refined:
        # A count that the method derives from the others, as a stable time step, stays the method's.
        if axis not in start and not (start and _follows(job, axis, level(start, 0), level(start, 1))):
            start[axis] = usual[axis]
    return [{f"grid.{key}": count for key, count in level(start, n).items()} for n in range(settings.level_count())]


def _follows(job: Job, axis: int, *levels: dict[str, int]) -> bool:
    """Whether the method's own choice along `axis` differs between the levels."""
    try:
        plans = [job.method.plan(replace(job, grid=job.grid.replace(**counts))) for counts in levels]
    except InputError:
        return False
    return len({(plan.x.size, plan.v.size, plan.schedule.sizes.size)[axis] for plan in plans}) > 1
