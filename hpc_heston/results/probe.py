"""Prices and Greeks from node values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hpc_heston.discrete.stencil import CURVATURE, NO_BREAKS, SLOPE, VALUE, cell_of, windows
from hpc_heston.equation.contract import barriers, window
from hpc_heston.equation.terms import DERIVATIVES, U_V, U_VV, U_X, U_XV, U_XX, Equation, U
from hpc_heston.inputs.model import parameter_at
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.quote import DECAY, DELTA, GAMMA, PRICE, QUANTITIES, VEGA
from hpc_heston.results.jump_decay import mean_after_jump, support_of
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.team import Team

WINDOW = 6
_MOST_KEPT = 2**22  # numbers


def breaks(option: Option, spots: np.ndarray) -> np.ndarray:
    """The inner nodes at which the price has a kink: continuous barriers past which the mesh goes on."""
    if (option.knock != "in" and not option.barrier_window) or option.barrier_times or window(option)[0] is not None:
        return NO_BREAKS
    return np.array([np.abs(spots - wall).argmin() for wall in barriers(option) if 0 < wall < np.inf], dtype=np.int64)


@kernel
def derivatives(
    block: np.ndarray, corner: tuple, x: np.ndarray, v: np.ndarray, at: tuple, kinks: np.ndarray, count: int
) -> np.ndarray:
    """One block's share of [V, V_x, V_xx, V_v, V_vv, V_xv] at the points `at` = (x, v). It starts at node `corner`."""
    (at_x, at_v), (first_row, first_column) = at, corner
    left, across = windows(x, at_x, count, np.bool_(True), kinks)  # a literal would be compiled apart
    bottom, along = windows(v, at_v, count, np.bool_(False), kinks[:0])
    out = np.zeros((DERIVATIVES, left.size))
    for p in range(left.size):
        j, i = bottom[p] - first_row, left[p] - first_column
        for n in range(max(-j, 0), min(count, block.shape[0] - j)):
            value = slope = curvature = 0.0
            for m in range(max(-i, 0), min(count, block.shape[1] - i)):
                value += across[p, VALUE, m] * block[j + n, i + m]
                slope += across[p, SLOPE, m] * block[j + n, i + m]
                curvature += across[p, CURVATURE, m] * block[j + n, i + m]
            out[U, p] += along[p, VALUE, n] * value
            out[U_X, p] += along[p, VALUE, n] * slope
            out[U_XX, p] += along[p, VALUE, n] * curvature
            out[U_V, p] += along[p, SLOPE, n] * value
            out[U_VV, p] += along[p, CURVATURE, n] * value
            out[U_XV, p] += along[p, SLOPE, n] * slope
    return out


