"""Files that get their name only when they are whole, and opening our HDF5 files with care."""

from __future__ import annotations

import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpc_heston.runtime.errors import InputError, SolveError


class KeptElsewhere(SolveError):
    """A file was written whole, but not under the name that was asked for."""


def hidden(path: Path, ending: str) -> Path:
    """A name beside `path` that belongs to it alone, and is short enough however long its own is."""
    return path.with_name(f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}.{ending}")


def checked_text(text: str) -> np.ndarray:
    """Text for an attribute, of fixed length so that it is stored in the header, under its checksum.

    Text of variable length goes in a heap that has none, and HDF5 hangs or crashes on reading a damaged one.
    """
    encoded = text.encode()
    return np.array(encoded, h5py.string_dtype("utf-8", max(len(encoded), 1)))


def temporary_name(path: Path) -> Path:
    return hidden(path, f"{secrets.token_hex(4)}.partial")


def clear_partials(path: Path) -> None:
    """Remove what killed writers of `path` left behind. The caller must know that none is at work."""
    start = hidden(path.resolve(), "")
    with suppress(OSError):
        for other in start.parent.iterdir():
            if other.name.startswith(start.name) and other.suffix == ".partial":
                other.unlink()


def check_writable(path: Path, force: bool, size: float = 0, field: str = "output") -> None:
    """Refuse now what could not be written later."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(field, f"{path} is a folder or a device; name a file, as result.h5")
        if path.exists() and not force:
            raise InputError(field, f"{path} exists; choose another name, or replace it with --force (force=True)")
        path = path.resolve()
        if not path.parent.is_dir():
            raise InputError(field, f"the folder {path.parent} does not exist; make it or choose another")
        trial = temporary_name(path)
        trial.touch()
        trial.unlink(missing_ok=True)
        free = shutil.disk_usage(path.parent).free
    except (OSError, RuntimeError) as error:
        raise InputError(field, f"{path} cannot be written ({_reason(error)}); choose another place") from None
    if size > free:
        raise InputError(field, f"{path} needs {size / 1e6:,.1f} MB, but {free / 1e6:,.1f} MB are free; make room")


def _reason(error: Exception) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else " ".join(str(error).split())[:200]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn what the system or HDF5 raises within the block into one message about `path`."""
    try:
        yield
    except (OSError, RuntimeError, ValueError) as error:
        if isinstance(error, SolveError | InputError):
            raise
        raise SolveError(f"{path} could not be written ({_reason(error)}); any earlier file there is intact") from None


@contextmanager
def whole_file(path: Path, force: bool, field: str = "output") -> Iterator[IO[bytes]]:
    """A binary file of any kind that gets its name only once the block has written all of it. For one rank."""
    check_writable(path, force, field=field)
    path = path.resolve()
    temporary = temporary_name(path)
    try:
        with writing(path), open(temporary, "x+b") as file:
            yield file
        if (kept := publish(path, temporary, force)) != path:
            raise KeptElsewhere(f"{path} appeared in the meantime and was left alone; the new file is {kept}")
    finally:
        with suppress(OSError):
            temporary.unlink()


def publish(path: Path, temporary: Path, force: bool) -> Path:
    """Sync `temporary` and name it `path`, or something like it if that is taken. Returns the name."""
    with writing(path):
        with open(temporary, "rb") as raw:
            os.fsync(raw.fileno())
        if not force and path.exists():
            path = path.with_name(f"{path.stem}.{secrets.token_hex(4)}{path.suffix}")
        os.replace(temporary, path)
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return path


@contextmanager
def open_file(path: Path, kind: str, newest: int, field: str = "file") -> Iterator[Any]:
    """Read a file of ours whose `format` attribute is "hpc_heston `kind`", in a version up to `newest`."""
    try:
        if path.is_fifo():  # opening one would wait for a writer
            raise InputError(field, f"{path} is a pipe, which HDF5 cannot read; give a file")
        with open(path, "rb") as raw:
            signature = raw.read(8)
    except OSError as error:
        raise InputError(field, f"{path} cannot be read ({_reason(error)}); check the name") from None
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
        raise InputError(field, f"{path} is cut off or damaged ({_reason(error)}); copy or compute it again") from None
