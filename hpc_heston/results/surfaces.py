"""The Greeks at every node, and the exercise boundary. Both are collective."""

from __future__ import annotations

from functools import partial

import numpy as np

from hpc_heston.discrete.jumps import JumpTerm
from hpc_heston.discrete.stencil import CURVATURE, NO_BREAKS, SLOPE, VALUE, along_rows, windows
from hpc_heston.equation.registry import equation_of
from hpc_heston.equation.terms import DERIVATIVES, U_V, U_VV, U_X, U_XV, U_XX, U
from hpc_heston.inputs.model import Heston, jumps
from hpc_heston.inputs.option import Option, has_barrier
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, GREEKS, PRICE, QUANTITIES
from hpc_heston.results.free_boundary import (
    CLEARANCE,
    HIGHEST,
    LOWEST,
    OUTWARD,
    Clear,
    boundary_from,
    clear_nodes,
    exercised_ends,
    from_clear_side,
    has_free_boundary,
)
from hpc_heston.results.jump_decay import support_of
from hpc_heston.results.probe import Field, breaks, greek_weights, greeks
from hpc_heston.results.rights import settle
from hpc_heston.runtime.partition import Partition

# Peak memory of `greek_surfaces`.
BYTES_PER_POINT = 72
_REACH = 2  # of the five-point differences


