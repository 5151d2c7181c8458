"""The checkpoint file: HDF5, the same whatever the rank count.

    /header    JSON in UTF-8: the job, the step reached, the steppers' scalars, the checksum of each field
    /plan      nodes and steps
    /samples   values of the job's functions
    /counts    iterations so far, by leg and solver
    /leg0_value and so on: the fields, [variance, spot]

The attribute `digest` is the SHA-256 of everything but the fields.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_heston._version import __version__
from hpc_heston.results.checksum import checksums
from hpc_heston.results.field_writer import write_fields
from hpc_heston.results.hdf5 import checked_text, open_file
from hpc_heston.results.store import SLAB, Blocks
from hpc_heston.results.writer import format_version
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.partition import Partition

FORMAT_VERSION = 2  # the newest
_AFRESH = "delete it to start afresh"


class Record(NamedTuple):
    """All of a checkpoint but its fields."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def refusal(path: Path, problem: str) -> InputError:
    return InputError("checkpoint", f"{path} {problem}; {_AFRESH}, or write to another file")


def _digest(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.size} ".encode() + array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def write(path: Path, record: Record, blocks: dict[str, np.ndarray], partition: Partition) -> None:
    """Replace the file by `record` and the fields of `blocks`, or leave it as it was. Collective."""
    header = record.header | {"checksums": checksums(blocks, partition), "written_by": __version__}
    arrays = record.arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    used = [key.removeprefix("model.") for key, value in record.header.get("job", {}).items() if value]

    def describe(file: Any) -> None:
        file.attrs.update(format=checked_text("hpc_heston checkpoint"), format_version=format_version(used))
        file.attrs.update(digest=checked_text(_digest(arrays)), digested=checked_text(json.dumps(sorted(arrays))))
        for name, array in arrays.items():
            file.create_dataset(name, data=array, track_times=False)

    write_fields(path, Blocks(partition, dict(blocks)), describe)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with open_file(path, "checkpoint", FORMAT_VERSION, "checkpoint") as file:
            yield file
    except InputError as error:
        problem, _, mend = error.problem.removeprefix(f"{path} ").rpartition("; ")
        if mend.startswith("upgrade"):
            raise
        raise refusal(path, problem) from None


def read(path: Path) -> Record:
    """For one rank."""
    with _opened(path) as file:
        names = json.loads(file.attrs["digested"])
        if sum(file[name].nbytes for name in names) > path.stat().st_size:
            raise ValueError("its arrays are longer than the file")
        arrays = {name: file[name][()] for name in names}
        if _digest(arrays) != file.attrs["digest"].decode():
            raise ValueError("its header does not match its checksum")
        return Record(json.loads(arrays.pop("header").tobytes()), arrays)


def read_fields(path: Path, record: Record, blocks: dict[str, np.ndarray], partition: Partition) -> None:
    """Fill `blocks` from the file whose other contents are `record`. Collective."""
    header = record.header
    if missing := sorted(set(blocks) - set(header["checksums"])):
        raise refusal(path, f"lacks the field {missing[0]}; finish it with hpc_heston {header['written_by']}")
    # Nodes with scratch disks of their own do not see rank 0's file.
    if partition.team.any(not os.access(path, os.R_OK)):
        _read_through_root(path, blocks, partition)
    else:
        with partition.team.agree(), _opened(path) as file:
            for name, block in blocks.items():
                for rows in _slabs(partition.rows, block.shape[1]):
                    block[_within(rows, partition.rows)] = _slab(file, name, partition, rows, partition.columns)
    for name, checksum in checksums(blocks, partition).items():
        if checksum != header["checksums"][name]:
            raise refusal(path, f"is damaged (the field {name} does not match its checksum)")


def _slabs(rows: slice, width: int) -> Iterator[slice]:
    height = max(SLAB // width, 1)
    return (slice(row, min(row + height, rows.stop)) for row in range(rows.start, rows.stop, height))


def _within(rows: slice, outer: slice) -> slice:
    """The part of `outer` that `rows` covers, counted from its start."""
    return slice(max(rows.start - outer.start, 0), max(min(rows.stop, outer.stop) - outer.start, 0))


def _slab(file: Any, name: str, partition: Partition, rows: slice, columns: slice) -> np.ndarray:
    if file[name].shape != partition.shape:
        raise ValueError(f"the field {name} does not fit the mesh")
    return file[name][rows, columns]


def _read_through_root(path: Path, blocks: dict[str, np.ndarray], partition: Partition) -> None:
    def whole_rows(name: str, rows: slice) -> np.ndarray:
        with _opened(path) as file:
            return _slab(file, name, partition, rows, slice(None))

    for name, block in blocks.items():
        for rows in _slabs(slice(0, partition.shape[0]), partition.shape[1]):
            slab = partition.team.on_root(partial(whole_rows, name, rows))
            block[_within(rows, partition.rows)] = slab[_within(partition.rows, rows), partition.columns]
