"""A leverage L as factors in the spot: L^2 for the diffusion and L for the mixed term.

Values at the nodes would make the error depend on where a table's kinks fall between them, so that it would jump about
as the mesh is refined and no estimate could follow it. Divided by L^2, the equation has 1/L^2 and 1/L as the factors of
smooth quantities, so the price feels only their local means. A mesh therefore gets those means, weighted by the
cardinal functions of cubic interpolation. For a smooth L they differ from the nodes' values in the fourth order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.inputs.leverage import Profile

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# A function does not say where it bends, so each cell is cut into this many parts. A table's is cut at its spots too.
_PARTS = 3
# Where L falls to this share of its size within the cells about a node, it is on its way to zero and 1/L has no mean.
_VANISHING = 0.05
_TAPS = np.arange(-1, 3)[:, None]


@dataclass(frozen=True)
class AtPoints:
    """L to the `power`, at any spots."""

    leverage: Profile
    power: int

    def __call__(self, spots: np.ndarray) -> np.ndarray:
        return self.leverage(spots) ** self.power


@dataclass(frozen=True)
class OnMesh:
    """What stands for L to the `power` on the spots of a whole mesh."""

    leverage: Profile
    power: int

    def __call__(self, spots: np.ndarray) -> np.ndarray:
        return _means(self.leverage, spots.tobytes())[self.power]


class _Rule(NamedTuple):
    """Quadrature over all cells but the two at the ends, in the coordinate that numbers the nodes."""

    spots: np.ndarray
    firsts: np.ndarray  # the first point of each cell
    nodes: np.ndarray  # [tap, point]: those that the point counts for
    cubic: np.ndarray  # [tap, point]: its weights for them
    linear: np.ndarray  # likewise, of second order but never negative


@lru_cache(maxsize=2)
def _rule(mesh: bytes, kinks: tuple[float, ...]) -> _Rule:
    x = np.log(np.frombuffer(mesh))
    inner = np.arange(1, x.size - 1)
    cuts = np.union1d(np.arange(_PARTS, _PARTS * inner[-1] + 1) / _PARTS, np.interp(np.log(kinks), x[inner], inner))
    lengths, cells = (np.repeat(array, _GAUSS.size) for array in (np.diff(cuts), cuts[:-1].astype(int)))
    t = (cuts[:-1, None] + np.diff(cuts)[:, None] * _GAUSS).ravel() - cells
    cubic = np.array(
        [-t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6]
    )
    linear, nodes, weights = np.array([0 * t, 1 - t, t, 0 * t]), cells + _TAPS, lengths / _GAUSS.size
    spots = np.exp((cubic * x[nodes]).sum(axis=0))
    return _Rule(spots, np.searchsorted(cells, inner[:-1]), nodes, cubic * weights, linear * weights)


@lru_cache(maxsize=2)  # each step asks several times
def _means(leverage: Profile, mesh: bytes) -> dict[int, np.ndarray]:
    """By power. The three nodes at each end keep their own values."""
    own = leverage(np.frombuffer(mesh))
    if own.size < 7:
        return {1: own, 2: own**2}
    rule = _rule(mesh, leverage.kinks())
    values = leverage(rule.spots)
    inverse = 1 / np.maximum(values, 1e-100)

    def mean(integrand: np.ndarray) -> np.ndarray:
        cubic, linear = (np.bincount(rule.nodes.ravel(), (w * integrand).ravel()) for w in (rule.cubic, rule.linear))
        return np.maximum(cubic, linear / 2)[3:-3]  # beside a steep rise the cubic's could be negative

    def about_nodes(extreme: Any) -> np.ndarray:
        in_cells = extreme.reduceat(values, rule.firsts)
        return extreme(extreme(in_cells[:-3], in_cells[1:-2]), extreme(in_cells[2:-1], in_cells[3:]))

    bounded, square = about_nodes(np.minimum) > _VANISHING * about_nodes(np.maximum), 1 / mean(inverse**2)
    found = {1: own, 2: own**2}
    # The smaller of the two keeps the correlation within 1.
    for power, means in ((1, np.minimum(mean(inverse) * square, np.sqrt(square))), (2, square)):
        found[power][3:-3] = np.where(bounded, means, found[power][3:-3])
    return found
