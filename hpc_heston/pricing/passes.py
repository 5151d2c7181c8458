"""The solves of a pass: a ladder of three grids in each direction, all of which start from one base."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from hpc_heston.discrete.mesh import Axis
from hpc_heston.pricing.estimate import RATIO, TIME, Regime, V, X
from hpc_heston.pricing.sampler import Request
from hpc_heston.runtime.simd import LANES

FEWEST_COLUMNS, FEWEST_ROWS, FEWEST_STEPS = 20, 16, 4
# The free ends move out like this power of the refinement, so that the error from them falls with the rest.
_WIDENING = 0.45
_FARTHEST = 150.0  # in x, well short of overflow


@dataclass(frozen=True)
class Pass:
    """A ladder that is `extended` goes one rung further. That costs one more solve, where a finer base costs all."""

    base: Request
    regime: Regime
    extended: tuple[bool, bool, bool] = (False, False, False)

    @cached_property
    def requests(self) -> list[Request]:
        """In the order that `combine` takes them. Some are the same."""
        x, columns, v, rows, steps, _ = self.base
        splits = (2, 4, 8) if self.extended[TIME] else (1, 2, 4)
        anchor = Request(x, columns, v, rows, steps, 2 if steps < self.regime.decoupled else 1)
        in_time = [Request(x, columns, v, rows, steps, split) for split in splits]
        return [anchor, *self._in_space(anchor, X), *self._in_space(anchor, V), *in_time]

    def _in_space(self, anchor: Request, direction: int) -> tuple[Request, Request, Request]:
        finer = refined(anchor, direction, RATIO)
        if self.extended[direction]:
            return anchor, finer, refined(finer, direction, RATIO)
        if not self.regime.checked:
            return anchor, anchor, finer
        if direction == X:
            return anchor._replace(columns=max(_thinned(anchor.columns), anchor.x.fewest())), anchor, finer
        return anchor._replace(rows=_thinned(anchor.rows)), anchor, finer


def _thinned(nodes: int) -> int:
    return round((nodes - 1) / RATIO) + 1


def _widened(axis: Axis, both_ends: bool, factor: float) -> Axis:
    """The axis with its free ends further from its centre, as suits a spacing divided by `factor`."""
    centre, more, low, high = axis.peaks[0].centre, factor**_WIDENING - 1, axis.low, axis.high
    if both_ends and low not in axis.pins:
        low = max(low - more * abs(centre - low), min(low, -_FARTHEST))
    if high not in axis.pins:
        high = min(high + more * abs(high - centre), max(high, _FARTHEST) if both_ends else math.inf)
    return Axis(low, high, axis.peaks, axis.pins)


def enough_columns(x: Axis, columns: float) -> int:
    """At least the fewest that keep a change meaningful, and that leave room for a coarser grid."""
    return max(math.ceil(columns), FEWEST_COLUMNS, math.ceil(RATIO * x.fewest()))


def whole_tiles(rows: float) -> int:
    """The kernels work on `LANES` rows at a time, so the rest of a tile is free."""
    return max(LANES * math.ceil(rows / LANES - 0.15), FEWEST_ROWS)


def refined(base: Request, direction: int, factor: float) -> Request:
    """The request with the spacing in one direction divided by `factor`."""
    x, columns, v, rows, steps, split = base
    if direction == X:
        x = _widened(x, True, factor)
        columns = enough_columns(x, (columns - 1) * factor * x.length() / base.x.length() + 1)
    elif direction == V:
        v = _widened(v, False, factor)
        rows = whole_tiles((rows - 1) * factor * v.length() / base.v.length() + 1)
    else:
        steps = math.ceil(steps * factor)
    return Request(x, columns, v, rows, steps, split)


def coarser(base: Request, gaps: int) -> Request:
    """A fifth fewer in each direction. `gaps` is the number of stretches between dates."""
    columns = max(base.columns * 4 // 5, FEWEST_COLUMNS, base.x.fewest())
    rows = max(LANES * (base.rows * 4 // 5 // LANES), FEWEST_ROWS)
    steps = max(base.steps * 4 // 5, min(base.steps, gaps), FEWEST_STEPS)
    return Request(base.x, columns, base.v, rows, steps, base.split)
