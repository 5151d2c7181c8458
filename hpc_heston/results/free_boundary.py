"""The exercise boundary of a put or call, and the Greeks beside it, from the continuation side alone.

Gamma jumps at the boundary, so no stencil may reach across it, and the first nodes beyond it carry ripples. Instead the
excess w of the price over the payoff is taken at a *clear* spot, a few cells away. At the boundary w and its slope
vanish (smooth pasting), and the cubic that has both properties gives the boundary and everything in between.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.stencil import cell_of
from hpc_heston.equation.contract import may_stop_early, payoff
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE, VEGA
from hpc_heston.results.probe import Field, Probes
from hpc_heston.results.rights import contact_level, knocked
from hpc_heston.runtime.kernel import inner_kernel, kernel

# Nodes from the last exercised one to a clear one: two that ripple, and the reach of a stencil.
CLEARANCE = 5
# The ends of a row's exercised nodes, and the direction in x in which the continuation region lies from each.
LOWEST, HIGHEST = range(2)
OUTWARD = (-1, 1)
# Of w at the near clear spot: about what w is one cell from the boundary, which no ripple exceeds.
_STRAYING = 1 / CLEARANCE**2
# Cells about the points within which a boundary is looked for, so that little of a large file is read.
SEARCH = 3 * CLEARANCE


class Clear(NamedTuple):
    """For each of some points: two clear spots, the tables [quantity, point] there, and where the boundary must lie."""

    near: np.ndarray
    near_table: np.ndarray
    far: np.ndarray
    far_table: np.ndarray
    least: np.ndarray
    most: np.ndarray


def has_free_boundary(model: Heston, option: Option) -> bool:
    return option.payoff == "vanilla" and may_stop_early(model, option)


def exercised_ends(option: Option, field: Field, rows: slice, columns: slice) -> np.ndarray:
    """[LOWEST or HIGHEST, row]: the ends of the exercised inner nodes in a box; -1 in a row with none. Collective."""
    levels, depths = _contact_levels(option, field.origin, field.x.tobytes()), np.zeros((2, field.v.size))
    for row, column, piece in field.pieces(rows, columns):
        _deepen(depths, piece, row, column, levels)
    return _ends(field.team.reduce(depths, "MAX"), levels.size - 1)


@lru_cache(maxsize=4)  # the solves of one price share their meshes
def _contact_levels(option: Option, origin: float, x: bytes) -> np.ndarray:
    spots = origin * np.exp(np.frombuffer(x))
    paid = payoff(option, spots)
    if option.barrier_window:  # the mesh goes on past a barrier, which rounding may have moved off its node
        paid[knocked(option, spots * (1 - 1e-12)) | knocked(option, spots * (1 + 1e-12))] = 0.0
    return np.where(paid > 0, contact_level(option, paid), -np.inf)


@inner_kernel
def _deepen(depths: np.ndarray, piece: np.ndarray, row: int, column: int, levels: np.ndarray) -> None:
    """Each end is counted from the far end of the mesh, so that the ranks can take the maximum of both. 0 is none."""
    last = levels.size - 1
    for j in range(piece.shape[0]):
        for node in range(max(column, 1), min(column + piece.shape[1], last)):
            if piece[j, node - column] <= levels[node]:
                depths[LOWEST, row + j] = max(depths[LOWEST, row + j], last - node)
                depths[HIGHEST, row + j] = max(depths[HIGHEST, row + j], node)


@kernel
def _ends(depths: np.ndarray, last: int) -> np.ndarray:
    ends = np.empty(depths.shape, np.int64)
    for j in range(depths.shape[1]):
        found = depths[HIGHEST, j] > 0
        ends[LOWEST, j] = last - int(depths[LOWEST, j]) if found else -1
        ends[HIGHEST, j] = int(depths[HIGHEST, j]) if found else -1
    return ends


@kernel
def clear_nodes(ends: np.ndarray, outward: int, first: int, stop: int, count: int) -> tuple[int, int, int, int]:
    """From one end of the rows `first` to `stop`: the nodes between which their boundaries lie, inner then outer, and
    the two nodes that are clear of them all. The last is -1 if there is no such boundary, or no room beside it."""
    inner, outer = count, -count  # times `outward`
    for j in range(max(first, 0), min(stop, ends.size)):
        if ends[j] < 0:
            return 0, 0, 0, -1
        inner, outer = min(inner, outward * ends[j]), max(outer, outward * ends[j])
    near = outward * (outer + CLEARANCE)
    far = outward * (outer + CLEARANCE + (outer + CLEARANCE - inner) // 2)
    return min(max(outward * (inner - 2), 0), count - 1), outward * (outer + 2), near, far if 0 <= far < count else -1


@kernel
def _beside(x: np.ndarray, v: np.ndarray, ends: np.ndarray, at: tuple, reach: int) -> np.ndarray:
    """Rows of a point's number and its `clear_nodes`, for the points whose windows are not clear."""
    at_x, at_v = at
    found, count = np.empty((at_x.size, 5), np.int64), 0
    for point in range(at_x.size):
        row, column = cell_of(v, at_v[point]), cell_of(x, at_x[point])
        first = max(min(row + 1 - reach, v.size - 2 * reach), 0)
        for end in (LOWEST, HIGHEST):
            outward = 2 * end - 1
            inner, outer, near, far = clear_nodes(ends[end], outward, first, first + 2 * reach, x.size)
            if far >= 0 and outward * (column - inner) >= -reach and outward * (at_x[point] - x[near]) < 0:
                for place, number in enumerate((point, inner, outer, near, far)):
                    found[count, place] = number
                count += 1
                break
    return found[:count]


