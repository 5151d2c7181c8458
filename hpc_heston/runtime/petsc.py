"""Starting PETSc, which happens only when a solve needs it, and its database of options."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.mpi_start import start_mpi
from hpc_heston.runtime.team import INSTALL_HINT, has_petsc

# Options from PETSC_OPTIONS that each solve acts on, because PETSc itself would do so at exit, once for every rank.
deferred: dict[str, str] = {}


@cache
def petsc() -> Any:
    """The started `petsc4py.PETSc` module."""
    ours = "petsc4py.PETSc" not in sys.modules
    if ours:
        if not has_petsc():
            raise InputError("method", f"needs PETSc, which is not installed; {INSTALL_HINT}")
        mpi = start_mpi()
        import petsc4py

        # On this process alone, so that a sub-communicator can start PETSc while the other ranks do something else.
        petsc4py.init([sys.argv[0], "-no_signal_handler"], comm=mpi.COMM_SELF)
    from petsc4py import PETSc

    # Its vectors are laid over our arrays of doubles, so any other build would give wrong numbers.
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        kind = "complex numbers" if scalar.kind == "c" else f"{8 * scalar.itemsize}-bit precision"
        raise InputError("PETSc", f"this one was built for {kind}; use a build for real numbers in double precision")
    if ours and PETSc.Options().hasName("log_view"):
        deferred["log_view"] = PETSc.Options().getString("log_view", "")
        PETSc.Options().delValue("log_view")
    if ours and not PETSc.Options().hasName("options_left"):
        PETSc.Options().setValue("options_left", "0")  # a debugging build would list them on stdout, from every rank
    return PETSc


def largest_index() -> int:
    return int(np.iinfo(petsc().IntType).max)


def check_indices(points: int, entries_per_rank: int) -> None:
    """Refuse a grid whose points, or whose matrix entries on one rank, PETSc's integers cannot count."""
    if max(points, entries_per_rank) > largest_index():
        what, mend = f"{points:,} points", "fewer points"
        if points <= largest_index():
            what, mend = f"{entries_per_rank:,} matrix entries on a rank", "more ranks"
        raise InputError(
            "grid", f"{what} are past PETSc's 32-bit indices; use {mend}, or a PETSc built --with-64-bit-indices"
        )


@contextmanager
def overriding(options: Mapping[str, str]) -> Iterator[None]:
    """Put options, named without their dash, into the database for the length of the block."""
    database = petsc().Options()
    before = {name: database.getString(name, "") for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database.delValue(name)  # which also forgets that it was read
            database.setValue(name, value or None)
        yield
    finally:
        for name in options:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value or None)


@contextmanager
def defaults(options: Mapping[str, str], prefix: str = "") -> Iterator[None]:
    """Like `overriding`, for those of the options that the user has not set."""
    database = petsc().Options()
    with overriding({prefix + name: value for name, value in options.items() if not database.hasName(prefix + name)}):
        yield


def was_read(name: str) -> bool:
    """Whether anything on this rank has asked for an option since it was set."""
    database = petsc().Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    used = ctypes.c_int(0)  # older petsc4py does not wrap the function
    ctypes.CDLL(petsc().__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
