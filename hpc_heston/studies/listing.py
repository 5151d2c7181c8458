"""The list of a study's cases."""

from __future__ import annotations

from pathlib import Path

from hpc_heston.runtime.errors import InputError
from hpc_heston.studies.case_folder import state
from hpc_heston.studies.cases import Design, as_begun
from hpc_heston.studies.report import rendered
from hpc_heston.studies.settings import COUNTS


def render_cases(planned: Design, output: Path, style: str) -> str:
    """The cases with the counts that each method will use, or else those that it refuses."""
    rows = []
    for case in as_begun(planned, output).cases:
        job, status = case.job, state(case, output).status
        try:
            plan = job.method.plan(job)
            counts = [plan.x.size, plan.v.size, plan.schedule.sizes.size]
        except InputError:
            counts, status = [getattr(job.grid, name) for name in COUNTS], "refused"
        rows.append([case.index, case.name, *counts, status, str(case.file(output))])
    return rendered(["case", "name", *COUNTS, "status", "file"], rows, style, {})