def boundary_from(option: Option, spots: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The boundary that the price, delta and gamma at clear spots point to. NaN if they fit no cubic."""
    excess, slope = _excess(option, spots, table)
    with np.errstate(all="ignore"):
        root = np.sqrt(4 * slope**2 - 6 * excess * table[GAMMA])
        return spots - 6 * excess / (2 * slope + np.sign(slope) * root)


def _excess(option: Option, spots: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the price over the payoff's paying branch, and of delta over that branch's."""
    side = 1.0 if option.type == "call" else -1.0
    return table[PRICE] - side * (spots - option.strike), table[DELTA] - side


def from_clear_side(
    option: Option, clear: Clear, spots: np.ndarray, table: np.ndarray, carry_on: bool = False
) -> np.ndarray:
    """The `table` at `spots`, replaced wherever the clear side gives a plausible boundary.

    With `carry_on` the Greeks go on smoothly past the boundary, so that those of several grids can be compared.
    """
    boundary, side = boundary_from(option, clear.near, clear.near_table), 1.0 if option.type == "call" else -1.0
    excess, slope = _excess(option, clear.near, clear.near_table)
    with np.errstate(all="ignore"):
        # With s from 0 at the boundary to 1 at the near clear spot, w = s^2 (square + cube s).
        span = clear.near - boundary
        s, far = (spots - boundary) / span, (clear.far - boundary) / span
        s = s if carry_on else np.maximum(s, 0.0)
        cube = slope * span - 2 * excess
        square, new = excess - cube, np.empty_like(table)
        paying = side * (spots - option.strike)
        new[PRICE] = paying + (s > 0) * s * s * (square + cube * s)
        new[DELTA] = side + s * (2 * square + 3 * cube * s) / span
        new[GAMMA] = (s != 0) * (2 * square + 6 * cube * s) / span**2
        for greek in (VEGA, DECAY):  # they vanish at the boundary: a parabola through the two clear spots
            first, second = clear.near_table[greek], clear.far_table[greek] / far
            new[greek] = s * (first + (s - 1) * (second - first) / (far - 1))
        # On a coarse mesh the clear spots are too far away for a cubic, and it strays from the prices on the nodes.
        faithful = np.abs(new[PRICE] - table[PRICE]) <= _STRAYING * square
        # The interpolated price is the better one, unless its ripples hide that the point is not exercised.
        new[PRICE] = np.where((s > 0) & (table[PRICE] > paying), table[PRICE], new[PRICE])
        return np.where((clear.least <= boundary) & (boundary <= clear.most) & faithful, new, table)


def read_beside_boundary(probes: Probes, field: Field, carry_on: bool = False) -> np.ndarray:
    """As `probes.read`, but from the continuation side for the points beside an exercise boundary. Collective."""
    table, option, variances = probes.read(field), probes.option, probes.variances
    if not has_free_boundary(probes.equation.model, option):
        return table
    x = np.log(probes.spots / field.origin)
    ends = exercised_ends(option, field, *field.box(variances, probes.window, x, SEARCH))
    beside = _beside(field.x, field.v, ends, (x, variances), probes.window // 2)
    if beside.size:
        points, (inner, outer, near, far) = beside[:, 0], field.spots()[beside[:, 1:].T]
        both = Probes(probes.equation, option, np.append(near, far), np.tile(variances[points], 2), probes.window)
        near_table, far_table = np.split(both.read(field), 2, axis=1)
        clear = Clear(near, near_table, far, far_table, np.minimum(inner, outer), np.maximum(inner, outer))
        table[:, points] = from_clear_side(option, clear, probes.spots[points], table[:, points], carry_on)
    return table
