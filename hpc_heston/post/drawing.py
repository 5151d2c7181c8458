"""Fields on axes from `figures.figure`. A field is z[y, x] on increasing nodes x and y, and NaN leaves a gap.

Labels may hold mathtext, so users' text goes through `figures.literal` first.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.post.figures import SPOT, VARIANCE
from hpc_heston.runtime.arrays import thinned

_FACETS = 64
_DECADES = 6
_NEGLIGIBLE = 0.01  # of a field's range: so little of the other sign is a ripple of the grid


def draw_surface(axes: Any, x: np.ndarray, y: np.ndarray, z: np.ndarray, label: str, *, signed: bool = False) -> None:
    """On 3-D axes. It is seen from its lower side. `signed` is as in `draw_contours`."""
    rows, columns = thinned(y.size, _FACETS), thinned(x.size, _FACETS)
    z = z[np.ix_(rows, columns)]
    mesh = np.meshgrid(x[columns], y[rows])
    palette = _palette(*_extent(z), signed)
    axes.plot_surface(*mesh, z, rstride=1, cstride=1, linewidth=0.15, edgecolor=(0, 0, 0, 0.25), **palette)
    azimuth = -55 if np.nansum(z[:, 0]) >= np.nansum(z[:, -1]) else -125
    axes.view_init(24, azimuth)
    axes.set(xlabel=SPOT, ylabel=VARIANCE, xlim=x[[0, -1]], ylim=y[[0, -1]])
    axes.zaxis.set_rotate_label(False)
    axes.set_zlabel(label, rotation=90)
    axes.set_box_aspect((4, 4, 3), zoom=0.88)  # a layout leaves no room for the labels of 3-D axes
    axes.locator_params(nbins=5)
    axes.locator_params("y", prune="lower")  # it would run into the last one of x
    axes.tick_params(labelsize=9, pad=1)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color((1, 1, 1, 0))


def draw_contours(axes: Any, x: np.ndarray, y: np.ndarray, z: np.ndarray, label: str, *, signed: bool = False) -> None:
    """Filled contours with a colour bar. A narrow spike runs off the bar, so that the rest keeps its colours.

    A `signed` field that takes both signs is white at zero, red above and blue below.
    """
    from matplotlib.ticker import MaxNLocator

    low, high = _extent(z)
    even = z[np.ix_(*(np.searchsorted(nodes, np.linspace(nodes[0], nodes[-1], 200)[:-1]) for nodes in (y, x)))]
    if np.isfinite(even).any():
        bulk_low, bulk_high = np.quantile(even[np.isfinite(even)], (0.003, 0.997))
        if 1e-6 * (high - low) < bulk_high - bulk_low < (high - low) / 2:
            low, high = bulk_low, bulk_high
    levels = MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    z, slack = np.ma.masked_invalid(z), 1e-6 * (high - low)
    extend = _extend(z, levels[0] - slack, levels[-1] + slack)
    z = np.ma.where(abs(z - levels[0]) <= slack, levels[0] + slack, z)
    z = np.ma.where(abs(z - levels[-1]) <= slack, levels[-1] - slack, z)
    palette = _palette(low, high, signed)
    filled = axes.contourf(x, y, z, levels, extend=extend, **palette)
    if inner := [level for level in levels[1:-1] if np.ma.count(z) and z.min() < level < z.max()]:
        lines = "white" if palette["cmap"] == "viridis" else "0.45"
        axes.contour(x, y, z, inner, colors=lines, linewidths=0.4, linestyles="solid")
    axes.figure.colorbar(filled, ax=axes, label=label)
    axes.set(xlabel=SPOT, ylabel=VARIANCE)


def draw_map(
    axes: Any,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    label: str,
    *,
    names: tuple[str, str] = (SPOT, VARIANCE),
    scale: str = "linear",
    limits: tuple[float, float] | None = None,
) -> None:
    """A colour for each node, with a colour bar. Gaps are grey.

    The `scale` is "linear", "signed" (white in the middle of `limits`, by default at 0) or "log" (of the size of z).
    """
    from matplotlib import colormaps, colors

    z = np.abs(z) if scale == "log" else z
    low, high = _extent(z)
    largest = max(-low, high)
    if scale == "log":
        limits = limits or (max(low, largest / 10**_DECADES), largest)
        z = np.maximum(z, limits[0] / 2)  # an exact zero is small, not missing
    limits = limits or ((-largest, largest) if scale == "signed" else (low, high))
    norm = (colors.LogNorm if scale == "log" else colors.Normalize)(*limits)
    palette = colormaps[{"linear": "viridis", "signed": "RdBu_r", "log": "magma"}[scale]].with_extremes(bad="0.8")
    z = np.ma.masked_invalid(z)
    cells = axes.pcolormesh(_edges(x), _edges(y), z, norm=norm, cmap=palette, rasterized=True)
    bar = axes.figure.colorbar(cells, ax=axes, label=label, extend=_extend(z, *limits))
    bar.ax.yaxis.set_offset_position("left")
    axes.set(xlabel=names[0], ylabel=names[1])


def _palette(low: float, high: float, signed: bool) -> dict[str, Any]:
    """Keywords for the colours of values from `low` to `high`."""
    if signed and min(-low, high) > _NEGLIGIBLE * (high - low):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis"}


def _extend(z: np.ndarray, low: float, high: float) -> str:
    """Which ends of a colour bar need an arrow."""
    shown = np.ma.compressed(z)
    return ("neither", "min", "max", "both")[bool((shown < low).any()) + 2 * bool((shown > high).any())]


def _edges(nodes: np.ndarray) -> np.ndarray:
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


def _extent(z: np.ndarray) -> tuple[float, float]:
    """The range of the finite values, widened if they are all the same."""
    finite = z[np.isfinite(z)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low > 1e-12 * max(-low, high):
        return low, high
    return (low - abs(low) / 20, high + abs(high) / 20) if high else (0.0, 1e-16)
