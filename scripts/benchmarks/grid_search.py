"""Find QuantLib's cheapest grid for each case of a race, and store it in the race's file in tests/data.

    python scripts/benchmarks/grid_search.py race_contracts race_jumps

A shape is a ratio of time steps to spot points to variance points, and a size is their product. Sizes grow until some
shape meets the tolerance. Among so many grids, some meet it by luck: an error changes sign, or the errors of two
directions cancel. So the next finer grids must meet it too: those with one direction doubled, and those of the same
shape with twice and four times the size.
"""

from __future__ import annotations

import sys
import time
from functools import cache
from itertools import product
from typing import NamedTuple

from measuring import GRID_COLUMNS, Case, case_rows, read_case, save_case_rows
from rival import quantlib_price

SECONDS = 90  # of CPU time for one case, after which no larger size is tried
FEWEST_POINTS = 4


class Shape(NamedTuple):
    """Time steps and variance points for each spot point."""

    time: float
    variance: float

    def grid(self, size: float) -> tuple[int, ...]:
        spot = (size / (self.time * self.variance)) ** (1 / 3)
        return tuple(max(round(spot * share), FEWEST_POINTS) for share in (self.time, 1, self.variance))


SHAPES = [Shape(2.0**-steps, 2.0**-points) for steps, points in product(range(7), range(1, 8))]


def best_grid(case: Case) -> tuple[tuple[int, ...], bool]:
    """The grid, and whether it reaches the tolerance. Out of time, the best grid of the last size tried."""
    deadline, seconds = time.process_time() + SECONDS, {}

    @cache
    def error(grid: tuple[int, ...]) -> float:
        start = time.process_time()
        price = quantlib_price(*case.given, grid)
        seconds[grid] = time.process_time() - start
        return abs(price - case.reference) / case.given[1].strike

    def worst_error(grid: tuple[int, ...]) -> float:
        doubled = ((*grid[:axis], 2 * count, *grid[axis + 1 :]) for axis, count in enumerate(grid))
        return max(map(error, (grid, *doubled)))

    def reaches(grid: tuple[int, ...]) -> bool:
        finer = (tuple(round(count * factor ** (1 / 3)) for count in grid) for factor in (2, 4))
        return worst_error(grid) <= case.tolerance and all(error(one) <= case.tolerance for one in finer)

    shapes, size = SHAPES, 2.0**10
    while True:
        start = time.process_time()
        shapes = sorted(shapes, key=lambda shape: worst_error(shape.grid(size)))
        each = (time.process_time() - start) / len(shapes)
        for grid in sorted((shape.grid(size) for shape in shapes), key=seconds.__getitem__):
            if reaches(grid):
                return grid, True
        if (left := deadline - time.process_time()) < each:
            return shapes[0].grid(size), False
        # Keep as many of the best shapes as take a tenth of the time left.
        shapes, size = shapes[: max(int(left / 10 / each), 1)], size * 2**0.5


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
