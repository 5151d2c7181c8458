"""Making an HDF5 file on a disk that may be full.

HDF5 cannot close a file after a write has failed: it is left in a state that crashes the process, then or on the next
file. So it is told that every write succeeds, and the first failure is raised once it has closed.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import h5py


class _DeferredErrors:
    """As much of a binary file as h5py asks for."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._place, self._size = descriptor, 0, 0
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: self._size}[whence]
        return self._place

    def tell(self) -> int:
        return self._place

    def read(self, count: int) -> bytes:
        data = os.pread(self._descriptor, count, self._place).ljust(count, b"\0")
        self._place += count
        return data

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        while done < len(view) and self.failure is None:
            try:
                done += os.pwrite(self._descriptor, view[done:], self._place + done)
            except OSError as error:
                self.failure = error.with_traceback(None)
        self._place += len(view)
        self._size = max(self._size, self._place)
        return len(view)

    def truncate(self, size: int) -> None:
        self._size = size
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            self.failure = self.failure or error

    def flush(self) -> None:
        """Nothing is buffered."""


@contextmanager
def new_hdf5(raw: IO[bytes]) -> Iterator[Any]:
    """An `h5py.File` in the empty file `raw`, in the oldest layout that has checksums on its headers."""
    deferring = _DeferredErrors(raw.fileno())
    try:
        with h5py.File(deferring, "w", libver=("v108", "v108")) as file:
            yield file
    finally:
        if deferring.failure is not None:
            raise deferring.failure
