"""What a study's cases and series are known by: a digest in a file's name, and a label for people."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.leverage import LeverageTable, fingerprint
from hpc_heston.inputs.model import varying
from hpc_heston.runtime.errors import InputError
from hpc_heston.solver.job import SECTIONS, Job
from hpc_heston.studies import first_release


def label_of(value: Any) -> str:
    """A value or a table of changes, short enough for a legend."""
    if isinstance(value, Mapping):
        return " ".join(
            label_of(entry)
            if key in ("name", "method", "method.name") or (key in SECTIONS and isinstance(entry, Mapping))
            else f"{key.rpartition('.')[2]}={label_of(entry)}"
            for key, entry in value.items()
        )
    return getattr(value, "__name__", None) or str(value)


def case_key(job: Job, version: str) -> str:
    """A digest of all that the result of `job` depends on."""
    tables = job.tables()
    for section, name in (
        ("output", "file"),
        ("output", "checkpoint_seconds"),
        ("output", "error"),
        ("grid", "spot_ranks"),
    ):
        tables[section].pop(name, None)
    given = [*job.option.__dict__.values(), *job.method.__dict__.values(), *job.model.__dict__.values()]
    if any(callable(value) and not isinstance(value, Curve | LeverageTable) for value in given):
        # A function's name says little: what counts is the mesh that it leads to and its values there.
        with suppress(InputError):
            plan = job.method.plan(job)
            middles = job.option.maturity - plan.schedule.tau[:-1] - plan.schedule.sizes / 2
            samples = [[value(time) for time in middles] for value in varying(job.model).values()]
            if job.model.leverage is not None:
                samples.append(fingerprint(job.model.leverage, plan.spots(), middles).tolist())
            tables["functions"] = {"mesh": [plan.x, plan.v], "model": samples, **job.tables(plan.spots())["option"]}
    if version == first_release.VERSION:
        tables = first_release.without_later_keys(job, tables)
    return digest_of([version, tables])


def digest_of(content: Any) -> str:
    return hashlib.sha256(to_json(content, sort_keys=True).encode()).hexdigest()[:20]


def to_json(content: Any, sort_keys: bool = False) -> str:
    """JSON of tables that may hold arrays, paths and functions."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else label_of(value)

    return json.dumps(content, sort_keys=sort_keys, default=plain)
