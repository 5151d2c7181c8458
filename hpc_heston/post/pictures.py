"""The plots of a result's fields. Each reads about as many nodes as a page can show, however large the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_heston.equation.contract import payoff
from hpc_heston.inputs.option import has_barrier
from hpc_heston.inputs.quote import GREEKS
from hpc_heston.post.difference import Pair
from hpc_heston.post.drawing import draw_contours, draw_map, draw_surface
from hpc_heston.post.fields import boundary, interpolated, on_nodes, within
from hpc_heston.post.figures import SPOT, VARIANCE, figure, line_style
from hpc_heston.post.region import Range, Region, chosen, covering
from hpc_heston.post.snapshots import later_snapshots
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.arrays import thinned
from hpc_heston.runtime.errors import InputError

LABELS = {
    "price": "Price $V$",
    "delta": r"Delta $\partial V/\partial S$",
    "gamma": r"Gamma $\partial^2 V/\partial S^2$",
    "vega": r"Vega $\partial V/\partial v$",
    "decay": r"Decay $\partial V/\partial t$",
}
_COLUMNS, _ROWS, _MOST_CURVES = 257, 129, 6
_MOST_GIVEN = 100


def _thin(values: np.ndarray, most: int) -> np.ndarray:
    return values[thinned(values.size, most)]


def _sample(solution: Solution, names: Sequence[str], region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spots, variances and [name, variance, spot]: nodes inside, and interpolated values along the region's edges."""
    spots = _thin(covering(solution.spot, region.spot), _COLUMNS)
    variances = _thin(covering(solution.variance, region.variance), _ROWS)
    if min(spots.size, variances.size) < 24:  # straight lines between so few nodes would misdraw the solution
        spots, variances = np.linspace(*region.spot, 97), np.linspace(*region.variance, 49)
        return spots, variances, interpolated(solution, names, spots, variances)
    out = np.empty((len(names), variances.size, spots.size))
    nodes = np.searchsorted(solution.spot, spots[1:-1]), np.searchsorted(solution.variance, variances[1:-1])
    out[:, 1:-1, 1:-1] = on_nodes(solution, names, *nodes)
    out[:, [0, -1]] = interpolated(solution, names, spots, variances[[0, -1]])
    for end in (0, -1):
        out[:, :, [end]] = interpolated(solution, names, spots[[end]], variances)
    return spots, variances, out


def surface(solution: Solution, region: Region, quantity: str, title: str) -> Any:
    spots, variances, (values,) = _sample(solution, [quantity], region)
    with figure(1, 2, title=title, three_d=[0], panel=(4.8, 3.9)) as (made, (left, right)):
        draw_surface(left, spots, variances, values, LABELS[quantity], signed=quantity in GREEKS)
        draw_contours(right, spots, variances, values, LABELS[quantity], signed=quantity in GREEKS)
    return made


def greeks(solution: Solution, region: Region, title: str) -> Any:
    spots, variances, values = _sample(solution, GREEKS, region)
    with figure(2, 2, title=title) as (made, panels):
        for axes, name, field in zip(panels, GREEKS, values, strict=True):
            draw_contours(axes, spots, variances, field, LABELS[name], signed=True)
    return made


def slices(solution: Solution, region: Region, quantity: str, spot: Any, v0: Any, title: str) -> Any:
    """Against the spot at some variances, and against the variance at some spots."""
    spots, variances = _levels(solution, "spot", spot, region.spot), _levels(solution, "v0", v0, region.variance)
    x, y = _dense(solution.spot, region.spot, 2 * _COLUMNS), _dense(solution.variance, region.variance, _ROWS)
    across = interpolated(solution, [quantity], x, variances)[0]
    along = [interpolated(solution, [quantity], spots[[place]], y)[0, :, 0] for place in range(spots.size)]
    with figure(1, 2, title=title) as (made, (left, right)):
        if quantity == "price" and not has_barrier(solution.option):
            left.plot(x, payoff(solution.option, x), color="0.6", linewidth=0.8, label="Payoff")
        for axes, points, name, symbol, levels, curves in (
            (left, x, SPOT, "v", variances, across),
            (right, y, VARIANCE, "S", spots, along),
        ):
            for place, (level, curve) in enumerate(zip(levels, curves, strict=True)):
                axes.plot(points, curve, label=f"${symbol}$ = {level:g}", **line_style(place))
            axes.set(xlabel=name, ylabel=LABELS[quantity], xlim=points[[0, -1]])
            _finish(axes)
    return made


