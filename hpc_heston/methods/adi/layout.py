"""What the ADI kernels work on.

Value arrays have ghosts. Work arrays have none, but two more rows at each end (`MARGIN`), and are padded with zeros to
whole vectors.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpc_heston.discrete.central import ACROSS_V, ALONG_V, STEADY
from hpc_heston.runtime.kernel import inlined, kernel
from hpc_heston.runtime.simd import LANES, item, items, load, pointer, prefetch, store, store_window

MARGIN = 2
BAND = 5  # the taps of the implicit tables
BAND_TAPS = (0,) * BAND
CACHED = 2**16  # points whose arrays stay near the core
AHEAD = 4 * LANES  # how far along their rows a loop over strips prefetches larger arrays
# Added to every right-hand side. It keeps the far field out of the subnormal range, where some CPUs crawl.
TINY = 1e-150

# Columns of the factors of the v-matrix: row j is y[j] = SCALE r[j] - BELOW_2 y[j-2] - BELOW_1 y[j-1] going up, and
# z[j] = y[j] - sum of ABOVE[n] z[j+1+n] going down. Only the one-sided rows at v = 0 use more than two of ABOVE.
BELOW_2, BELOW_1, SCALE, ABOVE = range(4)
FACTORS = ABOVE + 4

_HUGE_PAGE, _WANT_HUGE_PAGES = 2**21, 14  # Linux's MADV_HUGEPAGE; other systems refuse it, which does no harm
_madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


class SpotTables(NamedTuple):
    """The spot tables of `central` on a block's columns."""

    explicit: np.ndarray
    implicit: np.ndarray  # five taps, whatever the order
    by_tap: np.ndarray  # both, for loops whose lanes are columns
    steady: bool  # whether there are STEADY terms, which a moving frame usually leaves out
    taps: tuple  # only its length counts: it fixes the explicit stencil at compile time
    cut_before: bool  # whether the lines go on in another block, so that the ghosts count
    cut_after: bool
    low: int  # the columns of `Problem.span`, or the nearest in this block
    high: int


class VarianceTables(NamedTuple):
    """The variance tables of `central` on a block's rows."""

    explicit: np.ndarray
    implicit: np.ndarray
    levels: np.ndarray  # padded to whole tiles
    rises: np.ndarray  # likewise: how fast the level drifts up, where it does
    offset: int  # the block's first row in the whole grid
    shares: np.ndarray  # [row, ghosts included]: its explicit weights in the rows about it, then its level
    lowest: int  # of the rows that any stencil holds
    highest: int


class Arrays(NamedTuple):
    """Those that a scheme, a rule or a block does not need are empty."""

    value: np.ndarray  # u; between the stages, u + d/2
    other: np.ndarray  # between the stages, u + mu d. It is `value` itself if mu is 1/2
    first: np.ndarray  # the predictor's increment d
    second: np.ndarray  # the corrector's
    multiplier: np.ndarray  # of early exercise
    factors: np.ndarray  # of the v-matrix
    below: np.ndarray  # the two rows of a v-solve's solution under this block; the two above it go in the margin
    response: np.ndarray  # the effect of `below` on each row
    scratch: np.ndarray


class Stage(NamedTuple):
    """With z the stage's solution and d the predictor's,

    P z = size (A u + source) - carry d,    value += weight z + late_weight d,    other = value + other_weight z.
    """

    corrector: bool
    size: float
    implicit: float  # theta times size
    carry: float
    weight: float  # 1 in the last stage of a step
    late_weight: float
    other_weight: float
    low_speed: float  # of the prescribed values at the two ends in x
    high_speed: float


class Operands(NamedTuple):
    """The arrays that one stage works on. An empty `source` is zero, and an empty `obstacle` is none."""

    value: np.ndarray  # on which A_x and A_v act
    source: np.ndarray
    out: np.ndarray
    obstacle: np.ndarray = np.zeros(0)
    softness: float = 0.0  # see `finish`


class Upcoming(NamedTuple):
    """Pointers to rows that will be needed next. They are `wanted` if the block is too large for the cache."""

    wanted: bool
    value: Any
    first: Any
    second: Any
    forcing: Any  # the source or the multiplier


@inlined
def nothing_upcoming(array: np.ndarray) -> Upcoming:
    anywhere = pointer(array, 0)
    return Upcoming(False, anywhere, anywhere, anywhere, anywhere)


@inlined
def fetch(soon: Upcoming, offset: int) -> None:
    """A loop that waits on arithmetic calls this for one cache line after another, which memory serves fastest."""
    if soon.wanted:
        prefetch(soon.value, offset)
        prefetch(soon.first, offset)
        prefetch(soon.second, offset)
        prefetch(soon.forcing, offset)


@kernel
def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, with a vector to spare at each end. Many get huge pages, as NumPy's would."""
    memory = np.empty(size + 3 * LANES)
    address = np.int64(memory.ctypes.data)
    if size * 8 > 2 * _HUGE_PAGE:
        _madvise(address + -address % _HUGE_PAGE, size * 8 - _HUGE_PAGE, _WANT_HUGE_PAGES)
    for n in range(memory.size):
        memory[n] = 0.0
    start = 2 * LANES - address // 8 % LANES
    return memory[start : start + size]


