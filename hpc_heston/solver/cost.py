"""How long a job's steps take on one core, roughly: enough to size a cluster job and to share out a study."""

from __future__ import annotations

from hpc_heston.discrete.plan import Plan
from hpc_heston.solver.job import Job

_COMPANIONS = 1.3  # they add a fifth to the work, and small grids are slower for each point
_JUMPS = 3.0  # a step with jumps against one without


def stepping_seconds(job: Job, plan: Plan) -> float:
    extra = (_COMPANIONS if job.output.error else 1.0) * (1.0 if plan.legs[0].equation.jumps is None else _JUMPS)
    return job.method.step_seconds(plan) * plan.schedule.sizes.size * len(plan.legs) * extra
