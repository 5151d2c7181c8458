"""The jump term, intensity (E[u(x + y, v + z)] - u), on whole rows in x.

The mean over the normal part of y is smooth on the scale of its deviation, so it is formed at *targets* an eighth of
that apart, and interpolated. That makes about 120 operations a node on any mesh.

The jump z in variance moves x by correlation * z. Along lines of constant x - correlation * v the mean over z is a
recurrence in v, because z is exponential. So the rows are sheared onto a mesh of such lines, and sheared back.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.gaussian import Windows
from hpc_heston.runtime.kernel import inner_kernel, kernel
from hpc_heston.runtime.simd import LANES, item, load, splat, store

SHEAR_WINDOW = 6


class Nodes(NamedTuple):
    """Nodes to interpolate from, with the reciprocal denominators [first node, tap] of Lagrange's formula."""

    at: np.ndarray
    scales: np.ndarray


class Recurrence(NamedTuple):
    """mean[j] = decay[j] mean[j + 1] + the sum of weights[j, m] times row first[j] + m, counted with the ghosts."""

    first: np.ndarray
    weights: np.ndarray
    decay: np.ndarray


class VarianceJumps(NamedTuple):
    targets: Nodes
    lines: Nodes
    x: np.ndarray
    shifts: np.ndarray  # correlation * v for a block's rows and their ghosts
    recurrence: Recurrence


class JumpTables(NamedTuple):
    intensity: float
    to_targets: Windows
    to_nodes: Windows  # from the targets; if the variance jumps too, `VarianceJumps` takes its place
    low: int  # the term acts on the block's columns from this one
    high: int  # up to this one


@inner_kernel
def _apply(windows: Windows, given: np.ndarray, found: np.ndarray) -> None:
    """On lines [node, lane]."""
    weights = windows.weights
    for n in range(windows.first.size):
        start, stop, node = windows.starts[n], windows.starts[n + 1], windows.first[n] * LANES
        a = b = c = d = splat(0.0)  # four sums in flight hide the latency of each
        whole = stop - (stop - start) % 4
        for tap in range(start, whole, 4):
            a += item(weights, tap) * load(given, node)
            b += item(weights, tap + 1) * load(given, node + LANES)
            c += item(weights, tap + 2) * load(given, node + 2 * LANES)
            d += item(weights, tap + 3) * load(given, node + 3 * LANES)
            node += 4 * LANES
        for tap in range(whole, stop):
            a += item(weights, tap) * load(given, node)
            node += LANES
        store(found, n * LANES, (a + b) + (c + d))


@kernel
def normal_means(tables: JumpTables, rows: np.ndarray, knocked: float, out: np.ndarray) -> None:
    """The means of `rows` less `knocked`: at the nodes, or at the targets if there is no table from those."""
    targets, onward = tables.to_targets.first.size, tables.to_nodes.first.size > 0
    lines, means = np.zeros((rows.shape[1], LANES)), np.empty((targets, LANES))
    found = lines if onward else means
    for tile in range(0, rows.shape[0], LANES):
        height = min(LANES, rows.shape[0] - tile)
        for i in range(rows.shape[1]):
            for lane in range(height):
                lines[i, lane] = rows[tile + lane, i] - knocked
        _apply(tables.to_targets, lines, means)
        if onward:
            _apply(tables.to_nodes, means, lines)
        for i in range(found.shape[0]):
            for lane in range(height):
                out[tile + lane, i] = found[i, lane]


@kernel
def shifted(nodes: Nodes, rows: np.ndarray, points: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    """Each row at the rising `points` plus its shift. Beyond the nodes it is linear in the spot."""
    at, last = nodes.at, nodes.at.size - 1
    before = np.empty(SHEAR_WINDOW)
    for j in range(rows.shape[0]):
        cell = 0
        for i in range(points.size):
            point = points[i] + shifts[j]
            if point < at[0] or point > at[last]:
                end, beside = (0, 1) if point < at[0] else (last, last - 1)
                ratio = math.expm1(point - at[end]) / math.expm1(at[beside] - at[end])
                out[j, i] = rows[j, end] + ratio * (rows[j, beside] - rows[j, end])
                continue
            while at[cell + 1] < point:
                cell += 1
            first, product, total = min(max(cell + 1 - SHEAR_WINDOW // 2, 0), last + 1 - SHEAR_WINDOW), 1.0, 0.0
            for m in range(SHEAR_WINDOW):
                before[m] = product
                product *= point - at[first + m]
            product = 1.0
            for m in range(SHEAR_WINDOW - 1, -1, -1):
                total += before[m] * product * nodes.scales[first, m] * rows[j, first + m]
                product *= point - at[first + m]
            out[j, i] = total


@kernel
def sheared(
    tables: JumpTables, in_v: VarianceJumps, rows: np.ndarray, shifts: np.ndarray, knocked: float
) -> np.ndarray:
    """The normal means of `rows`, on the lines."""
    means, out = np.empty((rows.shape[0], in_v.targets.at.size)), np.empty((rows.shape[0], in_v.lines.at.size))
    normal_means(tables, rows, knocked, means)
    shifted(in_v.targets, means, in_v.lines.at, shifts, out)
    return out


@kernel
def exponential_means(recurrence: Recurrence, rows: np.ndarray) -> np.ndarray:
    """Of a block's rows with their ghosts, as if nothing came from above the block."""
    count = recurrence.decay.size
    out = np.zeros((count, rows.shape[1]))
    for j in range(count - 1, -1, -1):
        for m in range(recurrence.weights.shape[1]):
            weight, row = recurrence.weights[j, m], recurrence.first[j] + m
            for i in range(rows.shape[1]):
                out[j, i] += weight * rows[row, i]
        for i in range(rows.shape[1] if j + 1 < count else 0):
            out[j, i] += recurrence.decay[j] * out[j + 1, i]
    return out


@inner_kernel
def to_term(tables: JumpTables, block: np.ndarray, knocked: float, out: np.ndarray) -> None:
    """Turn the means in `out` into the term."""
    for j in range(block.shape[0]):
        for i in range(block.shape[1]):
            acts = tables.low <= i < tables.high
            out[j, i] = tables.intensity * (out[j, i] + knocked - block[j, i]) if acts else 0.0


@kernel
def jump_term(
    tables: JumpTables, in_v: VarianceJumps | None, field: np.ndarray, ghosts: int, knocked: float, out: np.ndarray
) -> None:
    """The term of a field that is the whole grid. `knocked` is its value beyond a barrier."""
    rows = field[:, ghosts:-ghosts]
    block = rows[ghosts:-ghosts]
    if in_v is None:
        normal_means(tables, block, knocked, out)
    else:
        means = exponential_means(in_v.recurrence, sheared(tables, in_v, rows, in_v.shifts, knocked))
        shifted(in_v.lines, means, in_v.x, -in_v.shifts[ghosts:-ghosts], out)
    to_term(tables, block, knocked, out)