@kernel
def spot_tables(
    explicit: np.ndarray, implicit: np.ndarray, taps: tuple, cut_before: bool, cut_after: bool, low: int, high: int
) -> SpotTables:
    """`by_tap` is [vector of columns, weight, lane]: the explicit table's rows, then two of the implicit one's."""
    columns, count, steady = explicit.shape[0], explicit.shape[2], False
    vectors, weights = -(-columns // LANES), 3 * count + 2 * BAND
    by_tap = aligned(vectors * weights * LANES).reshape(vectors, weights, LANES)
    for i in range(columns):
        for n in range(3 * count):
            by_tap[i // LANES, n, i % LANES] = item(explicit, 3 * count * i + n)
        for n in range(2 * BAND):
            by_tap[i // LANES, 3 * count + n, i % LANES] = item(implicit, 3 * BAND * i + n)
        for n in range(count):
            steady |= explicit[i, STEADY, n] != 0
    return SpotTables(explicit, implicit, by_tap, steady, taps, cut_before, cut_after, low, high)


@kernel
def variance_tables(
    explicit: np.ndarray, implicit: np.ndarray, levels: np.ndarray, rises: np.ndarray, offset: int
) -> VarianceTables:
    rows, count = explicit.shape[0], explicit.shape[2]
    radius, highest = count // 2, rows - 1
    shares = np.zeros((rows + 2 * radius, 2 * count + 1))
    for j in range(rows):
        shares[j + radius, 2 * count] = levels[j]
        first = max(j - radius, -offset)
        for row in range(first, j + radius + 1):
            for kind in (ALONG_V, ACROSS_V):
                weight = shares[row + radius, kind * count + j - row + radius] = explicit[j, kind, row - first]
                if weight != 0:
                    highest = max(highest, row)
    return VarianceTables(explicit, implicit, levels, rises, offset, shares, max(-radius, -offset), highest)


@inlined
def strip_weights(by_tap: np.ndarray, column: int) -> Any:
    """A pointer to the weights of `column` and of those after it in its vector."""
    return pointer(by_tap, (column - column % LANES) * by_tap.shape[1] + column % LANES)


@kernel
def scratch_size(columns: int) -> int:
    """For the open sums of `right_side` or a tile's rows, and then a tile of the exercise problem."""
    return 5 * LANES * (columns + 3 * LANES)


@inlined
def tile_room(arrays: Arrays) -> Any:
    return pointer(arrays.scratch, arrays.scratch.size // (5 * LANES) * LANES)


@inlined
def move_ends(row: Any, in_x: SpotTables, stage: Stage, gain: float) -> None:
    """Add `gain` times their speeds to a row's right-hand side at the two nodes whose values are prescribed."""
    store(row, in_x.low, item(row, in_x.low) + gain * stage.low_speed)
    store(row, in_x.high, item(row, in_x.high) + gain * stage.high_speed)


@inlined
def forward_step(factors: np.ndarray, j: int, gain: float, right: Any, y_1: Any, y_2: Any) -> Any:
    """Row j of the forward v-solve of `gain` times the `right`-hand side, from the two rows under it."""
    row = pointer(factors, FACTORS * j)
    return (gain * item(row, SCALE)) * right - item(row, BELOW_2) * y_2 - item(row, BELOW_1) * y_1


@inlined
def back_step(arrays: Arrays, work: np.ndarray, j: int, i: int, z_1: Any, z_2: Any) -> Any:
    """Row j of the v-solve at column i, from the forward solve in `work` and the two rows over it."""
    pitch, above = work.shape[1], pointer(arrays.factors, FACTORS * j + ABOVE)
    here = pointer(work, (j + MARGIN) * pitch + i)
    z = load(here, 0)
    if j < 2:
        z -= item(above, 2) * load(here, 3 * pitch) + item(above, 3) * load(here, 4 * pitch)
    if arrays.below.size:
        z += item(arrays.response, 2 * j) * load(arrays.below, i)
        z += item(arrays.response, 2 * j + 1) * load(arrays.below, pitch + i)
    return z - item(above, 1) * z_2 - item(above, 0) * z_1


@inlined
def factorise_variance(table: np.ndarray, offset: int, implicit: float, factors: np.ndarray) -> None:
    """LU factors of I - implicit * A_v on this rank's rows, the first of which is global row `offset`."""
    one = two = (0.0, 0.0, 0.0, 0.0)  # ABOVE of the rows one and two under j
    for j in range(table.shape[0]):
        a, b, c, d, e = items(BAND_TAPS, table, (2 * j + ALONG_V) * BAND, 1)
        f = g = 0.0
        for _ in range(2 - offset - j):  # one-sided rows start at the diagonal, or just before
            a, b, c, d, e, f, g = 0.0, a, b, c, d, e, f
        far = -implicit * a
        close = -implicit * b - far * two[0]
        inverse = 1 / (1 - implicit * c - far * two[1] - close * one[0])
        above = (
            (-implicit * d - far * two[2] - close * one[1]) * inverse,
            (-implicit * e - far * two[3] - close * one[2]) * inverse,
            (-implicit * f - close * one[3]) * inverse,
            -implicit * g * inverse,
        )
        store_window(factors, FACTORS * j, (far * inverse, close * inverse, inverse, *above))
        two, one = one, above
