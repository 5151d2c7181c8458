"""Solving eight x-lines at once, one in each SIMD lane.

A tile holds the lines column by column, with `LANES` ghost columns at each end. The two next to the block's own hold
what a recurrence starts from: zeros where the lines end, and else what the neighbouring rank has found. The five-band
matrix A_x - 1 / implicit is factorised on the way, which costs less than loading factors and lets the step change.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from hpc_heston.discrete.central import SCALED, STEADY
from hpc_heston.methods.adi.layout import BAND, Upcoming, fetch
from hpc_heston.runtime.kernel import inlined
from hpc_heston.runtime.simd import LANES, item, load, maximum, pointer, splat, store, transpose

# A column's vectors. UNKNOWN is in turn the right-hand side, the forward solve and a linear problem's solution. NEXT
# and SECOND are the bands of the second factor. FLOOR is for the exercise problem, and ends as its solution.
UNKNOWN, NEXT, SECOND, FLOOR = range(0, 4 * LANES, LANES)
LINEAR, CONSTRAINED = FLOOR, FLOOR + LANES  # the numbers in a column
# The end of the lines that an elimination goes towards, and the substitution starts from.
LOW, HIGH = 1, -1
_LEAST_LEVEL = 1e-100


class Tile(NamedTuple):
    start: Any  # a pointer to the block's first column
    depth: int  # LINEAR or CONSTRAINED
    columns: int


@inlined
def tile_size(depth: int, columns: int) -> int:
    return (columns + 3 * LANES) * depth


@inlined
def tile_at(memory: Any, depth: int, columns: int) -> Tile:
    return Tile(pointer(memory, LANES * depth), depth, columns)


@inlined
def fill(tile: Tile, kind: int, rows: Any, stride: int, height: int) -> None:
    """Transpose `height` rows into one `kind` of the tile's vectors. After the last column come zeros."""
    start, depth, columns = tile
    for i in range(0, columns, LANES):
        transpose(pointer(rows, i), stride, height, pointer(start, i * depth + kind), depth)
    for i in range(max(-columns % LANES, 2)):
        store(start, (columns + i) * depth + kind, splat(0.0))


@inlined
def eliminate(tile: Tile, table: Any, steady: bool, level: Any, implicit: float, side: int, soon: Upcoming) -> None:
    """Factorise towards `side`, and solve with the first factor.

    Without `steady` terms each line is divided by its level, and all lanes then share the entries off the diagonal.
    """
    if steady:  # each branch gets a loop of its own, which then fits in the registers
        _eliminate(tile, table, True, level, implicit, side, soon)
    else:
        _eliminate(tile, table, False, level, implicit, side, soon)


@inlined
def _eliminate(tile: Tile, table: Any, steady: bool, level: Any, implicit: float, side: int, soon: Upcoming) -> None:
    step, first = -side * tile.depth, tile.columns - 1 if side == LOW else 0
    at, centre = pointer(tile.start, first * tile.depth), pointer(table, 3 * BAND * first + BAND // 2)
    scale = splat(1.0) if steady else 1.0 / maximum(level, _LEAST_LEVEL)
    diagonal = scale * (1 / implicit)
    y_1, p_1, q_1 = load(at, UNKNOWN - step), load(at, NEXT - step), load(at, SECOND - step)
    y_2, p_2, q_2 = load(at, UNKNOWN - 2 * step), load(at, NEXT - 2 * step), load(at, SECOND - 2 * step)
    upper, inverse = p_1, splat(1.0)
    for n in range(tile.columns):
        fetch(soon, n * LANES)
        far, close = splat(item(centre, SCALED * BAND + 2 * side)), splat(item(centre, SCALED * BAND + side))
        pivot = splat(item(centre, SCALED * BAND))
        p, q = splat(item(centre, SCALED * BAND - side)), splat(item(centre, SCALED * BAND - 2 * side))
        if steady:
            far = level * far + item(centre, STEADY * BAND + 2 * side)
            close = level * close + item(centre, STEADY * BAND + side)
            pivot = level * pivot + item(centre, STEADY * BAND)
            p = level * p + item(centre, STEADY * BAND - side)
            q = level * q + item(centre, STEADY * BAND - 2 * side)
        close -= far * p_2
        # The last factor is p_1, multiplied out so that one instruction lies between a division and the next.
        inverse = 1.0 / (pivot - diagonal - far * q_2 - (close * upper) * inverse)
        upper = p - close * q_1
        p, q, y = upper * inverse, q * inverse, (scale * load(at, UNKNOWN) - far * y_2 - close * y_1) * inverse
        store(at, UNKNOWN, y)
        store(at, NEXT, p)
        store(at, SECOND, q)
        p_2, p_1, q_2, q_1, y_2, y_1 = p_1, p, q_1, q, y_1, y
        at, centre = pointer(at, step), pointer(centre, -side * 3 * BAND)


@inlined
def substitute(tile: Tile, side: int, beyond: int) -> None:
    """Solve with the second factor, away from `side` and for `beyond` ghosts more. Lift each value onto a FLOOR."""
    step, constrained = side * tile.depth, tile.depth == CONSTRAINED
    at, kind = pointer(tile.start, (0 if side == LOW else tile.columns - 1) * tile.depth), FLOOR * constrained
    z_1, z_2 = load(at, kind - step), load(at, kind - 2 * step)
    for _ in range(tile.columns + beyond):
        z = load(at, UNKNOWN) - load(at, SECOND) * z_2 - load(at, NEXT) * z_1
        if constrained:
            z = maximum(z, load(at, FLOOR))
        store(at, kind, z)
        z_2, z_1, at = z_1, z, pointer(at, step)
