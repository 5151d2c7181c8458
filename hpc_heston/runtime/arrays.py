"""Small helpers for arrays that several layers need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def thinned(count: int, most: int) -> np.ndarray:
    """At most `most` of the indices below `count`, evenly spread, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def cells_of(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the lower node of the cell that holds it, or of the nearest."""
    return np.clip(np.searchsorted(nodes, points, "right") - 1, 0, nodes.size - 2)


def evaluated(function: Callable[[Any], Any], points: np.ndarray) -> np.ndarray:
    """A user's function at a flat array of points, whether it was written for arrays or for one number at a time."""
    try:
        with np.errstate(all="ignore"):  # callers refuse what is not finite, and name its place
            return np.broadcast_to(np.asarray(function(points.copy()), dtype=float), points.shape)
    except (TypeError, ValueError):
        return np.array([function(point) for point in points.tolist()], dtype=float).reshape(points.shape)
