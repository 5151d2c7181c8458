"""A background thread whose start cannot hang."""

from __future__ import annotations

import threading
from typing import Any

_START_SECONDS = 30.0


class _Started(threading.Event):
    def wait(self, timeout: float | None = None) -> bool:
        if not super().wait(_START_SECONDS):
            raise MemoryError("a new thread did not start")
        return True


class Background(threading.Thread):
    """Python's own `start` waits for ever if the new thread runs out of memory before it reports."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(daemon=True, **arguments)
        self._started = _Started()
