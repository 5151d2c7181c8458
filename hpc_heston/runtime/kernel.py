"""The `kernel` decorator: Numba compilation with a disk cache that many ranks can share."""

from __future__ import annotations

import fcntl
import inspect
import logging
import os
import pickle
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import FunctionCache
from numba.core.event import install_timer
from numba.core.runtime import rtsys

from hpc_heston.runtime.launcher import launch

_PACKAGE = __name__.partition(".")[0]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
NOTICE = "note: compiling the numerical kernels for this CPU, which takes some seconds; later runs will reuse them"
_SILENT_SECONDS = 1.0


class _Notice:
    """Says once, on the first rank, why a run is slow to start. A kernel that compiles quickly passes in silence."""

    def __init__(self) -> None:
        self._spent, self._given = 0.0, False
        self._since: float | None = None

    def tick(self, compiling: bool) -> None:
        now = time.monotonic()
        self._spent += 0.0 if self._since is None else now - self._since
        self._since = now if compiling else None
        if self._spent > _SILENT_SECONDS and not self._given:
            self._given = True
            if (started := launch()) is None or started.rank == 0:
                logging.getLogger(_PACKAGE).warning(NOTICE)


_notice = _Notice()


@cache
def _checksum(path: str) -> int:
    return zlib.crc32(Path(path).read_bytes())


def _sources(function: Any) -> set[str]:
    """The files of a kernel and of all of this package's compiled code that it calls."""
    files = {inspect.getfile(function)}
    for name in function.__code__.co_names:
        used = function.__globals__.get(name)
        inner = getattr(used, "py_func", None) or getattr(used, "__wrapped__", None)
        if inner is not None and inner is not function and inner.__module__.startswith(_PACKAGE):
            files |= _sources(inner)
    return files


class _SharedCache(FunctionCache):
    """On a miss one process compiles, under a file lock, and the others wait and load what it wrote.

    Numba's own key already holds the CPU model, and it moves to the user's cache folder if the package is read-only.
    """

    _lock: IO[bytes] | None = None

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba notices a change to the kernel's own file only, and would keep stale copies of what the kernel calls.
        return (*super()._index_key(sig, codegen), tuple(map(_checksum, sorted(_sources(self._py_func)))))

    def _load(self, sig: Any, target_context: Any) -> Any:
        # Numba's own loader first imports all that its compiler knows, SciPy included: a third of a second that loaded
        # code has no use for. It needs only the allocator.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a cache that a crash has damaged is compiled anew
            with suppress(OSError):
                self.flush()
            return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = self._load(sig, target_context)
        if found is None:
            _notice.tick(compiling=True)
            with suppress(OSError):  # without locks, as on some Lustre mounts, each process compiles for itself
                self._impl.locator.ensure_cache_path()
                self._lock = open(os.path.join(self.cache_path, f"{self._impl.filename_base}.lock"), "ab")  # noqa: SIM115
                fcntl.flock(self._lock, fcntl.LOCK_EX)
            found = self._load(sig, target_context)
            if found is not None:
                self._unlock()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run a compilation, and no more
            super().save_overload(sig, data)
        self._unlock()

    def _unlock(self) -> None:
        _notice.tick(compiling=False)
        if self._lock is not None:
            self._lock.close()
            self._lock = None


@contextmanager
def compile_time() -> Iterator[list[float]]:
    """Gives a list, which on leaving gains the seconds spent within on compiling kernels or loading them, if any."""
    seconds: list[float] = []
    with install_timer("numba:compiler_lock", seconds.append):
        yield seconds


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call. Floating point stays IEEE, but for fused multiply-adds; division by zero gives inf."""
    return _compiled(function, True)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no array and returns none.

    It then needs no reference counts, which cost as much as the arithmetic when many arrays are passed on a small grid.
    """
    return _compiled(function, False)


class _Inlined:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function

    def __call__(self, *arguments: Any) -> Any:
        return self._alone(*arguments)

    @cached_property
    def _alone(self) -> Any:
        return inner_kernel(self.py_func)

    @cached_property
    def _part(self) -> Any:
        options = {"forceinline": True, "no_cpython_wrapper": True}
        return numba.njit(**_OPTIONS, **options, _nrt=False)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._part)


def inlined(function: Callable[..., Any]) -> Any:
    """An inner kernel that is built into the kernels that call it, so that its arguments cost nothing.

    Only a call from Python compiles the code that unpacks Python's arguments, which takes longer than most bodies.
    """
    return _Inlined(function)


def _compiled(function: Callable[..., Any], counting: bool) -> Any:
    compiled = numba.njit(**_OPTIONS, _nrt=counting)(function)
    with suppress(RuntimeError, AttributeError):  # no writable folder anywhere, or NUMBA_DISABLE_JIT
        compiled._cache = _SharedCache(compiled.py_func)
    return compiled
