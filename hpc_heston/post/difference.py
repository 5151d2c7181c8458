"""One result less another, on any two meshes, or less the closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.analytic import closed_form, closed_form_quote
from hpc_heston.inputs.quote import QUANTITY_NAMES, Array
from hpc_heston.inputs.years import Time
from hpc_heston.post.fields import bands, interpolated
from hpc_heston.post.region import Range, Region, covering, frame
from hpc_heston.post.snapshots import at_time
from hpc_heston.post.source import Result, choice, holders, opened
from hpc_heston.post.summary import differing
from hpc_heston.runtime.errors import InputError


class Pair:
    """A quantity of two solutions, or of one and the closed form."""

    def __init__(self, first: Result, second: Result | None, quantity: str, time: Any) -> None:
        self.quantity = choice("quantity", quantity, QUANTITY_NAMES)
        self.solutions = [at_time(opened(first, "first"), time)]
        if second is not None:
            self.solutions.append(at_time(opened(second, "second"), time))
            if changed := differing(self.solutions, ("model", "option")):
                holders(*self.solutions).warn(
                    f"the two results differ in {', '.join(changed)}, not only in their solves"
                )
            return
        alone = self.solutions[0]
        try:
            closed_form(alone.model, alone.option, alone.spot[alone.spot.size // 2], alone.variance[1])
        except InputError as error:
            raise InputError(
                "result", f"has no closed form, because of its {error.field}; give a second result to compare it with"
            ) from None

    def points(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Along each axis, the region's ends and the nodes of the mesh that is coarser there."""
        spots, variances = (
            min((covering(getattr(one, axis), ends) for one in self.solutions), key=lambda nodes: (nodes.size, *nodes))
            for axis, ends in region._asdict().items()
        )
        return spots, variances

    def values(self, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """[first or second, variance, spot]."""
        found = [interpolated(one, [self.quantity], spots, variances)[0] for one in self.solutions]
        return np.array(found if len(found) == 2 else [found[0], self._exact(spots, variances[:, None])])

    def difference_at(self, spot: Any, v0: Any) -> Any:
        found = [getattr(one.at(spot, v0), self.quantity) for one in self.solutions]
        return found[0] - (found[1] if len(found) == 2 else self._exact(spot, v0))

    def _exact(self, spot: Any, v0: Any) -> Any:
        given = self.solutions[0].model, self.solutions[0].option, spot, v0
        return closed_form(*given) if self.quantity == "price" else getattr(closed_form_quote(*given), self.quantity)


@dataclass(frozen=True)
class Difference:
    """The first result less the second, over `spot_range` x `variance_range`.

    max          its largest size, found at the (spot, v0) `max_at`
    l2           its root mean square by area: the 2-norm, scaled so that a constant difference d gives |d|
    relative_l2  `l2` over that of the second result
    """

    max: float
    max_at: tuple[float, float]
    l2: float
    relative_l2: float
    spot_range: Range
    variance_range: Range
    _pair: Pair = field(repr=False, compare=False)

    def at(self, spot: ArrayLike, v0: ArrayLike) -> float | Array:
        """The difference at a point, or at arrays of points, which broadcast."""
        return self._pair.difference_at(spot, v0)


def diff(
    first: Result,
    second: Result | None = None,
    *,
    quantity: str = "price",
    time: Time | None = None,
    spot_range: Range | None = None,
    variance_range: Range | None = None,
) -> Difference:
    """Compare two results, or one with the closed form. Collective if a solution is spread over ranks.

    The meshes may differ: the finer is interpolated to the nodes of the coarser. The ranges default to the first
    result's region of interest, and are cut to what both cover.
    """
    pair = Pair(first, second, quantity, time)
    return measure(pair, frame(pair.solutions, spot_range, variance_range))


def measure(pair: Pair, region: Region) -> Difference:
    spots, variances = pair.points(region)
    across, along = _shares(spots), _shares(variances)
    largest, place, squares = -1.0, (math.nan, math.nan), np.zeros(2)
    for band in bands(np.arange(variances.size), spots.size):
        first, second = pair.values(spots, variances[band])
        size = np.abs(first - second)
        if not np.isfinite(size).all():
            raise InputError("quantity", f"{pair.quantity} does not exist throughout the region; narrow the ranges")
        squares += np.array([size, second]) ** 2 @ across @ along[band]
        if size.max() > largest:
            row, column = np.unravel_index(size.argmax(), size.shape)
            largest, place = float(size.max()), (float(spots[column]), float(variances[band][row]))
    l2, scale = np.sqrt(squares).tolist()
    return Difference(largest, place, l2, l2 / scale if scale else math.nan, *region, pair)


def _shares(nodes: np.ndarray) -> np.ndarray:
    """The weights of the trapezoidal rule for a mean."""
    widths = np.diff(nodes, prepend=nodes[0], append=nodes[-1])
    return (widths[1:] + widths[:-1]) / (2 * (nodes[-1] - nodes[0]))
