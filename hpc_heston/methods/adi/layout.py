"""What the ADI kernels work on.

Value arrays have ghosts. Work arrays have none, but two more rows at each end (`MARGIN`), and are padded with zeros to
whole vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.central import ALONG_V
from hpc_heston.runtime.kernel import inner_kernel, kernel
from hpc_heston.runtime.simd import LANES

MARGIN = 2
BLOCK = LANES * LANES
CACHED = 2**16  # points whose arrays stay near the core
# Added to every right-hand side. It keeps the far field out of the subnormal range, where some CPUs crawl.
TINY = 1e-150

# Columns of the factors of the v-matrix: row j is y[j] = SCALE r[j] - BELOW_2 y[j-2] - BELOW_1 y[j-1] going up, and
# z[j] = y[j] - sum of ABOVE[n] z[j+1+n] going down. Only the one-sided rows at v = 0 use more than two of ABOVE.
BELOW_2, BELOW_1, SCALE, ABOVE = range(4)
FACTORS = ABOVE + 4


class SpotTables(NamedTuple):
    """The spot tables of `central` on a block's columns."""

    explicit: np.ndarray
    implicit: np.ndarray  # five taps, whatever the order
    by_tap: np.ndarray  # the explicit one as `complementarity` reads it; empty for the other rules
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


@kernel
def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, with a vector to spare at each end."""
    memory = np.zeros(size + 3 * LANES)
    start = 2 * LANES - np.int64(memory.ctypes.data) // 8 % LANES
    return memory[start : start + size]


@inner_kernel
def factorise_variance(table: np.ndarray, offset: int, implicit: float, factors: np.ndarray) -> None:
    """LU factors of I - implicit * A_v on this rank's rows, the first of which is global row `offset`."""
    for j in range(table.shape[0]):
        row = factors[j]
        shift = max(2 - offset - j, 0)
        for m in range(FACTORS):
            row[m] = -implicit * table[j, ALONG_V, m - shift] if 0 <= m - shift < 5 else 0.0
        row[SCALE] += 1
        for below in range(2):
            if j + below >= 2:
                for n in range(4):
                    row[below + 1 + n] -= row[below] * factors[j + below - 2, ABOVE + n]
        inverse, row[SCALE] = 1 / row[SCALE], 1.0
        for m in range(FACTORS):
            row[m] *= inverse
