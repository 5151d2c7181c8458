"""The folder of cases, which is the only record of what has been done: a result file, or the reason for a failure."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hpc_heston.results.checksum import TILE
from hpc_heston.results.reader import load
from hpc_heston.results.whole_files import check_writable, whole_file
from hpc_heston.runtime.errors import HestonError, InputError
from hpc_heston.studies.cases import Case, case_folder


class State(NamedTuple):
    status: str  # "ok", "failed" or "missing"
    note: str = ""


def make_folder(output: Path) -> None:
    check_writable(output, True)
    try:
        case_folder(output).mkdir(exist_ok=True)
    except OSError as error:
        problem = f"the folder {case_folder(output)} cannot be made ({error.strerror}); choose another name"
        raise InputError("output", problem) from None


def state(case: Case, output: Path) -> State:
    """A case is finished if its file says that it is this case, and its prices are undamaged."""
    file, note = case.file(output), "not finished"
    if file.exists():
        with suppress(InputError):
            if (solution := load(file)).info.get("case") == case.key:
                for row in range(0, solution.variance.size, TILE):
                    solution.read(variance=slice(row, row + TILE))
                return State("ok")
        note = f"{file} is damaged or from another job"
    try:
        return State("failed", file.with_suffix(".failed").read_text("utf-8", "replace").strip())
    except OSError:
        return State("missing", note)


def note_failure(case: Case, output: Path, reason: str | None) -> None:
    """Record why a case failed, or with None that it has not. If the disk refuses, the case counts as not run."""
    path = case.file(output).with_suffix(".failed")
    with suppress(OSError, HestonError):
        if reason is None:
            path.unlink()
        else:
            with whole_file(path, True) as file:
                file.write(f"{reason}\n".encode(errors="backslashreplace"))
