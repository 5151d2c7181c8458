"""Smoothly stretched nodes along one axis."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.kernel import kernel

# Nodes that a stretch between two walls needs for the widest stencil.
_FEWEST_CELLS = 6


class Peak(NamedTuple):
    """Nodes with the density weight / hypot(x - centre, width)."""

    centre: float
    width: float
    weight: float


def plateau(centre: float, width: float, weight: float) -> list[Peak]:
    """Peaks that add nodes about `centre` and hardly any far from it: their tails cancel."""
    return [Peak(centre, width, weight), Peak(centre, 3 * width, -weight)]


class Axis(NamedTuple):
    """Nodes from `low` to `high`, evenly spaced in the sum of weight * asinh((x - centre) / width) over `peaks`.

    With no peaks they are uniform. Up to two `pins` fall on nodes; an end that is not pinned gives way for them.
    """

    low: float
    high: float
    peaks: tuple[Peak, ...] = ()
    pins: tuple[float, ...] = ()

    def coordinate(self, x: float) -> float:
        total = 0.0
        for centre, width, weight in self.peaks:
            total += weight * math.asinh((x - centre) / width)
        return total if self.peaks else x

    def length(self) -> float:
        """In the mesh coordinate."""
        return self.coordinate(self.high) - self.coordinate(self.low)

    def fewest(self) -> int:
        """The least number of nodes that spans the axis and leaves room for a stencil between two pins."""
        if len(self.pins) < 2:
            return 0
        first, left, right, last = map(self.coordinate, (self.low, *self.pins, self.high))
        return math.ceil(_FEWEST_CELLS * (last - first) / (right - left) - 1e-9) + 1

    def nodes(self, count: int) -> np.ndarray:
        if count < self.fewest():
            raise InputError("grid.spot_points", f"is too few for barriers so close; use {self.fewest()} or more")
        first, last = self.coordinate(self.low), self.coordinate(self.high)
        step = (last - first) / (count - 1)
        if not any(self.low < pin < self.high for pin in self.pins):
            nodes = self._invert(first, step, count)
            nodes[0], nodes[-1] = self.low, self.high
            return nodes
        marks = [self.coordinate(pin) for pin in self.pins]
        places = [round((mark - first) / step) for mark in marks]
        places = [min(max(place, 0), count - 1) for place in places]
        if len(marks) == 2:
            cells = min(max(int((marks[1] - marks[0]) / step), _FEWEST_CELLS), count - 1)
            step = (marks[1] - marks[0]) / cells
            places[0] = min(places[0], count - 1 - cells)
            places[1] = places[0] + cells
        nodes = self._invert(marks[0] - places[0] * step, step, count)
        nodes[places] = self.pins
        return nodes

    def _invert(self, first: float, step: float, count: int) -> np.ndarray:
        if not self.peaks:
            return first + step * np.arange(count)
        return _invert(np.array(self.peaks), first, step, count)


@kernel
def _invert(peaks: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """Newton's method in the first peak's own coordinate, where the map's slope is at least that peak's weight."""
    nodes = np.empty(count)
    centres, widths, weights = peaks[:, 0], peaks[:, 1], peaks[:, 2]
    centre, width, weight = centres[0], widths[0], weights[0]
    s = before = 0.0
    for i in range(count):
        target = first + i * step
        below, above = -60.0, 60.0
        s, before = (2 * s - before if i > 1 else s), s
        if peaks.shape[0] == 1:
            s = target / weight
        for _ in range(200 if peaks.shape[0] > 1 else 0):
            grown = math.exp(s)
            x, miss, slope = centre + width * (grown - 1 / grown) / 2, weight * s - target, weight
            for n in range(1, peaks.shape[0]):
                gap = (x - centres[n]) / widths[n]
                root = math.sqrt(1 + gap * gap)
                miss += weights[n] * math.copysign(math.log(abs(gap) + root), gap)
                slope += weights[n] * width * (grown + 1 / grown) / (2 * widths[n] * root)
            below, above = (below, s) if miss > 0 else (s, above)
            change = miss / slope
            if abs(miss) < 1e-7 or above - below < 1e-14:  # what is left is the square of that
                s -= change
                break
            s = s - change if below < s - change < above and abs(change) < (above - below) / 2 else (below + above) / 2
        nodes[i] = centre + width * math.sinh(s)
    return nodes
