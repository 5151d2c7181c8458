"""Errors and rates at a level's nodes, from result files that are read a strip at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpc_heston.discrete.stencil import NO_BREAKS, VALUE, windows
from hpc_heston.inputs.option import unit
from hpc_heston.post.fields import within
from hpc_heston.results.probe import WINDOW, breaks
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.arrays import thinned
from hpc_heston.runtime.errors import Stopped
from hpc_heston.runtime.signals import heard
from hpc_heston.studies.orders import milne

STRIP = 2**18  # numbers held at a time
MAP_NODES = 513  # the most that a stored map has each way
NOISE = 1e-13  # differences up to this fraction of the strike are rounding


class Known(NamedTuple):
    """A reference's prices [variance, spot], with their own errors unless they count as exact."""

    prices: np.ndarray
    errors: np.ndarray | None = None


Surface = Callable[[np.ndarray, np.ndarray], Known]  # at given spots and variances


class Shape(NamedTuple):
    spots: int
    variances: int


class Region(NamedTuple):
    spot_low: float
    spot_high: float
    variance_low: float
    variance_high: float

    def is_empty(self) -> bool:
        return not (self.spot_low < self.spot_high and self.variance_low < self.variance_high)


def check_signal() -> None:
    if heard():
        raise Stopped("on a signal, while comparing the cases, which are kept; run the same command again")


def sample(solution: Solution, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A result on another mesh within its own, by six-point interpolation each way. Shared nodes are copied."""
    centre = solution.spot[solution.spot.size // 2]
    x, kinks = np.log(solution.spot / centre), breaks(solution.option, solution.spot)
    columns, across = _weights(x, np.log(spots / centre), True, kinks)
    rows, along = _weights(solution.variance, variances, False, NO_BREAKS)
    out = np.zeros((variances.size, spots.size))
    # Strips begin at multiples of a power of two, as the file's tiles do, which are read whole.
    height = 2 ** int(math.log2(max(STRIP // max(across.shape), 1)))
    for first in range(rows.start - rows.start % height, rows.stop, height):
        start, stop = max(first, rows.start), min(first + height, rows.stop)
        strip = solution.read(variance=slice(start, stop), spot=columns)
        out += along[:, start - rows.start : stop - rows.start] @ (across @ strip.T).T
    return out


def _weights(
    nodes: np.ndarray, points: np.ndarray, logarithmic: bool, kinks: np.ndarray
) -> tuple[slice, sparse.csc_matrix]:
    """The nodes that matter to `points`, and the matrix that interpolates from them."""
    first, table = windows(nodes, np.ascontiguousarray(points), WINDOW, logarithmic, kinks)
    used = slice(int(first.min()), int(first.max()) + WINDOW)
    places = np.repeat(np.arange(points.size), WINDOW), (first[:, None] - used.start + np.arange(WINDOW)).ravel()
    return used, sparse.csc_matrix((table[:, VALUE].ravel(), places), shape=(points.size, used.stop - used.start))


class _Axis:
    """The nodes from `low` to `high`, or the middle if there is none. Each weighs the share that is nearest to it.

    Where there are more than `most`, that many are kept, evenly spread.
    """

    def __init__(
        self, nodes: np.ndarray, low: float, high: float, scale: Callable[[np.ndarray], np.ndarray], most: int | None
    ) -> None:
        inside = nodes[within(nodes, (low, high))]
        inside = inside[thinned(inside.size, most or inside.size)]
        self.nodes = inside if inside.size else np.array([(low + high) / 2])
        at, ends = scale(self.nodes), scale(np.array([low, high]))
        self.weights = np.diff([ends[0], *(at[1:] + at[:-1]) / 2, ends[1]]) / (ends[1] - ends[0])
        self.mapped = np.arange(self.nodes.size) % math.ceil(self.nodes.size / MAP_NODES) == 0


def _axes(solution: Solution, region: Region, most: Shape | None) -> tuple[_Axis, _Axis]:
    spots, variances = most or (None, None)
    return (
        _Axis(solution.spot, region.spot_low, region.spot_high, np.log, spots),
        _Axis(solution.variance, region.variance_low, region.variance_high, np.asarray, variances),
    )


def nodes(solution: Solution, region: Region, most: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The spots and the variances at which a `Comparison` with this limit measures."""
    across, along = _axes(solution, region, most)
    return across.nodes, along.nodes


class Norms(NamedTuple):
    squares: float
    largest: float


class Rates(NamedTuple):
    least: float
    greatest: float
    total: float
    number: int


class Strip(NamedTuple):
    """What some rows contribute. The norms are named as their columns are: "{}_error" is the level's."""

    norms: dict[str, Norms]
    rates: Rates
    error_map: np.ndarray
    rate_map: np.ndarray


class Comparison:
    """A level against `reference`, and against the two `finer` levels for Milne's rate. Either may be missing."""

    def __init__(
        self,
        solution: Solution,
        region: Region,
        reference: Surface | None,
        finer: Sequence[Solution],
        steps: Sequence[float],
        most: Shape | None = None,
    ) -> None:
        self._solution, self._reference, self._finer, self._steps = solution, reference, finer, steps
        self._across, self._along = _axes(solution, region, most)
        self.spot, self.variance = (axis.nodes[axis.mapped] for axis in (self._across, self._along))

    def strips(self) -> Iterator[slice]:
        rows, columns = self._along.nodes.size, self._across.nodes.size
        if self._reference or self._finer:
            height = max(STRIP // columns, 1)
            yield from (slice(start, min(start + height, rows)) for start in range(0, rows, height))

    def measure(self, rows: slice) -> Strip:
        across, along = self._across, self._along
        mesh = across.nodes, along.nodes[rows]
        value = sample(self._solution, *mesh)
        reference = self._reference(*mesh) if self._reference else Known(np.array(np.nan))
        error = value - reference.prices
        rate = np.full(value.shape, np.nan)
        if self._finer:
            levels = [value, *(sample(level, *mesh) for level in self._finer)]
            rate = milne(levels, self._steps, NOISE * unit(self._solution.option))
        known, mapped = rate[~np.isnan(rate)], np.ix_(along.mapped[rows], across.mapped)
        with np.errstate(over="ignore"):
            norms = {
                name: Norms(along.weights[rows] @ field**2 @ across.weights, np.abs(field).max())
                for name, field in {"{}_error": error, "reference_{}_error": reference.errors}.items()
                if field is not None
            }
        rates = Rates(known.min(initial=np.inf), known.max(initial=-np.inf), known.sum(), known.size)
        return Strip(norms, rates, error[mapped], rate[mapped])


def summarise(strips: Sequence[Strip]) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """The figures and the maps of a level from all its strips, in order."""
    figures: dict[str, float] = {}
    maps = {}
    for name in strips[0].norms if strips else ():
        if not np.isnan(squares := sum(strip.norms[name].squares for strip in strips)):
            figures[name.format("l2")] = np.sqrt(squares)
            figures[name.format("max")] = max(strip.norms[name].largest for strip in strips)
    if "l2_error" in figures:
        maps["error"] = np.vstack([strip.error_map for strip in strips])
    least, greatest, total, count = np.reshape([strip.rates for strip in strips], (-1, len(Rates._fields))).T
    if count.sum():
        maps["rate"] = np.vstack([strip.rate_map for strip in strips])
        figures |= {"rate_min": least.min(), "rate_max": greatest.max(), "rate_mean": total.sum() / count.sum()}
        if not np.isnan(maps["rate"]).all():
            figures["rate_median"] = np.nanmedian(maps["rate"])
    return figures, maps
