"""The Greeks at every node, and the exercise boundary. Both are collective."""

from __future__ import annotations

from functools import partial

import numpy as np

from hpc_heston.discrete.stencil import CURVATURE, SLOPE, along_rows, windows
from hpc_heston.equation.problem import may_stop_early, payoff
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.quote import GREEKS
from hpc_heston.results.probe import NO_BREAKS, breaks, greeks, in_contact, settle
from hpc_heston.runtime.partition import Partition

# Peak memory of `greek_surfaces`.
BYTES_PER_POINT = 72


def greek_surfaces(
    model: Heston, option: Option, spots: np.ndarray, v: np.ndarray, partition: Partition, value: np.ndarray
) -> dict[str, np.ndarray]:
    """Blocks of the Greeks from the block of prices, by five-point differences."""
    x = np.log(spots / spots[spots.size // 2])
    left, across = windows(x, x, 5, True, breaks(option, spots))

    def along_x(block: np.ndarray, row: int) -> np.ndarray:
        return partition.map_rows(block, partial(along_rows, first=left, weights=across[:, row].copy()))

    field = partition.field()
    partition.owned(field)[:] = value
    partition.exchange(field)
    columns = field[:, partition.ghosts : -partition.ghosts]
    bottom, along = windows(v, v[partition.rows], 5, False, NO_BREAKS)
    bottom += partition.ghosts - partition.rows.start
    vega = np.array([along[j, SLOPE] @ columns[start : start + 5] for j, start in enumerate(bottom)])
    out = [along_x(value, SLOPE), along_x(value, CURVATURE), vega, along_x(vega, SLOPE)]
    own, levels = spots[partition.columns], v[partition.rows]
    for j, start in enumerate(bottom):
        bend = along[j, CURVATURE] @ columns[start : start + 5]
        table = greeks(model, np.array([value[j], out[0][j], out[1][j], vega[j], bend, out[3][j]]), own, levels[j])
        if option.exercise == "american":
            settle(model, option, table, own)
        for surface, row in zip(out, table[1:], strict=True):
            surface[j] = row
    return dict(zip(GREEKS, out, strict=True))


def exercise_boundary(
    model: Heston, option: Option, spots: np.ndarray, partition: Partition, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each variance, the spot at which exercise begins on going into the money, and that at which it ends again.

    Either is NaN if the mesh has none.
    """
    team, rows, count = partition.team, partition.shape[0], spots.size
    if option.strike is None or not may_stop_early(model, option):
        return np.full(rows, np.nan), np.full(rows, np.nan)
    paid = payoff(option, spots[partition.columns])
    nodes = np.arange(count)[partition.columns]
    inner = (paid > 0) & (nodes > 0) & (nodes < count - 1)
    extremes = np.full((2, rows), -np.inf)  # minus the lowest exercised node, and the highest
    for j, row in enumerate(value, partition.rows.start):
        if (stopped := nodes[inner & in_contact(option, row, paid)]).size:
            extremes[:, j] = -stopped[0], stopped[-1]
    extremes = team.reduce(extremes, "MAX")
    edges = []
    for side, last in ((-1, -extremes[0]), (1, extremes[1])):
        known = (last + 3 * side >= 0) & (last + 3 * side < count)
        node = np.clip(np.where(known, last, count // 2).astype(int) + side * np.arange(-1, 4)[:, None], 0, count - 1)
        # By smooth pasting the root of the price's excess over the payoff is linear beside the boundary.
        local = node[3:, partition.rows] - nodes[0]
        mine = (local >= 0) & (local < nodes.size)
        excess = np.zeros((2, rows))
        local = np.where(mine, local, 0)
        excess[:, partition.rows] = np.where(mine, value[np.arange(len(value)), local] - paid[local], 0.0)
        near, far = np.sqrt(np.maximum(team.reduce(excess), 0.0))
        guess = spots[node[3]] - near * (spots[node[4]] - spots[node[3]]) / np.maximum(far - near, 1e-300)
        edge = np.clip(guess, *np.sort(spots[node[[0, 2]]], axis=0))
        edge = np.minimum(edge, option.strike) if option.type == "put" else np.maximum(edge, option.strike)
        edges.append(np.where(known, edge, np.nan))
    return (edges[1], edges[0]) if option.type == "put" else (edges[0], edges[1])
