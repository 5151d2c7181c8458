"""How long a job's steps take on one core, roughly: enough to size a cluster job and to share out a study."""

from __future__ import annotations

from hpc_heston.discrete.plan import Plan
from hpc_heston.solver.job import Job

_SECONDS_PER_TERM = 2e-9  # for a point in one pass of Horner's rule, which is the work of an explicit step
_COMPANIONS = 1.3  # they add a fifth to the work, and small grids are slower for each point
_JUMPS = 3.0  # a step with jumps against one without


def stepping_seconds(job: Job, plan: Plan) -> float:
    per_point = job.method.seconds_per_point()
    if job.method.name == "canonical-etd":
        per_point += _SECONDS_PER_TERM * _series_terms(plan)
    extra = (_COMPANIONS if job.output.error else 1.0) * (1.0 if plan.legs[0].equation.jumps is None else _JUMPS)
    return plan.v.size * plan.x.size * plan.schedule.sizes.size * len(plan.legs) * per_point * extra


def _series_terms(plan: Plan) -> float:
    """An exponential step sums more terms than there are explicit steps in it, so a finer mesh makes it dearer."""
    from hpc_heston.methods.papers.canonical.bounds import euler_rate  # methods are loaded only when they are used

    mean = euler_rate(plan.legs[0], plan.x, plan.v) * float(plan.schedule.sizes.mean())
    return mean + 7 * mean**0.5 + 4  # a Poisson law's tail is below 1e-11 beyond that
