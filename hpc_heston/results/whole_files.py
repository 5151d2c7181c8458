"""Files of any kind that get their name only when they are whole."""

from __future__ import annotations

import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hpc_heston.runtime.errors import InputError, SolveError


class KeptElsewhere(SolveError):
    """A file was written whole, but not under the name that was asked for."""


def hidden(path: Path, ending: str) -> Path:
    """A name beside `path` that belongs to it alone, and is short enough however long its own is."""
    return path.with_name(f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}.{ending}")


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
        raise InputError(field, f"{path} cannot be written ({reason_of(error)}); choose another place") from None
    if size > free:
        raise InputError(field, f"{path} needs {size / 1e6:,.1f} MB, but {free / 1e6:,.1f} MB are free; make room")


def reason_of(error: Exception) -> str:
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
        raise SolveError(
            f"{path} could not be written ({reason_of(error)}); any earlier file there is intact"
        ) from None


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
