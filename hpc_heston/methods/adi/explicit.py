"""The operator applied to a band of rows: the right-hand side of an ADI stage.

The band is taken in strips, one register wide. Going up a strip, its weights in x stay in registers. Each row is read
once: its value and its slope in x are added to the sums of all the rows whose stencils hold it, which are in registers
too, and the lowest of those sums is then complete. The open sums wait in the scratch for the next band.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.discrete.central import ACROSS_V, ACROSS_X, ALONG_V, SCALED, STEADY
from hpc_heston.methods.adi.layout import MARGIN, TINY, Arrays, SpotTables, Stage, VarianceTables, strip_weights
from hpc_heston.runtime.kernel import inlined
from hpc_heston.runtime.simd import (
    LANES,
    WIDTH,
    add_to_middle,
    dot,
    item,
    items,
    load_narrow,
    load_window,
    pointer,
    slide,
    spread,
    store,
    store_window,
)

_BAND_POINTS = 2048


@inlined
def band_height(pitch: int) -> int:
    """Whole tiles. A taller band spends less on the rows about it, but must stay in cache until it is solved."""
    return max(_BAND_POINTS // (pitch * LANES), 1) * LANES


@inlined
def right_side(
    in_x: SpotTables,
    in_v: VarianceTables,
    arrays: Arrays,
    stage: Stage,
    value: np.ndarray,
    mixed: np.ndarray | None,
    source: np.ndarray,
    out: np.ndarray,
    bottom: int,
    top: int,
) -> None:
    """Put A u + source - d carry / size in the rows of `out` from `bottom` up to `top`. Bands come in order from 0.

    A_x and A_v act on `value`, and A_xv on `mixed`, or with None on `value` too. An empty `source` is zero.
    """
    taps, table = in_x.taps, in_v.explicit
    count = len(taps)
    radius = count // 2
    stride, pitch, carry = value.shape[1], out.shape[1], -stage.carry / stage.size
    previous = pointer(arrays.first if carry != 0 else out, 0)
    first = bottom if bottom else in_v.lowest - radius  # the row that the first one read would complete
    for i in range(0, pitch, WIDTH):
        weights, waiting = strip_weights(in_x.by_tap, i), pointer(arrays.scratch, i * count)
        scaled = load_window(taps, weights, SCALED * count * LANES, LANES)
        across = load_window(taps, weights, ACROSS_X * count * LANES, LANES)
        sums = load_window(taps, waiting, 0, WIDTH)
        if bottom == 0:
            for _ in range(count):
                sums = slide(sums, TINY)
        shares = pointer(in_v.shares, (first + 2 * radius) * (2 * count + 1))
        read, at = (first + 2 * radius) * stride + i, (first + MARGIN) * pitch + i
        for j in range(first, top):
            sums = slide(sums, TINY)
            if j + radius <= in_v.highest:
                near = load_window(taps, value, read, 1)
                slope = dot(across, near if mixed is None else load_window(taps, mixed, read, 1))
                sums = spread(sums, items(taps, shares, ALONG_V * count, 1), near[radius])
                sums = spread(sums, items(taps, shares, ACROSS_V * count, 1), slope)
                sums = add_to_middle(sums, item(shares, 2 * count), dot(scaled, near))
                if in_x.steady:
                    sums = add_to_middle(
                        sums, 1.0, dot(load_window(taps, weights, STEADY * count * LANES, LANES), near)
                    )
            if j >= 0:
                total = sums[0] + carry * load_narrow(previous, at)
                store(out, at, total + load_narrow(source, at) if source.size else total)
            shares, read, at = pointer(shares, 2 * count + 1), read + stride, at + pitch
        store_window(waiting, 0, sums)
        # The one-sided stencils at v = 0 reach up to row 4, which may be beyond their radius.
        for j in range(bottom, 4 - radius - in_v.offset):
            for row in range(j + radius + 1, 5):
                read, at = (row + radius) * stride + i, (j + MARGIN) * pitch + i
                slope = dot(across, load_window(taps, value if mixed is None else mixed, read, 1))
                total = item(table, (2 * j + ALONG_V) * count + row) * load_narrow(value, read + radius)
                store(out, at, load_narrow(out, at) + total + item(table, (2 * j + ACROSS_V) * count + row) * slope)
