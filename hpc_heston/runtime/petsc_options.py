"""The user's PETSc options for one solve: in force while it lasts, logged by stage, and reported if unread or bad."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten
from hpc_heston.runtime.petsc import deferred, overriding, petsc, was_read
from hpc_heston.runtime.team import Team, abort_job, all_arrive, has_petsc

FIELD = "method.petsc_options"
_NAME = re.compile(r"--?(?!(?:inf|infinity|nan)$)([A-Za-z]\w{0,199})", re.ASCII)
_LOG_FORMATS = ("", "default", "ascii_info_detail", "ascii_csv")
_PATIENCE = 30.0  # seconds for the other ranks to meet the same error


def parse_options(text: str) -> dict[str, str]:
    """The values by name, without the dash. A flag has the value "", and the last of two settings wins."""
    try:
        words = shlex.split(text)
    except ValueError:
        raise InputError(FIELD, f"{shorten(text)} has an open quote or ends in a backslash; mend it") from None
    options: dict[str, str] = {}
    name = None
    for word in words:
        if match := _NAME.fullmatch(word):
            name = match[1].lower()
            options[name] = ""
        elif name is None or re.match(r"--?[A-Za-z]\w*=", word):
            raise InputError(FIELD, f"cannot read {shorten(word)}; write options as -ksp_type gmres -ksp_monitor")
        else:
            options[name], name = word, None
    return options


class Tuning:
    """`comm` is the solve's own communicator, or None if PETSc takes no part in it."""

    def __init__(self, comm: Any, given: bool) -> None:
        self._comm, self._given = comm, given

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A stage of -log_view, within which a PETSc error under the user's options is bad input. Collective."""
        if self._comm is None:
            yield
            return
        stage = petsc().Log.Stage(name)
        stage.push()
        try:
            yield
        except petsc().Error as error:
            if not self._given:
                raise
            raise self._blame(error) from None
        finally:
            stage.pop()

    def _blame(self, error: Exception) -> InputError:
        lines = [re.sub(r"^\[\d+\] ?", "", line).strip() for line in str(error).splitlines()]
        said = [line for line in lines[1:] if line and not re.match(r"\w+\(\) (at|line) ", line)] or lines
        text = re.sub(r"\s*(See )?https?://\S+( for [^.]*\.)?", "", said[-1]).rstrip(". ")
        refusal = InputError(FIELD, f"PETSc says: {text}; mend or drop the option, here or in PETSC_OPTIONS")
        # Most such errors come on every rank. If this one did not, the others are waiting inside PETSc.
        if not all_arrive(self._comm, _PATIENCE):
            abort_job(self._comm, f"error: {refusal}", refusal.exit_code)
        return refusal


@contextmanager
def tuned(text: str, team: Team, uses_petsc: bool) -> Iterator[Tuning]:
    """Scope the options in `text` to the block, and then warn of those that nothing read. Collective."""
    options = parse_options(text)
    if uses_petsc or ("log_view" in options and has_petsc()):
        petsc()
        from mpi4py import MPI

        with ExitStack() as stack:
            comm = (team.comm or MPI.COMM_SELF).Dup()
            stack.callback(comm.Free)
            log = options.pop("log_view", deferred.get("log_view"))
            tuning = Tuning(comm, bool(options or os.environ.get("PETSC_OPTIONS")))
            viewer = None if log is None else _start_log(log, team, comm, stack)
            stack.enter_context(overriding(options))
            yield tuning
            read = team.reduce([was_read(name) for name in options], "MAX")
            if viewer is not None:
                sys.stdout.flush()
                petsc().Log.view(viewer)
        unread = [name for name, seen in zip(options, read, strict=True) if not seen]
    else:
        yield Tuning(None, False)
        unread = list(options)
    if unread:
        names = ", ".join(f"-{name}" for name in unread)
        mend = "check the spelling, and that the method and its exercise rule have such a solver"
        team.warn(f"{FIELD}: nothing read {names}; {mend}")


def _start_log(request: str, team: Team, comm: Any, stack: ExitStack) -> Any:
    """The viewer for `-log_view [:FILE[:FORMAT]]`, on this solve's ranks."""
    kind, path, style, *rest = [*request.split(":"), "", ""]
    if kind not in ("", "ascii") or style not in _LOG_FORMATS or any(rest):
        raise InputError(FIELD, "-log_view takes nothing, :FILE, :FILE:ascii_info_detail or :FILE:ascii_csv")
    path = os.path.expanduser(path)

    def try_file() -> None:
        try:
            open(path, "a").close()
        except OSError as error:
            raise InputError(FIELD, f"-log_view cannot write {path}: {error.strerror}; name another file") from None

    if path not in ("", "stdout", "stderr"):
        team.on_root(try_file)
    lib = petsc()
    lib.Log.begin()
    viewer = lib.Viewer().createASCII(path or "stdout", comm=comm)
    stack.callback(viewer.destroy)
    viewer.pushFormat(getattr(lib.Viewer.Format, style.upper() or "DEFAULT"))
    return viewer
