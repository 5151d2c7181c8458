"""What the benchmarks share: the cases, timing, child processes and tables."""

from __future__ import annotations

import csv
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import hpc_heston as hh

ROOT = Path(__file__).resolve().parents[2]
MODEL, PUT = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 10, 0.25)
GRID_COLUMNS = ("quantlib_time", "quantlib_spot", "quantlib_variance")


class Case(NamedTuple):
    name: str
    given: tuple[hh.Heston, hh.Option, float, float]
    tolerance: float
    quantlib_grid: tuple[int, ...]  # time, spot, variance
    quantlib_reaches: bool  # if not, the grid is the best of the largest that the search had time for
    reference: float


def case_rows(name: str) -> list[dict[str, str]]:
    with open(ROOT / "tests" / "data" / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def save_case_rows(name: str, rows: Sequence[dict[str, str]]) -> None:
    with open(ROOT / "tests" / "data" / f"{name}.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read_case(row: dict[str, str]) -> Case:
    model, option = (
        kind(**{key: row[key] for key in kind.model_fields if row.get(key)}) for kind in (hh.Heston, hh.Option)
    )
    return Case(
        name=row["id"],
        given=(model, option, float(row["spot"]), float(row["v0"])),
        tolerance=float(row["tolerance"]),
        quantlib_grid=tuple(int(row[column]) for column in GRID_COLUMNS),
        quantlib_reaches=row.get("quantlib_reaches") != "no",
        reference=float(row["reference"]),
    )


def cases(name: str = "race") -> list[Case]:
    return [read_case(row) for row in case_rows(name)]


def fastest(action: Callable[[], Any], budget: float = 0.5, least: int = 3) -> tuple[float, Any]:
    """The shortest time of at least `least` calls, or of as many as fit in `budget` seconds, and the result."""
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return min(times), result


def child(module: str, function: str, *arguments: Any, ranks: int | None = None) -> Any:
    """Call a function of these benchmarks in a new process, or under mpiexec. Rank 0 returns the result."""
    code = (
        f"import json, sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import {module}\n"
        f"if (result := {module}.{function}(*{arguments!r})) is not None: print(json.dumps(result))"
    )
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    done = subprocess.run(
        [*launcher, sys.executable, "-c", code], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def peak_resident() -> int:
    """This process's largest resident set so far, in bytes. The figure of getrusage would start from the parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def table(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for cells in (columns, ["---"] * len(columns), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
