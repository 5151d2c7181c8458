"""The versions of the libraries behind a result."""

from __future__ import annotations

import platform
import sys

from hpc_heston._version import __version__
from hpc_heston.runtime.mpi_start import library


def versions() -> dict[str, str]:
    """Of the libraries that this process has loaded."""
    found = {"hpc_heston": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "h5py", "mpi4py", "petsc4py"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = version
    if "h5py" in found:
        found["hdf5"] = sys.modules["h5py"].version.hdf5_version
    if "mpi4py.MPI" in sys.modules:
        found["mpi"] = library(sys.modules["mpi4py.MPI"])
    if "petsc4py.PETSc" in sys.modules:
        found["petsc"] = ".".join(map(str, sys.modules["petsc4py.PETSc"].Sys.getVersion()))
    return found