def greek_weights(equation: Equation, spots: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
    """What takes the rows of `derivatives` to the price and Greeks: [quantity, derivative, point].

    The decay comes from the equation's local terms.
    """
    rate, dividend_yield = (parameter_at(equation.model, name, 0.0) for name in ("rate", "dividend_yield"))
    weights, inverse = np.zeros((QUANTITIES, DERIVATIVES, spots.size)), 1 / spots
    weights[PRICE, U] = weights[VEGA, U_V] = 1.0
    weights[DELTA, U_X] = inverse
    weights[GAMMA, U_XX] = inverse * inverse
    weights[GAMMA, U_X] = -weights[GAMMA, U_XX]
    weights[DECAY, U], weights[DECAY, U_X] = rate, dividend_yield - rate
    for term in equation.todays_terms:
        weights[DECAY, term.derivative] -= term.factor(spots, variances)
    return weights


@kernel
def greeks(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The table [quantity, point] from `greek_weights` and the rows of `derivatives`."""
    table = np.zeros((weights.shape[0], rows.shape[1]))
    for quantity in range(weights.shape[0]):
        for derivative in range(DERIVATIVES):
            for point in range(rows.shape[1]):
                table[quantity, point] += weights[quantity, derivative, point] * rows[derivative, point]
    return table


class Field(NamedTuple):
    """Today's prices on a mesh that may be spread over ranks, or lie in a file."""

    x: np.ndarray  # log(spot / origin)
    origin: float
    v: np.ndarray
    # For slices of the rows and the columns: this rank's pieces (first row, first column, array) that cover them.
    pieces: Callable[[slice, slice], Iterable[tuple[int, int, np.ndarray]]]
    team: Team
    costly: bool = True  # whether `pieces` has to fetch them, so that it pays to ask for no more than is needed

    @classmethod
    def of_block(cls, x: np.ndarray, origin: float, v: np.ndarray, block: np.ndarray, partition: Partition) -> Field:
        pieces = [(partition.rows.start, partition.columns.start, block)]
        return cls(x, origin, v, lambda rows, columns: pieces, partition.team, False)

    def box(self, v: np.ndarray, rows: int, x: np.ndarray, columns: int) -> tuple[slice, slice]:
        """Slices that hold at least so many `rows` and `columns` on each side of the points."""
        if not self.costly:
            return slice(0, self.v.size), slice(0, self.x.size)
        return slice(*around(self.v, v, rows)), slice(*around(self.x, x, columns))

    def spots(self) -> np.ndarray:
        return self.origin * np.exp(self.x)

    def keeping(self, rows: slice, columns: slice) -> Field:
        """The same field, which reads this box only once if it is small."""
        if (rows.stop - rows.start) * (columns.stop - columns.start) > _MOST_KEPT:
            return self
        kept = list(self.pieces(rows, columns))

        def pieces(*wanted: slice) -> Iterable[tuple[int, int, np.ndarray]]:
            within = all(
                outer.start <= inner.start and inner.stop <= outer.stop
                for inner, outer in zip(wanted, (rows, columns), strict=True)
            )
            return kept if within else self.pieces(*wanted)

        return self._replace(pieces=pieces)


@kernel
def around(nodes: np.ndarray, points: np.ndarray, count: int) -> tuple[int, int]:
    """The start and stop of the nodes that windows of `count` about the points can reach."""
    start, stop = nodes.size, 0
    for point in points:
        cell = cell_of(nodes, point)
        start, stop = min(start, cell - count), max(stop, cell + count + 1)
    return max(start, 0), min(stop, nodes.size)


class Probes:
    """Points at which to interpolate fields, by windows of `window` nodes each way."""

    def __init__(
        self, equation: Equation, option: Option, spots: np.ndarray, variances: np.ndarray, window: int = WINDOW
    ) -> None:
        self.equation, self.option = equation, option
        self.spots, self.variances, self.window = spots, variances, window
        self._logs, self._weights = np.log(spots), greek_weights(equation, spots, variances)
        self._jumps = equation.jumps

    def read(self, field: Field) -> np.ndarray:
        """The table [quantity, point]. Collective."""
        x, rows = self._logs - math.log(field.origin), np.zeros((DERIVATIVES, self.spots.size))
        kinks = (
            breaks(self.option, field.spots()) if self.option.knock == "in" or self.option.barrier_window else NO_BREAKS
        )
        for row, column, piece in field.pieces(*field.box(self.variances, self.window, x, self.window)):
            rows += derivatives(piece, (row, column), field.x, field.v, (x, self.variances), kinks, self.window)
        table = greeks(self._weights, field.team.reduce(rows))
        if self._jumps is not None:
            support, knocked = support_of(self.option, self._jumps, field.x, kinks)
            near_rows = slice(*around(field.v, self.variances, self.window))
            reached = slice(near_rows.start, field.v.size) if self._jumps.variance_mean else near_rows
            pieces = (
                (row, column, piece - knocked) for row, column, piece in field.pieces(reached, slice(0, field.x.size))
            )
            after = field.team.reduce(mean_after_jump(self._jumps, support, field.v, pieces, (x, self.variances)))
            table[DECAY] -= self._jumps.intensity * (after + knocked - table[PRICE])
        return table