def _dense(nodes: np.ndarray, ends: Range, most: int) -> np.ndarray:
    return np.union1d(_thin(covering(nodes, ends), most), np.linspace(*ends, most // 2))


def _levels(solution: Solution, axis: str, given: Any, ends: Range) -> np.ndarray:
    """Where to cut: as given, or at the job's points, or at round numbers."""
    from matplotlib.ticker import MaxNLocator

    levels = chosen([solution], axis, given)
    if given is not None and np.size(given):
        if levels.size > _MOST_GIVEN:
            raise InputError(axis, f"{levels.size:,} curves are more than the limit of {_MOST_GIVEN}; choose fewer")
        return levels
    if solution.info["job"]["output"].get("spots" if axis == "spot" else "variances"):
        levels = np.unique(levels)
        if (inside := within(levels, ends)).size:
            return _thin(levels[inside], _MOST_CURVES)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=4).tick_values(*ends)
    return ticks[(ticks > ends[0]) & (ticks < ends[1])]


def _finish(axes: Any) -> None:
    axes.grid(True)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.04), ncols=3, borderaxespad=0, columnspacing=1.2)


def exercise(solution: Solution, region: Region, framed: bool, title: str) -> Any:
    """The boundary today and at the snapshots. The spot axis follows the curves unless it is `framed`."""
    nodes, (low, high) = solution.variance, region.variance
    first = max(int(np.searchsorted(nodes, low, "right")) - 1, 0)
    rows = _thin(np.arange(first, min(int(np.searchsorted(nodes, high)) + 1, nodes.size)), _ROWS)
    later = later_snapshots(solution)
    moments = [(None, 0.0), *(later[place] for place in thinned(len(later), _MOST_CURVES - 1))]
    curves = [boundary(solution, rows, layer) for layer, _ in moments]
    if not np.isfinite(curves).any():
        raise InputError("result", "has no exercise boundary, as early exercise pays nowhere there; plot another kind")
    with figure(title=title, panel=(5.6, 4.2)) as (made, (axes,)):
        for place, ((_, time), (begins, ends)) in enumerate(zip(moments, curves, strict=True)):
            axes.plot(nodes[rows], begins, label=f"$t$ = {time:g}" if time else "Today", **line_style(place))
            axes.plot(nodes[rows], ends, **line_style(place))
        axes.axhline(solution.option.strike, color="0.6", linewidth=0.8, label="Strike")
        limits = region.spot if framed else axes.get_ylim()
        begins, ends = curves[0]
        beyond = np.where(np.isnan(ends), limits[solution.option.type == "call"], ends)
        axes.fill_between(nodes[rows], begins, beyond, color=line_style(0)["color"], alpha=0.12, label="Exercise today")
        axes.set(xlabel=VARIANCE, ylabel="Exercise boundary $S^*$", xlim=region.variance, ylim=limits)
        _finish(axes)
    return made


def error(pair: Pair, region: Region, title: str) -> Any:
    """The difference with its sign, and its size on a logarithmic scale."""
    spots, variances = pair.points(region)
    spots, variances = _thin(spots, _COLUMNS), _thin(variances, _ROWS)
    first, second = pair.values(spots, variances)
    word = f"{pair.quantity} {'difference' if pair.solutions[1:] else 'error'}"
    with figure(1, 2, title=title) as (made, (left, right)):
        draw_map(left, spots, variances, first - second, word.capitalize(), scale="signed")
        draw_map(right, spots, variances, first - second, f"Absolute {word}", scale="log")
    return made
