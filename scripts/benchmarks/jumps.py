"""What jumps cost: a step, memory, and the time to a given accuracy against QuantLib's Bates engine.

Run as a script, it searches for QuantLib's best grids, in three minutes, and writes tests/data/race_jumps.csv.
"""

from __future__ import annotations

import csv
import math
import time
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

from measuring import ROOT, Case, cases, child, fastest, table, verdict

import hpc_heston as hh

HESTON, PUT = hh.Heston(2, 0.04, 0.25, -0.5, 0.03), hh.Option("put", 100, 0.5)
BATES = HESTON.replace(jump_intensity=0.2, jump_mean=-0.5, jump_std=0.4)
MODELS = {"Heston": HESTON, "Bates": BATES, "SVCJ": BATES.replace(variance_jump_mean=0.05, jump_correlation=-0.4)}
SIZES = ((513, 257), (1025, 513), (2049, 1025))
# The first row of tests/data/jumps.csv with each of these names is raced.
RACED = ("chiarella", "eraker-johannes-polson", "feller-violated", "broadie-kaya", "salmi-toivanen-von-sydow")
TOLERANCE = 1e-5
SEARCH_SECONDS = 30  # for each case


def jumps() -> None:
    _steps()
    _memory()
    _race()


def _stepping(model: hh.Heston, size: tuple[int, int]) -> float:
    """Seconds for a point and step."""
    steps = max(2**24 // math.prod(size), 16)
    solution = hh.solve(model, PUT, hh.Grid(*size, steps), progress=False, error=False)
    return solution.info["timings"]["stepping"] / (math.prod(size) * steps)


def _steps() -> None:
    times = {(name, size): min(_stepping(MODELS[name], size) for _ in range(2)) for size in SIZES for name in MODELS}
    rows = [(f"{size[0]} × {size[1]}", *(f"{1e9 * times[name, size]:.1f}" for name in MODELS)) for size in SIZES]
    table(("Grid", *(f"{name}, ns" for name in MODELS)), rows)
    small, large = SIZES[0], SIZES[-1]
    ratio, growth = times["Bates", large] / times["Heston", large], times["Bates", large] / times["Bates", small]
    allowed = math.log(math.prod(large)) / math.log(math.prod(small))
    verdict("A Bates step over a Heston step at 2049 × 1025", f"{ratio:.2f}", "4", ratio <= 4)
    verdict("Its growth for a point from 513 × 257", f"{growth:.2f}", f"{allowed:.2f}, as n log n", growth <= allowed)


def peak_bytes(name: str) -> float:
    """In a child: the growth of the resident set over a solve of an American option with its Greeks, for each point."""

    def peak(size: tuple[int, int]) -> int:
        hh.solve(MODELS[name], PUT.replace(exercise="american"), hh.Grid(*size, 4), greeks=True, progress=False)
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    libraries = peak((33, 17))
    return (peak(SIZES[-1]) - libraries) / math.prod(SIZES[-1])


def _memory() -> None:
    for name in ("Bates", "SVCJ"):
        size = child("jumps", "peak_bytes", name)
        verdict(f"Peak memory of {name} at 2049 × 1025", f"{size:.0f} bytes a point", "160", size <= 160)
    print()


def _quantlib_error(case: Case, grid: tuple[int, ...]) -> float:
    """Signed, as a fraction of the strike."""
    from rival import quantlib_price  # here, so that the children that measure memory do not load QuantLib

    return (quantlib_price(*case.given, grid) - case.reference) / case.given[1].strike


def _race() -> None:
    """Where the search found no grid that meets the tolerance, QuantLib runs on the finest that it tried."""
    rows, ratios = [], []
    for case in cases("race_jumps"):
        strike = case.given[1].strike
        theirs, their_error = fastest(partial(_quantlib_error, case, case.quantlib_grid), least=1)
        ours, quote = fastest(partial(hh.price, *case.given, tol=case.tolerance))
        our_error = abs(quote.price - case.reference) / strike
        if our_error > case.tolerance or quote.status != "ok":
            raise SystemExit(f"{case.name} missed its tolerance: price is off by {our_error:.1e}")
        if arrived := abs(their_error) <= case.tolerance:
            ratios.append(theirs / ours)
        ratio = f"{theirs / ours:.1f}" if arrived else "QuantLib falls short"
        errors = (f"{error:.1e}" for error in (abs(their_error), our_error, quote.error / strike))
        rows.append((case.name, f"{1e3 * theirs:.0f}", f"{1e3 * ours:.2f}", ratio, *errors))
    table(("Case", "QuantLib ms", "`price` ms", "Ratio", "QuantLib's error", "Our error", "Our bound"), rows)
    mean = geometric_mean(ratios)
    verdict(f"Geometric mean where QuantLib reaches {TOLERANCE:g}", f"{mean:.0f} times", "100", mean >= 100)


def best_grid(case: Case) -> tuple[int, ...]:
    """Double the direction that moves the price most until two grids in a row meet the tolerance, so that chance does
    not. Then shrink the first of them in each direction for as long as it still does."""
    error, deadline = cache(partial(_quantlib_error, case)), time.process_time() + SEARCH_SECONDS

    def scaled(grid: tuple[int, ...], axis: int, factor: float) -> tuple[int, ...]:
        return tuple(round(count * factor) if n == axis else count for n, count in enumerate(grid))

    grid: tuple[int, ...] = (8, 32, 8)
    while True:
        start = time.process_time()
        finer = max((scaled(grid, axis, 2) for axis in range(3)), key=lambda one: abs(error(one) - error(grid)))
        if max(abs(error(grid)), abs(error(finer))) <= case.tolerance:
            break
        grid, now = finer, time.process_time()
        if now + 2 * (now - start) > deadline:  # the next round would take twice as long
            if abs(error(grid)) > case.tolerance:
                return grid
            break
    for axis in range(3):
        while min(coarser := scaled(grid, axis, 0.75)) >= 4 and abs(error(coarser)) <= case.tolerance:
            grid = coarser
    return grid


def search() -> None:
    folder, found = ROOT / "tests" / "data", []
    with open(folder / "jumps.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    for name in RACED:
        row = next(row for row in rows if row["id"] == name)
        model, option = (
            kind(**{key: row[key] for key in kind.model_fields if key in row}) for kind in (hh.Heston, hh.Option)
        )
        given = model, option, float(row["spot"]), float(row["v0"])
        case = Case(name, given, TOLERANCE, (), float(row["reference"]))
        grid = best_grid(case)
        print(name, grid, flush=True)
        counts = dict(zip(("quantlib_time", "quantlib_spot", "quantlib_variance"), grid, strict=True))
        found.append(row | {"tolerance": TOLERANCE} | counts)
    with open(folder / "race_jumps.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(found[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(found)


if __name__ == "__main__":
    search()
