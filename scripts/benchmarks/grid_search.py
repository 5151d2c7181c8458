"""Find QuantLib's cheapest grid for each case of a race, and store it in the race's file in tests/data.

    python scripts/benchmarks/grid_search.py race_contracts race_jumps

A shape is a ratio of time steps to spot points to variance points, and a size is their product. Sizes grow until some
shape meets the tolerance. An error that changes sign can vanish on one grid by luck, so the grids of that shape with
twice and four times the size must meet it too.
"""

from __future__ import annotations

import sys
import time
from functools import cache
from itertools import product
from typing import NamedTuple

from measuring import GRID_COLUMNS, Case, case_rows, read_case, save_case_rows
from rival import quantlib_price

SECONDS = 50  # of CPU time for each case
FEWEST_POINTS = 4


class Shape(NamedTuple):
    """Time steps and variance points for each spot point."""

    time: float
    variance: float

    def grid(self, size: float) -> tuple[int, ...]:
        spot = (size / (self.time * self.variance)) ** (1 / 3)
        return tuple(max(round(spot * share), FEWEST_POINTS) for share in (self.time, 1, self.variance))


class Trial(NamedTuple):
    error: float  # as a fraction of the strike
    seconds: float


SHAPES = [Shape(2.0**-steps, 2.0**-points) for steps, points in product(range(7), range(1, 8))]


def best_grid(case: Case) -> tuple[tuple[int, ...], bool]:
    """The grid, and whether it reaches the tolerance. If time runs out, the most accurate grid of the last size."""
    deadline = time.process_time() + SECONDS

    @cache
    def trial(grid: tuple[int, ...]) -> Trial:
        start = time.process_time()
        error = abs(quantlib_price(*case.given, grid) - case.reference) / case.given[1].strike
        return Trial(error, time.process_time() - start)

    def reaches(shape: Shape, size: float) -> bool:
        return all(trial(shape.grid(factor * size)).error <= case.tolerance for factor in (1, 2, 4))

    shapes, power = SHAPES, 10.0
    while True:
        size = 2**power
        for shape in sorted(shapes, key=lambda shape: trial(shape.grid(size)).seconds):
            if time.process_time() < deadline and reaches(shape, size):
                return shape.grid(size), True
        # As sizes grow, keep the shapes that did best on the last two, as many as take a tenth of the time left.
        shapes = sorted(shapes, key=lambda shape: sum(trial(shape.grid(2**p)).error for p in (power - 0.5, power)))
        left, each = deadline - time.process_time(), trial(shapes[0].grid(size)).seconds
        if left < 2 * each:
            return shapes[0].grid(size), False
        shapes, power = shapes[: max(int(left / 10 / each), 1)], power + 0.5


def search(name: str) -> None:
    rows = case_rows(name)
    for row in rows:
        grid, reaches = best_grid(read_case(row))
        row.update(zip(GRID_COLUMNS, map(str, grid), strict=True), quantlib_reaches="yes" if reaches else "no")
        print(row["id"], grid, "" if reaches else "falls short", flush=True)
    save_case_rows(name, rows)


if __name__ == "__main__":
    for race in sys.argv[1:]:
        search(race)
