"""The spots, variances and strikes at which prices are asked for: numbers or arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.inputs.model import VARIANCE
from hpc_heston.inputs.option import LONGEST_MATURITY
from hpc_heston.inputs.spec import is_numpy_time
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

_LIMITS = {
    "maturity": (0, LONGEST_MATURITY, "; it is in years"),
    "spot": (1e-30, 1e30, ""),
    "strike": (1e-30, 1e30, ""),
    "v0": (VARIANCE.low, VARIANCE.high, VARIANCE.hint),
}


def points(**given: Any) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """The shape that the arguments broadcast to, and each as a flat array of floats."""
    arrays = []
    for name, value in given.items():
        low, high, hint = _LIMITS[name]
        try:
            array = np.asarray(value)
            items = array.flat if array.dtype.kind == "O" else [array]
            if array.dtype.kind in "bc" or value is None or any(map(is_numpy_time, items)):
                raise TypeError
            array = array.astype(float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(name, f"must be a number or an array of numbers, not {shorten(value)}") from None
        if array.size and not low <= array.min() <= array.max() <= high:
            bad = array[~((array >= low) & (array <= high))].flat[0]
            wanted = "a positive number between 1e-30 and 1e30" if low else f"between {low:g} and {high:g}"
            raise InputError(name, f"must be {wanted}, not {bad:g}{hint if bad > high else ''}")
        arrays.append(array)
    if len({array.shape for array in arrays}) > 1:
        try:
            arrays = list(np.broadcast_arrays(*arrays))
        except ValueError:
            shapes = " and ".join(str(array.shape) for array in arrays)
            raise InputError(", ".join(given), f"the shapes {shapes} do not broadcast; give equal lengths") from None
    return arrays[0].shape, [array.flatten() for array in arrays]
