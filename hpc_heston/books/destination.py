"""The file that a priced book goes to."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hpc_heston.results.rescue import spare_paths
from hpc_heston.results.whole_files import KeptElsewhere, whole_file
from hpc_heston.runtime.errors import HestonError, InputError
from hpc_heston.runtime.paths import user_path


class Destination(NamedTuple):
    """The file for the priced book, in one of the formats of `render_table`."""

    path: Path
    format: str
    force: bool


def destination(output: Any, source: Any, format: str | None, force: bool) -> Destination | None:
    """Unless `format` is given it is JSON for a name that ends in .json, and otherwise CSV."""
    if output is None:
        return None
    path = user_path(output)
    if path.suffix.lower() in (".xlsx", ".xls", ".h5"):
        raise InputError("output", f"{path} would hold text; name a .csv or .json file")
    if isinstance(source, str | os.PathLike) and path.resolve() == user_path(source).resolve():
        raise InputError("output", f"{path} is the book itself; choose another name")
    return Destination(path, format or ("json" if path.suffix.lower() == ".json" else "csv"), force)


def write_or_rescue(output: Destination, content: bytes) -> None:
    """If the file cannot be written, write it somewhere else and raise `KeptElsewhere`, which says where."""
    try:
        with whole_file(output.path, output.force) as file:
            file.write(content)
    except HestonError as error:
        for spare in spare_paths(output.path):
            with suppress(HestonError), whole_file(spare, False) as file:
                file.write(content)
            if spare.exists():
                raise KeptElsewhere(
                    f"{output.path} could not be written; the priced book is in {spare} instead"
                ) from error
        raise
