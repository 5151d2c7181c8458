"""The checks behind `doctor`. Each is collective, and gives every rank the same finding."""

from __future__ import annotations

import importlib
import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING, Any, NamedTuple

from hpc_heston.runtime.errors import HestonError, SolveError
from hpc_heston.runtime.petsc import largest_index, petsc
from hpc_heston.runtime.team import INSTALL_HINT, Team, has_petsc
from hpc_heston.runtime.versions import versions

if TYPE_CHECKING:
    from hpc_heston.results.solution import Solution

OK, MISSING, FAILED = "ok", "missing", "FAILED"
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "pydantic", "matplotlib")


class Finding(NamedTuple):
    item: str
    status: str
    detail: str


def examine(team: Team) -> list[Finding]:
    """What needs something that has failed is left out."""
    libraries = _attempt(team, "libraries", partial(_libraries, team))
    if has_petsc():
        toolkit = _attempt(team, "PETSc and MPI", partial(_toolkit, team))
    else:
        needs = "they are needed for several ranks and for the methods that use PETSc's solvers"
        toolkit = Finding("PETSc and MPI", MISSING, f"{needs}; {INSTALL_HINT}")
    findings = [libraries, toolkit, _attempt(team, "ranks", partial(_ranks, team))]
    if libraries.status == FAILED or (toolkit.status == FAILED and team.size > 1):
        return findings
    from hpc_heston.cluster import trial  # only now, since it loads the libraries that were just checked

    findings.append(_hdf5(team))
    solved: dict[str, Solution] = {}
    for method in trial.STEPS if toolkit.status == OK else ["adi"]:
        findings.append(_attempt(team, f"solve by {method}", partial(trial.solve_put, team, method, solved)))
    if "adi" in solved:
        findings.append(_attempt(team, "write and read", partial(trial.round_trip, team, solved["adi"])))
    return findings


def _attempt(team: Team, item: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding(item, OK, check())
    except HestonError as error:
        return Finding(item, FAILED, str(error))
    except Exception as error:
        if team.size > 1:  # the other ranks may be waiting for this one
            raise
        return Finding(item, FAILED, f"{type(error).__name__}: {error}")


def _load(team: Team, name: str, load: Callable[[], Any]) -> None:
    with team.agree():
        try:
            load()
        except HestonError:
            raise
        except Exception as error:
            raise SolveError(f"{name} does not load on rank {team.rank} ({error}); install it again") from None


def _libraries(team: Team) -> str:
    for name in _LIBRARIES:
        _load(team, name, partial(importlib.import_module, name))
    found = versions() | {name: metadata.version(name) for name in ("pydantic", "matplotlib")}
    return ", ".join(f"{name} {found[name]}" for name in ("hpc_heston", "python", *_LIBRARIES))


def _toolkit(team: Team) -> str:
    _load(team, "petsc4py or mpi4py", petsc)
    found = versions()
    extras = [name for name in ("hypre", "mumps") if petsc().Sys.hasExternalPackage(name)]
    built = f"PETSc {found['petsc']} {'with ' + ' and '.join(extras) if extras else 'without hypre or mumps'}"
    built += f", real doubles, {largest_index().bit_length() + 1}-bit indices (up to {largest_index():.1e} points)"
    return f"{built}, {found['mpi']}, mpi4py {found['mpi4py']}"


def _ranks(team: Team) -> str:
    hosts, stacks = zip(*team.allgather((platform.node(), versions())), strict=True)
    for rank, stack in enumerate(stacks):
        if unlike := [name for name in stack if stack[name] != stacks[0].get(name)]:
            raise SolveError(f"rank {rank} on {hosts[rank]} has another {unlike[0]} than rank 0; use one environment")
    if team.size == 1:
        return "1" + "; to check several, run `mpiexec -n 2 hpc-heston doctor`" * has_petsc()
    return f"{team.size} on {len(set(hosts))} host{'s' * (len(set(hosts)) > 1)}"


def _hdf5(team: Team) -> Finding:
    import h5py

    if h5py.get_config().mpi:
        how = "parallel: each rank writes its own block"
    elif team.size > 1:
        how = "serial: blocks are written through rank 0, to the same file but more slowly"
    else:
        how = "serial in this process, which is all that one rank needs"
    return Finding("HDF5", OK, f"{h5py.version.hdf5_version}, {how}")
