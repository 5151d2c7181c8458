"""The default method on large grids: time for a point and step, memory, and two ranks against one."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numba
import numpy as np
from measuring import MODEL, PUT, child, fastest, peak_resident, table

import hpc_heston as hh
from hpc_heston.runtime.team import ALONE, world

SIZES = ((257, 129), (513, 257), (1025, 513), (2049, 1025), (4097, 2049))
EXERCISES = ("european", "american")


def stepping(size: tuple[int, int], steps: int, exercise: str = "european", comm: Any = None, **grid: Any) -> float:
    """Seconds for a point and step: all of the time loop, with its damped start, over the steps asked for."""
    given = MODEL, PUT.replace(exercise=exercise), hh.Grid(*size, steps, **grid)
    return hh.solve(*given, error=False, progress=False, comm=comm).info["timings"]["stepping"] / (
        math.prod(size) * steps
    )


@numba.njit
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(a.size):
        a[i] = b[i] + 3 * c[i]


def steps() -> None:
    from rival import quantlib_price

    arrays = [np.ones(2**25) for _ in range(3)]
    triad = fastest(partial(_triad, *arrays), 1.0)[0] / 2**25
    times = {
        (size, exercise): min(stepping(size, max(2**25 // math.prod(size), 32), exercise) for _ in range(2))
        for size in SIZES
        for exercise in EXERCISES
    }
    rows = [
        (f"{size[0]} × {size[1]}", *(f"{times[size, kind] / unit:.1f}" for unit in (1e-9, triad) for kind in EXERCISES))
        for size in SIZES
    ]
    table(("Grid", "European, ns", "American, ns", "European, triads", "American, triads"), rows)
    # The difference of two runs leaves QuantLib's set-up out, as ours is.
    few, many = (fastest(partial(quantlib_price, MODEL, PUT, 10, 0.16, (n, *SIZES[2])), 0, 2)[0] for n in (4, 20))
    theirs = (many - few) / 16 / math.prod(SIZES[2])
    print(f"A triad element takes {1e9 * triad:.2f} ns. QuantLib takes {1e9 * theirs:.0f} ns on 1025 × 513.")


def peak_bytes(greeks: bool, spot_ranks: int) -> float | None:
    """In a child: the growth of the resident set over a solve of an American option, for each point of the block."""

    def peak(size: tuple[int, int]) -> int:
        grid = hh.Grid(*size, 4, spot_ranks=spot_ranks)
        hh.solve(MODEL, PUT.replace(exercise="american"), grid, greeks=greeks, error=False, progress=False)
        return peak_resident()

    team, libraries = world(), peak((33, 17))
    most = max(team.allgather((peak(SIZES[-1]) - libraries) * team.size / math.prod(SIZES[-1])))
    return most if team.rank == 0 else None


def memory() -> None:
    runs = {
        "One rank": child("grids", "peak_bytes", False, 1),
        "One rank, with the Greeks' surfaces": child("grids", "peak_bytes", True, 1),
        "Two ranks, variance split": child("grids", "peak_bytes", False, 1, ranks=2),
        "Two ranks, spot split": child("grids", "peak_bytes", False, 2, ranks=2),
    }
    table(("American, 4097 × 2049", "Peak bytes a point"), [(name, f"{size:.0f}") for name, size in runs.items()])


def split_times(size: tuple[int, int], steps: int, exercise: str) -> list[float] | None:
    """On two ranks: the times of one alone, of two halves that never talk, and of splits in variance and in spot."""
    team, found = world(), []
    for _ in range(3):
        alone = stepping(size, steps, exercise, ALONE) if team.rank == 0 else 0.0
        team.allgather(None)
        apart = max(team.allgather(stepping((size[0], max(size[1] // 2, 8)), steps, exercise, ALONE))) / 2
        found.append([alone, apart, *(stepping(size, steps, exercise, spot_ranks=n) for n in (1, 2))])
    return np.min(found, axis=0).tolist() if team.rank == 0 else None


def ranks() -> None:
    found = {exercise: child("grids", "split_times", SIZES[3], 256, exercise, ranks=2) for exercise in EXERCISES}
    rows = [
        (name.capitalize(), f"{one / apart:.2f}", *(f"{one / two:.2f} ({apart / two:.2f})" for two in split))
        for name, (one, apart, *split) in found.items()
    ]
    table(("Speed-up at 2049 × 1025 × 256", "Independent halves", "Variance split", "Spot split"), rows)
    print("In brackets is the speed as a share of that of the independent halves.")
