"""The finished rows of a book, kept on disk as they come, so that a run that is killed loses none of them.

After a first line that names the format, each line holds a checksum and then, as JSON, the digest of a group of trades
and their results. A line that was cut off or damaged fails its checksum, and that group is priced again.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_heston._version import __version__
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.tables import tell

_FIRST_LINE = b"hpc_heston priced rows, format 1\n"
_SYNC_SECONDS = 5.0  # a killed process loses nothing; a machine that fails loses what came since the last sync


def digest(*inputs: Any) -> str:
    """Of all that a group's results depend on: tables of inputs, numbers, and this version of the program."""
    text = json.dumps([__version__, *inputs], default=lambda table: table.__dict__)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class Journal:
    """For one rank, which must hold the file's lock. `kept` has the results in the file, by their group's digest."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.kept: dict[str, list[Any]] = {}
        self.failed = False
        self._synced = time.monotonic()
        try:
            data = path.read_bytes() if path.exists() else b""
        except OSError as error:
            raise InputError("checkpoint", f"{path} cannot be read: {error.strerror}") from None
        if not _FIRST_LINE.startswith(data[: len(_FIRST_LINE)]):
            raise InputError("checkpoint", f"{path} is not a book's checkpoint; move it, or write to another file")
        for line in data.split(b"\n")[1:]:
            checksum, _, record = line.partition(b" ")
            if record and checksum == b"%08x" % zlib.crc32(record):
                key, results = json.loads(record)
                self.kept[key] = results
        # What the next write must start with: the rest of the first line, or the end of a line that was cut off.
        self._lead = _FIRST_LINE[len(data) :] or (b"" if data.endswith(b"\n") else b"\n")

    def add(self, key: str, results: Sequence[Any]) -> None:
        record = json.dumps([key, results]).encode()
        try:
            with open(self.path, "ab") as file:
                file.write(self._lead + b"%08x %s\n" % (zlib.crc32(record), record))
                file.flush()
                if time.monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
            self._lead = b""
        except OSError as error:
            if not self.failed:
                message = f"{self.path} could not be written ({error.strerror}); pricing goes on, but may not be kept"
                tell(f"warning: {message}")  # warnings are off while pricing
            self.failed = True
            with suppress(OSError):
                self._lead = _FIRST_LINE[self.path.stat().st_size :] or b"\n"

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()
