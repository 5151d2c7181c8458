"""Recognising the result of the very same job and version, so that it need not be solved again."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from hpc_heston._version import __version__
from hpc_heston.results.reader import load, load_checked
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import without_advice
from hpc_heston.solver.job import Job

# Keys that change nothing in the result's arrays.
_IRRELEVANT = {("grid", "spot_ranks"), ("output", "file"), ("output", "checkpoint_seconds")}


def stamp(job: Job) -> dict[str, str]:
    """The attribute by which a result knows its job as it was given. The attribute `job` has the grid filled in."""
    tables = {
        name: {key: value for key, value in table.items() if (name, key) not in _IRRELEVANT}
        for name, table in job.tables().items()
    }
    text = json.dumps([__version__, tables], sort_keys=True)
    return {"job_digest": hashlib.sha256(text.encode()).hexdigest()}


def finished_result(job: Job, path: Path) -> Solution | None:
    """The result at `path` if it is that of `job`, which must hold no function. Damage is refused. For one rank."""
    same = False
    with suppress(InputError):
        same = stamp(job).items() <= load(path).info.items()
    try:
        return load_checked(path) if same else None
    except InputError as error:
        raise InputError("output", f"{without_advice(error.problem)}; replace it with --force") from None