def _field(spots: np.ndarray, v: np.ndarray, partition: Partition, value: np.ndarray) -> Field:
    centre = spots[spots.size // 2]
    return Field.of_block(np.log(spots / centre), centre, v, value, partition)


def _at_nodes(block: np.ndarray, partition: Partition, nodes: np.ndarray) -> np.ndarray:
    """A field's values at one node of each row of the grid, on every rank. `nodes` is [..., row]."""
    local, found = nodes[..., partition.rows] - partition.columns.start, np.zeros(nodes.shape)
    mine = (local >= 0) & (local < block.shape[1])
    found[..., partition.rows] = np.where(mine, block[np.arange(len(block)), np.where(mine, local, 0)], 0.0)
    return partition.team.reduce(found)


def greek_surfaces(
    model: Heston, option: Option, spots: np.ndarray, v: np.ndarray, partition: Partition, value: np.ndarray
) -> dict[str, np.ndarray]:
    """Blocks of the Greeks from the block of prices, by five-point differences."""
    prices = _field(spots, v, partition, value)
    left, across = windows(prices.x, prices.x, 2 * _REACH + 1, True, breaks(option, spots))

    def along_x(block: np.ndarray, row: int) -> np.ndarray:
        return partition.map_rows(block, partial(along_rows, first=left, weights=across[:, row].copy()))

    ghosted = partition.field()
    partition.owned(ghosted)[:] = value
    partition.exchange(ghosted)
    columns = ghosted[:, partition.ghosts : -partition.ghosts]
    bottom, along = windows(v, v[partition.rows], 2 * _REACH + 1, False, NO_BREAKS)
    strips = [columns[start : start + 2 * _REACH + 1] for start in bottom + partition.ghosts - partition.rows.start]
    vega = np.array([along[j, SLOPE] @ strip for j, strip in enumerate(strips)])
    # These four become the Greeks in place, a row at a time.
    surfaces = {U_X: along_x(value, SLOPE), U_XX: along_x(value, CURVATURE), U_V: vega, U_XV: along_x(vega, SLOPE)}
    non_local = None
    if (law := jumps(model)) is not None:
        support, knocked = support_of(option, law, prices.x, breaks(option, spots))
        non_local = JumpTerm(law, support, v, float(v[v.size // 2]), partition).of_block(value, knocked)
    equation = equation_of(model)
    own, rows = spots[partition.columns], np.empty((DERIVATIVES, value.shape[1]))
    for j, variance in enumerate(v[partition.rows]):
        rows[U], rows[U_VV] = value[j], along[j, CURVATURE] @ strips[j]
        for derivative, surface in surfaces.items():
            rows[derivative] = surface[j]
        table = greeks(greek_weights(equation, own, variance), rows)
        if non_local is not None:
            table[DECAY] -= non_local[j]
        if option.exercise == "american":
            settle(model, option, table, own)
        for surface, row in zip(surfaces.values(), table[DELTA:], strict=True):
            surface[j] = row
    if has_free_boundary(model, option):
        ends = exercised_ends(option, prices, partition.rows, partition.columns)
        for end in (LOWEST, HIGHEST):
            _clean_beside_boundary(option, spots, partition, [value, *surfaces.values()], ends[end], OUTWARD[end])
    return dict(zip(GREEKS, surfaces.values(), strict=True))


def _clean_beside_boundary(
    option: Option, spots: np.ndarray, partition: Partition, blocks: list[np.ndarray], ends: np.ndarray, outward: int
) -> None:
    """Replace the Greeks of the nodes whose stencils feel the boundary. `blocks` has one for each quantity."""
    firsts = np.clip(np.arange(ends.size) - _REACH, 0, ends.size - 2 * _REACH - 1)
    inner, outer, near, far = np.array(
        [clear_nodes(ends, outward, first, first + 2 * _REACH + 1, spots.size) for first in firsts]
    ).T
    near_table, far_table = (
        np.array([_at_nodes(block, partition, nodes) for block in blocks]) for nodes in (near, far)
    )
    own = np.arange(spots.size)[partition.columns]
    for j, row in enumerate(range(partition.rows.start, partition.rows.stop)):
        beside = np.flatnonzero((outward * (own - inner[row]) >= 0) & (outward * (own - near[row]) < 0))
        if far[row] >= 0 and beside.size:
            least, most = np.sort(spots[[inner[row], outer[row]]])
            clear = Clear(spots[near[row]], near_table[:, row], spots[far[row]], far_table[:, row], least, most)
            table = from_clear_side(option, clear, spots[own[beside]], np.array([block[j, beside] for block in blocks]))
            for block, new in zip(blocks[DELTA:], table[DELTA:], strict=True):
                block[j, beside] = new


def exercise_boundary(
    model: Heston, option: Option, spots: np.ndarray, partition: Partition, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each variance, the spot at which exercise begins on going into the money, and that at which it ends again.

    Either is NaN if the mesh has none.
    """
    rows = partition.shape[0]
    if option.strike is None or not has_free_boundary(model, option):
        return np.full(rows, np.nan), np.full(rows, np.nan)
    prices = _field(spots, np.zeros(rows), partition, value)
    ends, edges = exercised_ends(option, prices, partition.rows, partition.columns), []
    for end in (HIGHEST, LOWEST) if option.type == "put" else (LOWEST, HIGHEST):
        edge = _edge(option, prices, partition, value, ends[end], OUTWARD[end])
        edge = np.minimum(edge, option.strike) if option.type == "put" else np.maximum(edge, option.strike)
        # A convex price rises with the variance, so the exercise region shrinks.
        if not has_barrier(option) and model.leverage is None:
            known = ~np.isnan(edge)
            edge[known] = -OUTWARD[end] * _increasing(-OUTWARD[end] * edge[known])
        edges.append(edge)
    begins, stops = edges
    return begins, stops


def _edge(
    option: Option, prices: Field, partition: Partition, value: np.ndarray, ends: np.ndarray, outward: int
) -> np.ndarray:
    """One end of the exercise region in each row, from that row alone."""
    spots, count = prices.spots(), prices.x.size
    # A snapshot was interpolated, and its ripples may hide the last few exercised nodes. The first fit finds them.
    fitted, _ = _fitted_edge(option, prices, partition, value, ends, outward)
    last = np.clip(np.searchsorted(spots, fitted) - (outward > 0), 0, count - 1)
    ends = np.where((ends >= 0) & (np.abs(last - ends) < CLEARANCE), last, ends)
    fitted, plausible = _fitted_edge(option, prices, partition, value, ends, outward)
    # Where the layer beside the boundary is thinner than a few cells, the last exercised node is all that is known.
    within_mesh = (ends >= 0) & (ends + 3 * outward >= 0) & (ends + 3 * outward < count)
    return np.where(plausible, fitted, np.where(within_mesh, spots[ends], np.nan))


def _fitted_edge(
    option: Option, prices: Field, partition: Partition, value: np.ndarray, ends: np.ndarray, outward: int
) -> tuple[np.ndarray, np.ndarray]:
    """The boundary that each row's clear side points to, and whether that is beside its last exercised node."""
    spots, count = prices.spots(), prices.x.size
    inner, outer, near, far = np.array([clear_nodes(ends, outward, row, row + 1, count) for row in range(ends.size)]).T
    near = np.clip(near, 0, count - 1)
    left, across = windows(spots, spots[near], 2 * _REACH + 1, False, NO_BREAKS)
    nearby = _at_nodes(value, partition, left + np.arange(2 * _REACH + 1)[:, None])
    table = np.zeros((QUANTITIES, ends.size))
    for quantity, row in ((PRICE, VALUE), (DELTA, SLOPE), (GAMMA, CURVATURE)):
        table[quantity] = np.sum(across[:, row].T * nearby, axis=0)
    fitted = boundary_from(option, spots[near], table)
    return fitted, (far >= 0) & ((fitted - spots[inner]) * (fitted - spots[np.clip(outer, 0, count - 1)]) <= 0)


def _increasing(values: np.ndarray) -> np.ndarray:
    """The nearest sequence that never falls: neighbours that are out of order are pooled into their mean."""
    totals: list[float] = []
    counts: list[int] = []
    for total in values.tolist():
        count = 1
        while totals and totals[-1] / counts[-1] > total / count:
            total, count = total + totals.pop(), count + counts.pop()
        totals.append(total)
        counts.append(count)
    return np.repeat(np.divide(totals, counts), np.array(counts, dtype=int))
