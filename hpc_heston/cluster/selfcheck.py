"""The checks behind `doctor`. Each is collective, and gives every rank the same finding."""

from __future__ import annotations

import importlib
import os
import platform
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_heston.analytic import closed_form
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.results.reader import load
from hpc_heston.runtime.errors import HestonError, SolveError
from hpc_heston.runtime.petsc import largest_index, petsc
from hpc_heston.runtime.team import INSTALL_HINT, Team, has_petsc
from hpc_heston.runtime.versions import versions
from hpc_heston.solver.solve import solve

if TYPE_CHECKING:
    from hpc_heston.results.solution import Solution

OK, MISSING, FAILED = "ok", "missing", "FAILED"
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "pydantic", "matplotlib")
_SPOTS, _VARIANCES = np.array([8.0, 10.0, 12.0]), np.array([0.0625, 0.25])
_STEPS = {"adi": 192, "implicit": 64}
_ALLOWED = 2e-6  # of the strike: a few times the error of a sound installation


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
    findings.append(_hdf5(team))
    solved: dict[str, Solution] = {}
    for method in _STEPS if toolkit.status == OK else ["adi"]:
        findings.append(_attempt(team, f"solve by {method}", partial(_solve, team, method, solved)))
    if "adi" in solved:
        findings.append(_attempt(team, "write and read", partial(_round_trip, team, solved["adi"])))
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


def _solve(team: Team, method: str, solved: dict[str, Solution]) -> str:
    from hpc_heston.runtime.partition import SMALLEST_BLOCK

    model = Heston(kappa=5, theta=0.16, sigma=0.9, rho=-0.5, rate=0.1, dividend_yield=0.02)
    option = Option(type="put", strike=10, maturity=0.25)
    rows = max(41, SMALLEST_BLOCK * team.size)  # enough to share even among a prime number of ranks
    grid = Grid(spot_points=97, variance_points=rows, time_steps=_STEPS[method])
    solution = solve(
        model, option, grid, method, spots=_SPOTS, variances=_VARIANCES, error=False, progress=False, comm=team
    )
    solved[method], points = solution, (_SPOTS, _VARIANCES[:, None])
    misses = np.abs(solution.at(*points).price - closed_form(model, option, *points))
    error = np.max(team.allgather(misses.max() / option.strike))
    verdict = f"a European put is {error:.1e} of the strike from the closed form; {_ALLOWED:.0e} is allowed"
    if not error <= _ALLOWED:
        raise SolveError(verdict)
    return verdict


def _scratch() -> Path:
    """A new folder where results would go, since file systems differ in what they allow."""
    try:
        return Path(
            tempfile.mkdtemp(prefix=".doctor-", dir=os.curdir if os.access(os.curdir, os.W_OK) else None)
        ).resolve()
    except OSError as error:
        raise SolveError(f"no folder can be made here ({error.strerror}); run it where results are to go") from None


def _round_trip(team: Team, solution: Solution) -> str:
    folder = team.on_root(_scratch)
    path = folder / "check.h5"
    try:
        solution.save(path)
        value = solution.read("value")
        seen = team.rank == 0 or path.exists()  # a node may have a disk of its own
        with team.agree():
            if seen and not np.array_equal(load(path).read("value"), value):
                raise SolveError(f"rank {team.rank} read other numbers than were written in {folder.parent}")
        readers = sum(team.allgather(seen))
    finally:
        if team.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    unseen = f"; {team.size - readers} of the ranks do not see that folder" * (readers < team.size)
    return f"a result in {folder.parent} reads back exactly{unseen}"
