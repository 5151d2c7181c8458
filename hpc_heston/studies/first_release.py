"""What release 0.1.0 made of a job, so that its studies' cases are still found and finished as they were begun."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hpc_heston.solver.job import Job

VERSION = "0.1.0"
_SOLVING = "early_exercise penalty solver_tolerance"
_CANONICAL = "lattice boundaries allow_unstable"
# The keys for which it had defaults, in the tables that may gain more.
_OUTPUT_KEYS = "spots variances snapshots greeks exercise_boundary"
_METHOD_KEYS = {
    "adi": "scheme order early_exercise penalty",
    "implicit": f"{_SOLVING} scheme order damping",
    "ts": f"{_SOLVING} scheme order adaptive step_tolerance",
    "updownwind": f"{_SOLVING} boundaries implicitness damping allow_unstable",
    "compact": f"{_SOLVING} {_CANONICAL} smoothing implicitness damping",
    "canonical-explicit": _CANONICAL,
    "canonical-etd": f"{_CANONICAL} early_exercise penalty_form",
}


def with_its_defaults(job: Job) -> Job:
    if job.method.name == "adi" and "early_exercise" not in job.method.model_fields_set:
        return replace(job, method=job.method.replace(early_exercise="splitting"))
    return job


def without_later_keys(job: Job, tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The job's `tables` less the defaults of the keys that came later."""
    known = {"output": _OUTPUT_KEYS, "method": f"name petsc_options {_METHOD_KEYS.get(job.method.name, '')}"}
    kept = {section: {*keys.split(), *getattr(job, section).model_fields_set} for section, keys in known.items()}
    return tables | {
        section: {key: value for key, value in tables[section].items() if key in keys} for section, keys in kept.items()
    }
