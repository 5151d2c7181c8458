"""File names as users give them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten


def user_path(name: Any, field: str = "path") -> Path:
    """`name` as a path, with a leading ~ expanded: no shell does so in a job file, in Python or after `--output=`."""
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise InputError(field, f"must be the name of a file, not {shorten(name)}")
    return Path(os.path.expanduser(name))
