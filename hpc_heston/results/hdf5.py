"""Our HDF5 files: text that is safe to store in them, and opening them with care."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_heston.results.whole_files import reason_of
from hpc_heston.runtime.errors import InputError, SolveError


def checked_text(text: str) -> np.ndarray:
    """Text for an attribute, of fixed length so that it is stored in the header, under its checksum.

    Text of variable length goes in a heap that has none, and HDF5 hangs or crashes on reading a damaged one.
    """
    encoded = text.encode()
    return np.array(encoded, h5py.string_dtype("utf-8", max(len(encoded), 1)))


@contextmanager
def open_file(path: Path, kind: str, newest: int, field: str = "file") -> Iterator[Any]:
    """Read a file of ours whose `format` attribute is "hpc_heston `kind`", in a version up to `newest`."""
    try:
        if path.is_fifo():  # opening one would wait for a writer
            raise InputError(field, f"{path} is a pipe, which HDF5 cannot read; give a file")
        with open(path, "rb") as raw:
            signature = raw.read(8)
    except OSError as error:
        raise InputError(field, f"{path} cannot be read ({reason_of(error)}); check the name") from None
    if signature != b"\x89HDF\r\n\x1a\n":
        raise InputError(field, f"{path} is not an HDF5 file; give a {kind} that hpc-heston wrote")
    try:
        # Given a name, HDF5 would lock the file, which some mounts refuse. Told not to, it clashes with any h5py or
        # xarray that has the file open in this process, and versions before 1.10.7 cannot be told.
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            found = file.attrs.get("format")
            found = found.decode(errors="replace") if isinstance(found, bytes) else found
            if not isinstance(found, str) or not found.startswith("hpc_heston "):
                raise InputError(field, f"{path} is an HDF5 file from another program; give a {kind} of hpc-heston")
            if found != f"hpc_heston {kind}":
                raise InputError(field, f"{path} is a {found.removeprefix('hpc_heston ')}; give a {kind}")
            if (version := int(file.attrs["format_version"])) > newest:
                raise InputError(field, f"{path} has format version {version}, past {newest}; upgrade hpc_heston")
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if isinstance(error, SolveError | InputError):
            raise
        raise InputError(
            field, f"{path} is cut off or damaged ({reason_of(error)}); copy or compute it again"
        ) from None
