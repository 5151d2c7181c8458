"""Writing distributed fields to one HDF5 file, whole or not at all, and opening such files with care.

Rank 0 lays the file out alone, under a temporary name, and reserves its space. The blocks then go in through MPI-IO if
h5py has it, or else in slabs through rank 0. The file is synced and only then given its name.
"""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpc_heston.results.full_disk import new_hdf5
from hpc_heston.results.store import Store
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.runtime.team import Team

SLAB = 2**20  # numbers moved at a time


def hidden(path: Path, ending: str) -> Path:
    """A name beside `path` that belongs to it alone, and is short enough however long its own is."""
    return path.with_name(f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}.{ending}")


def checked_text(text: str) -> np.ndarray:
    """Text for an attribute, of fixed length so that it is stored in the header, under its checksum.

    Text of variable length goes in a heap that has none, and HDF5 hangs or crashes on reading a damaged one.
    """
    encoded = text.encode()
    return np.array(encoded, h5py.string_dtype("utf-8", max(len(encoded), 1)))


def _temporary(path: Path) -> Path:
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
        trial = _temporary(path)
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
def _writing(path: Path) -> Iterator[None]:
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
    temporary = _temporary(path)
    try:
        with _writing(path), open(temporary, "x+b") as file:
            yield file
        if (kept := _publish(path, temporary, force)) != path:
            raise SolveError(f"{path} appeared in the meantime and was left alone; the new file is {kept}")
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_fields(path: Path, store: Store, describe: Callable[[Any], None], force: bool = True) -> None:
    """Write every field of `store`. `describe` adds the rest to the open file, on rank 0 alone. Collective."""
    team = store.partition.team
    path, temporary = team.on_root(lambda: (path.resolve(), _temporary(path.resolve())))
    try:
        team.on_root(lambda: _lay_out(path, temporary, store, describe))
        shared = team.size > 1 and h5py.get_config().mpi
        # Nodes with scratch disks of their own do not see rank 0's file.
        if shared and not team.any(not os.access(temporary, os.W_OK)):
            _write_together(path, temporary, store, team)
        else:
            _write_through_root(path, temporary, store, team)
        kept = team.on_root(lambda: _publish(path, temporary, force))
    finally:
        if team.rank == 0:
            with suppress(OSError):
                temporary.unlink()
    if kept != path:
        raise SolveError(f"{path} appeared in the meantime and was left alone; the result is in {kept}")


def _lay_out(path: Path, temporary: Path, store: Store, describe: Callable[[Any], None]) -> None:
    with _writing(path), open(temporary, "x+b", buffering=0) as raw:
        fields = {
            name: (*([layers] if layers else []), *store.partition.shape) for name, layers in store.layers().items()
        }
        with new_hdf5(raw) as file:
            for name, shape in fields.items():
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                layout.set_obj_track_times(False)
                h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple(shape), dcpl=layout)
            describe(file)
        _reserve(raw.fileno())


def _reserve(descriptor: int) -> None:
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise


def _slabs(store: Store) -> Iterator[tuple[str, tuple[Any, ...], np.ndarray]]:
    """This rank's share of every field: name, place in the dataset, values."""
    everything = [slice(0, count) for count in store.partition.shape]
    for name, layers in store.layers().items():
        for layer in range(layers) if layers else [None]:  # type: ignore[list-item]
            for row, column, piece in store.pieces(name, layer, *everything):
                height = max(SLAB // piece.shape[1], 1)
                for start in range(0, len(piece), height):
                    slab = np.ascontiguousarray(piece[start : start + height])
                    place = slice(row + start, row + start + len(slab)), slice(column, column + slab.shape[1])
                    yield name, place if layer is None else (layer, *place), slab


def _write_together(path: Path, temporary: Path, store: Store, team: Team) -> None:
    # Independent writes: a rank that fails still reaches the collective close.
    with team.agree(), _writing(path), h5py.File(temporary, "r+", driver="mpio", comm=team.comm) as file:
        datasets = {name: file[name] for name in store.layers()}
        for name, place, slab in _slabs(store):
            datasets[name][place] = slab
    with team.agree(), _writing(path), open(temporary, "rb") as raw:
        os.fsync(raw.fileno())


def _write_through_root(path: Path, temporary: Path, store: Store, team: Team) -> None:
    comm = team.comm.Dup() if team.size > 1 else None

    def arrivals() -> Iterator[tuple[str, tuple[Any, ...], np.ndarray]]:
        yield from _slabs(store)
        for rank in range(1, team.size):
            yield from iter(lambda: comm.recv(source=rank), None)  # type: ignore[union-attr]  # noqa: B023

    try:
        with team.agree():
            if team.rank:
                for slab in _slabs(store):
                    comm.ssend(slab, 0)  # type: ignore[union-attr]
                comm.ssend(None, 0)  # type: ignore[union-attr]
            else:
                _receive(path, temporary, arrivals())
    finally:
        if comm is not None:
            comm.Free()


def _receive(path: Path, temporary: Path, slabs: Iterator[tuple[str, tuple[Any, ...], np.ndarray]]) -> None:
    try:
        with _writing(path), h5py.File(temporary, "r+", locking=False) as file:
            for name, place, slab in slabs:
                file[name][place] = slab
    finally:
        for _ in slabs:  # the other ranks go on sending after a failure here
            pass


def _publish(path: Path, temporary: Path, force: bool) -> Path:
    with _writing(path):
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
        with h5py.File(path, "r", locking=False) as file:
            found = file.attrs.get("format")
            found = found.decode(errors="replace") if isinstance(found, bytes) else found
            if not isinstance(found, str) or not found.startswith("hpc_heston "):
                raise InputError(field, f"{path} is an HDF5 file from another program; give a {kind} of hpc-heston")
            if found != f"hpc_heston {kind}":
                raise InputError(field, f"{path} is a {found.removeprefix('hpc_heston ')}; give a {kind}")
            if (version := int(file.attrs["format_version"])) > newest:
                raise InputError(field, f"{path} has format version {version}, past {newest}; upgrade hpc_heston")
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        if isinstance(error, SolveError | InputError):
            raise
        raise InputError(field, f"{path} is cut off or damaged ({_reason(error)}); copy or compute it again") from None
