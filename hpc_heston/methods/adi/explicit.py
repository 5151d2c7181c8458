"""The operator applied to a band of rows: the right-hand side of an ADI stage.

The band is taken in strips, one register wide. Two loops go up each strip, because sixteen registers cannot hold what
both need. The first keeps the weights in x at hand, and finds each row's terms and slope in x. The second adds each row
to the sums of all the rows whose stencils hold it, and the lowest of those sums is then complete. The open sums wait in
the scratch for the next band.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.discrete.central import ACROSS_V, ACROSS_X, ALONG_V, SCALED, STEADY
from hpc_heston.methods.adi.layout import (
    AHEAD,
    CACHED,
    MARGIN,
    TINY,
    Arrays,
    Operands,
    SpotTables,
    Stage,
    Upcoming,
    VarianceTables,
    fetch,
    strip_weights,
)
from hpc_heston.runtime.kernel import inlined
from hpc_heston.runtime.simd import (
    LANES,
    STACK_VECTORS,
    WIDTH,
    add_to_middle,
    dot,
    item,
    items,
    load_narrow,
    load_window,
    pointer,
    prefetch,
    slide,
    spread,
    stack_room,
    store,
    store_window,
)

_BAND_POINTS = 2048
# What the first loop keeps of a row for the second.
_VALUE, _IN_X, _SLOPE, _KEPT = range(0, 4 * WIDTH, WIDTH)
_MOST_TILES = STACK_VECTORS * WIDTH // _KEPT // LANES - 1  # a first band also reads the rows about it


@inlined
def band_height(pitch: int) -> int:
    """Whole tiles. A taller band spends less on the rows about it, but must stay in cache until it is solved."""
    return min(max(_BAND_POINTS // (pitch * LANES), 1), _MOST_TILES) * LANES


@inlined
def right_side(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    operands: Operands,
    mixed: np.ndarray | None,
    bottom: int,
    soon: Upcoming,
) -> None:
    """Put A u + source - d carry / size in `out`, for the band at row `bottom`. Bands come in order from 0.

    A_xv acts on `mixed`, or with None on the same `value` as A_x and A_v.
    """
    value, source, out = operands.value, operands.source, operands.out
    top = min(bottom + band_height(out.shape[1]), in_v.explicit.shape[0])
    taps, table = in_x.taps, in_v.explicit
    count = len(taps)
    radius, depth = count // 2, 2 * count + 1
    stride, pitch, carry = value.shape[1], out.shape[1], -stage.carry / stage.size
    previous, large = pointer(arrays.first if carry != 0 else out, 0), out.size > CACHED
    # Reading row j + radius completes row j. These are the j of the first row to read, and of the one after the last.
    first, last = bottom if bottom else in_v.lowest - radius, min(top, in_v.highest - radius + 1)
    shares, room = pointer(in_v.shares, (first + 2 * radius) * depth), stack_room()
    for i in range(0, pitch, WIDTH):
        weights, waiting = strip_weights(in_x.by_tap, i), pointer(arrays.scratch, i * count)
        scaled = load_window(taps, weights, SCALED * count * LANES, LANES)
        across = load_window(taps, weights, ACROSS_X * count * LANES, LANES)
        read, at = (first + 2 * radius) * stride + i, (bottom + MARGIN) * pitch + i
        for n in range(last - first):
            if large:
                fetch(soon, i * LANES + n * WIDTH)
                prefetch(value, read + AHEAD)
                prefetch(out, at + n * pitch + AHEAD)
                prefetch(previous, at + n * pitch + AHEAD)
            near, kept = load_window(taps, value, read, 1), pointer(room, n * _KEPT)
            store(kept, _VALUE, near[radius])
            store(kept, _IN_X, item(shares, n * depth + 2 * count) * dot(scaled, near))
            store(kept, _SLOPE, dot(across, near if mixed is None else load_window(taps, mixed, read, 1)))
            read += stride
        if in_x.steady:
            steady = load_window(taps, weights, STEADY * count * LANES, LANES)
            for n in range(last - first):
                near = load_window(taps, value, (first + n + 2 * radius) * stride + i, 1)
                store(room, n * _KEPT + _IN_X, load_narrow(room, n * _KEPT + _IN_X) + dot(steady, near))

        sums = load_window(taps, waiting, 0, WIDTH)
        if bottom == 0:  # no sums are open yet
            for _ in range(count):
                sums = slide(sums, TINY)
            for n in range(min(last, 0) - first):
                sums = _take_in(taps, sums, pointer(shares, n * depth), pointer(room, n * _KEPT))
        for n in range(bottom - first, last - first):
            sums = _take_in(taps, sums, pointer(shares, n * depth), pointer(room, n * _KEPT))
            store(out, at, sums[0] + carry * load_narrow(previous, at))
            at += pitch
        for _ in range(max(last, bottom), top):
            sums = slide(sums, TINY)
            store(out, at, sums[0] + carry * load_narrow(previous, at))
            at += pitch
        store_window(waiting, 0, sums)
        # The one-sided stencils at v = 0 reach up to row 4, which may be beyond their radius.
        for j in range(bottom, 4 - radius - in_v.offset):
            for row in range(j + radius + 1, 5):
                read, at = (row + radius) * stride + i, (j + MARGIN) * pitch + i
                slope = dot(across, load_window(taps, value if mixed is None else mixed, read, 1))
                total = item(table, (2 * j + ALONG_V) * count + row) * load_narrow(value, read + radius)
                store(out, at, load_narrow(out, at) + total + item(table, (2 * j + ACROSS_V) * count + row) * slope)
        for j in range(bottom, top if source.size else 0):
            at = (j + MARGIN) * pitch + i
            store(out, at, load_narrow(out, at) + load_narrow(source, at))


@inlined
def _take_in(taps: tuple, sums: Any, shares: Any, kept: Any) -> Any:
    """The open sums, moved up by one row and with a new row added."""
    sums = spread(slide(sums, TINY), items(taps, shares, ALONG_V * len(taps), 1), load_narrow(kept, _VALUE))
    sums = spread(sums, items(taps, shares, ACROSS_V * len(taps), 1), load_narrow(kept, _SLOPE))
    return add_to_middle(sums, 1.0, load_narrow(kept, _IN_X))
