"""Writing distributed fields to one HDF5 file, whole or not at all.

Rank 0 lays the file out alone, under a temporary name, and reserves its space. The blocks then go in through MPI-IO if
that is possible and works, or else in slabs through rank 0. The file is synced and only then given its name.
"""

from __future__ import annotations

import errno
import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_heston.results.full_disk import new_hdf5
from hpc_heston.results.store import Blocks, Slab, Store, slabs
from hpc_heston.results.whole_files import KeptElsewhere, publish, temporary_name, writing
from hpc_heston.runtime.errors import InputError, SolveError
from hpc_heston.runtime.freezes import timed_open
from hpc_heston.runtime.messages import without_advice
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.team import Team, all_arrive

# Open MPI builds the names of its lock files in 256 bytes, from the path and a suffix, and may crash on a longer one.
_LONGEST_MPI_PATH = 200
_STRAGGLER_SECONDS = 30.0  # how long a rank whose collective open has failed waits for the others to come out of it
Describe = Callable[[Any], None]


def write_fields(path: Path, store: Store, describe: Describe, force: bool = True) -> None:
    """Write every field of `store`. `describe` adds the rest to the open file, on rank 0 alone. Collective."""
    team = store.partition.team
    with _filled(path, store, describe) as (path, temporary):
        kept = team.on_root(lambda: publish(path, temporary, force))
    if kept != path:
        raise KeptElsewhere(f"{path} appeared in the meantime and was left alone; the result is in {kept}")


def rehearse(path: Path, team: Team, field: str = "output") -> None:
    """Refuse now if a small file cannot be written beside `path` by the very route that it will take. Collective."""
    partition = Partition((team.size, 1), 1, team, (team.size, 1))
    try:
        with _filled(path, Blocks(partition, {"value": np.ones((1, 1))}), lambda file: None):
            pass
    except SolveError as error:
        raise InputError(field, f"{without_advice(str(error))}; choose another place") from None


@contextmanager
def _filled(path: Path, store: Store, describe: Describe) -> Iterator[tuple[Path, Path]]:
    """The real path, and a complete file beside it that lasts as long as the block."""
    team = store.partition.team

    def names() -> tuple[Path, Path]:
        with writing(path):
            return path.resolve(), temporary_name(path.resolve())

    real, temporary = team.on_root(names)
    try:
        offsets = team.on_root(lambda: _lay_out(real, temporary, store, describe))
        if not (_can_write_together(temporary, team) and _wrote_together(real, temporary, store, offsets)):
            _write_through_root(real, temporary, store, offsets)
        yield real, temporary
    finally:
        if team.rank == 0:
            with suppress(OSError):
                temporary.unlink()


def _lay_out(path: Path, temporary: Path, store: Store, describe: Describe) -> dict[str, int]:
    """Make the file with room for the fields. Returns the byte at which each of them begins."""
    offsets = {}
    with writing(path), open(temporary, "x+b", buffering=0) as raw:
        with new_hdf5(raw) as file:
            for name, layers in store.layers().items():
                space = h5py.h5s.create_simple((*([layers] if layers else []), *store.partition.shape))
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                layout.set_obj_track_times(False)
                dataset = h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, space, dcpl=layout)
                offsets[name] = dataset.get_offset()
            describe(file)
        _reserve(raw.fileno())
    return offsets


def _reserve(descriptor: int) -> None:
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise


def _runs(slab: Slab, shape: tuple[int, int], offsets: dict[str, int]) -> Iterator[tuple[int, bytes]]:
    """The stretches of the file that a slab fills: the first byte of each, and its bytes."""
    height, width = shape
    first = offsets[slab.name] + 8 * (((slab.layer or 0) * height + slab.row) * width + slab.column)
    rows = slab.values.reshape(1, -1) if slab.values.shape[1] == width else slab.values
    return ((first + 8 * width * n, row.astype("<f8", copy=False).tobytes()) for n, row in enumerate(rows))


def _can_write_together(temporary: Path, team: Team) -> bool:
    name = os.fsencode(temporary)
    # ROMIO takes what stands before a colon for the name of a file system.
    if team.size == 1 or b":" in name or len(name) > _LONGEST_MPI_PATH:
        return False
    # Nodes with scratch disks of their own do not see rank 0's file.
    return not team.any(not (h5py.get_config().mpi and os.access(temporary, os.W_OK) and _can_map_memory()))


def _can_map_memory() -> bool:
    """Open MPI maps some while it opens a file. If that fails on one rank, all of them stay inside the open."""
    try:
        mmap.mmap(-1, 2**24).close()
    except OSError:
        return False
    return True


def _open_together(path: Path, temporary: Path, team: Team) -> Any:
    """MPI-IO's open can fail on one rank and leave the others inside it, or that rank too. Only an abort frees them."""
    roll = team.comm.Dup()  # so that the barrier cannot be matched with a call that the open makes
    with timed_open() if team.rank == 0 else nullcontext():
        try:
            file = h5py.File(temporary, "r+", driver="mpio", comm=team.comm)
        except (OSError, RuntimeError, ValueError):
            if not all_arrive(roll, _STRAGGLER_SECONDS):
                team.abort(f"error: MPI-IO could not open {path} on this rank; run the same command again to go on")
            raise
        else:
            roll.Ibarrier().Wait()
        finally:
            roll.Free()
    return file


def _wrote_together(path: Path, temporary: Path, store: Store, offsets: dict[str, int]) -> bool:
    """Whether MPI-IO has put every block in its place. It can fail without a word, so each rank reads its own back."""
    team = store.partition.team
    try:
        # Independent writes: a rank that fails still reaches the collective close.
        with team.agree(), writing(path), _open_together(path, temporary, team) as file:
            datasets = {name: file[name] for name in store.layers()}
            for slab in slabs(store):
                datasets[slab.name][slab.place()] = slab.values
        with team.agree(), writing(path), open(temporary, "rb", buffering=0) as raw:
            os.fsync(raw.fileno())
            runs = (run for slab in slabs(store) for run in _runs(slab, store.partition.shape, offsets))
            if any(os.pread(raw.fileno(), len(data), start) != data for start, data in runs):
                raise ValueError("it does not hold what was written")
    except SolveError as error:
        team.warn(f"through MPI-IO, {without_advice(str(error))}; rank 0 writes it instead")
        return False
    return True


def _write_through_root(path: Path, temporary: Path, store: Store, offsets: dict[str, int]) -> None:
    team = store.partition.team
    comm: Any = team.comm.Dup() if team.size > 1 else None

    def arrivals() -> Iterator[Slab]:
        yield from slabs(store)
        for rank in range(1, team.size):
            while (slab := comm.recv(source=rank)) is not None:
                yield slab

    try:
        with team.agree():
            if team.rank:
                for slab in slabs(store):
                    comm.ssend(slab, 0)
                comm.ssend(None, 0)
            else:
                _receive(path, temporary, arrivals(), store.partition.shape, offsets)
    finally:
        if comm is not None:
            comm.Free()


def _receive(
    path: Path, temporary: Path, arrivals: Iterator[Slab], shape: tuple[int, int], offsets: dict[str, int]
) -> None:
    """HDF5 is left out of this: its locks fail on some mounts, and it cannot close a file after a failed write."""
    try:
        with writing(path), open(temporary, "r+b") as raw:
            for slab in arrivals:
                for start, data in _runs(slab, shape, offsets):
                    raw.seek(start)
                    raw.write(data)
    finally:
        for _ in arrivals:  # the other ranks go on sending after a failure here
            pass
