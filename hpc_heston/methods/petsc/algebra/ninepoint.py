"""Nine-point stand-ins for a grid's matrix, tame enough for multigrid. Stencils are [row, column, dj + 1, di + 1]."""

from __future__ import annotations

import numpy as np

from hpc_heston.runtime.kernel import kernel

# The share of the diffusion of upwinding that a stand-in gets. More spoils its likeness, less its smoothing.
_UPWINDING = 0.5


@kernel
def _node(number: int, down: np.ndarray, across: np.ndarray) -> tuple[int, int]:
    """The inverse of `Layout.number`."""
    band = strip = 0
    while down[band + 1] * across[-1] <= number:
        band += 1
    number -= down[band] * across[-1]
    height = down[band + 1] - down[band]
    while across[strip + 1] * height <= number:
        strip += 1
    j, i = divmod(number - across[strip] * height, across[strip + 1] - across[strip])
    return down[band] + j, across[strip] + i


@kernel
def fold(
    starts: np.ndarray,
    numbers: np.ndarray,
    entries: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    bottom: int,
    left: int,
    out: np.ndarray,
) -> None:
    """The stencils of a block's rows, with each far node replaced by linear extrapolation from the near ones.

    That turns fourth-order differences into second-order ones. Diffusion is then added where convection dominates.
    """
    rows, columns = out.shape[:2]
    first = bottom * across[-1] + rows * left
    for j in range(rows):
        for i in range(columns):
            row, stencil = j * columns + i, out[j, i]
            stencil[:] = 0.0
            line = 0
            for at in range(starts[row], starts[row + 1]):
                local = numbers[at] - first
                if 0 <= local < rows * columns:
                    if not 0 <= local - line * columns < columns:
                        line = local // columns
                    dj, di = line - j, local - line * columns - i
                else:
                    dj, di = _node(numbers[at], down, across)
                    dj, di = dj - bottom - j, di - left - i
                near_j, near_i, far_j, far_i = 1 + np.sign(dj), 1 + np.sign(di), abs(dj), abs(di)
                stencil[near_j, near_i] += entries[at] * far_j * far_i
                stencil[near_j, 1] += entries[at] * far_j * (1 - far_i)
                stencil[1, near_i] += entries[at] * (1 - far_j) * far_i
                stencil[1, 1] += entries[at] * (1 - far_j) * (1 - far_i)
            for tap in range(4):
                a, b = divmod(tap, 3)
                one, opposite = stencil[a, b], stencil[2 - a, 2 - b]
                if one * opposite < 0:
                    diffusion = _UPWINDING * min(abs(one), abs(opposite))
                    stencil[a, b] -= diffusion
                    stencil[2 - a, 2 - b] -= diffusion
                    stencil[1, 1] += 2 * diffusion


@kernel
def dropped_fill(stencils: np.ndarray) -> np.ndarray:
    """What to add to a block's diagonal so that ILU(0) makes up there for the size of all the fill that it drops.

    Plain ILU(0) amplifies some errors when the correlation is strong; this one damps them (Wittum's ILU-beta).
    """
    rows, columns = stencils.shape[:2]
    added, upper, work = np.zeros((rows, columns)), np.zeros((2, columns, 9)), np.empty((3, 5))
    for j in range(rows):
        for i in range(columns):
            work[:] = 0.0
            for tap in range(9):
                work[tap // 3, 1 + tap % 3] = stencils[j, i, tap // 3, tap % 3]
            for tap in range(4):
                dj, di = tap // 3 - 1, tap % 3 - 1
                if j + dj >= 0 and 0 <= i + di < columns:
                    pivot = upper[(j + dj) % 2, i + di]
                    factor = work[1 + dj, 2 + di] / pivot[4]
                    for other in range(5, 9):
                        work[dj + other // 3, 1 + di + other % 3] -= factor * pivot[other]
            for line in range(3):
                added[j, i] += abs(work[line, 0]) + abs(work[line, 4])
            work[1, 2] += added[j, i]
            for tap in range(4, 9):
                upper[j % 2, i, tap] = work[tap // 3, 1 + tap % 3]
    return added
