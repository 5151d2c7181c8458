"""What the post-processing functions are given: a file or a solution, and words from a list."""

from __future__ import annotations

import os
from typing import Any

from hpc_heston.inputs.spec import to_word
from hpc_heston.results.hdf5 import open_file
from hpc_heston.results.reader import load
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.team import Team

Result = Solution | str | os.PathLike[str]


def opened(result: Result, field: str = "result") -> Solution:
    if isinstance(result, Solution):
        return result
    if not isinstance(result, str | os.PathLike):
        raise InputError(field, f"must be a Solution or the name of a result file, not {shorten(result)}")
    try:
        return load(result)
    except InputError:
        if is_kind(result, "study"):
            raise InputError(field, f"{result} is a study; give a result, or in Python open it with Study()") from None
        raise


def is_kind(result: Any, kind: str) -> bool:
    """Whether `result` names a file of ours of this kind, in whatever version."""
    try:
        with open_file(user_path(result), kind, 2**62):
            return True
    except InputError:
        return False


def holders(*solutions: Solution) -> Team:
    """The ranks that must read these solutions together. A file is read by one alone."""
    return max((solution._store.partition.team for solution in solutions), key=lambda team: team.size)


def choice(field: str, value: Any, known: Any) -> str:
    word = to_word(value)
    if not isinstance(word, str) or word not in known:
        mend = "the derivative in time is 'decay'" if word == "theta" and "decay" in known else suggest(word, known)
        raise InputError(field, f"{shorten(value)} is not known; {mend}")
    return word
