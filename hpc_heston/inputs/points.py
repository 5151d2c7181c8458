"""The spots, variances, strikes and maturities at which prices are asked for: numbers or arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpc_heston.inputs.dated import years_from_today
from hpc_heston.inputs.model import VARIANCE
from hpc_heston.inputs.option import LONGEST_MATURITY, Option, read_maturity
from hpc_heston.inputs.spec import is_numpy_time
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten

# name: the least and the greatest value, and what a message says of them
_LIMITS = {
    "maturity": (0, LONGEST_MATURITY, f"between 0 and {LONGEST_MATURITY} years from today"),
    "spot": (1e-30, 1e30, "a positive number between 1e-30 and 1e30"),
    "strike": (1e-30, 1e30, "a positive number between 1e-30 and 1e30"),
    "v0": (VARIANCE.low, VARIANCE.high, f"between {VARIANCE.low:g} and {VARIANCE.high:g}"),
}
MOST_POINTS = 100_000_000  # their results alone would take over 8 GB


def points(**given: Any) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """The shape that the arguments broadcast to, and each as a flat array of floats within its limits."""
    if all(type(one) in (float, int) and _LIMITS[name][0] <= one <= _LIMITS[name][1] for name, one in given.items()):
        return (), [np.array([one], float) for one in given.values()]  # the usual case, at a tenth of the cost
    arrays = broadcast(**given)
    for name, array in arrays.items():
        check_limits(name, array)
    return next(iter(arrays.values())).shape, [array.flatten() for array in arrays.values()]


def broadcast(**given: Any) -> dict[str, np.ndarray]:
    """The arguments as arrays of floats, all of one shape."""
    arrays = {name: _floats(name, value) for name, value in given.items()}
    if len({array.shape for array in arrays.values()}) == 1:
        return arrays
    shape: tuple[int, ...] = ()
    for name, array in arrays.items():
        try:
            shape = np.broadcast_shapes(shape, array.shape)
        except ValueError:
            problem = f"has the shape {array.shape}, which does not broadcast with {shape}; give equal lengths"
            raise InputError(name, problem) from None
        if (count := math.prod(shape)) > MOST_POINTS:
            raise InputError(name, f"makes {count:,} points, over the limit of {MOST_POINTS:,}; price them in parts")
    return {name: np.broadcast_to(array, shape) for name, array in arrays.items()}


def check_limits(name: str, array: np.ndarray) -> None:
    low, high, wanted = _LIMITS[name]
    if array.size and not low <= array.min() <= array.max() <= high:
        bad = array[~((array >= low) & (array <= high))].flat[0]
        raise InputError(name, f"must be {wanted}, not {bad:g}{VARIANCE.hint if name == 'v0' and bad > high else ''}")


def in_years(option: Option, maturities: Any) -> Any:
    """Maturities in any nesting of lists and arrays, each read as the option read its own."""
    if isinstance(maturities, list | tuple):  # NumPy would give the 1 in [1, timedelta64(3, "M")] a unit
        return [in_years(option, time) for time in maturities]
    if (array := np.asarray(maturities)).dtype.kind in "fiu" and not (array > LONGEST_MATURITY).any():
        return array
    times = array.flat if is_numpy_time(array) else array.ravel().tolist()
    return np.reshape([years_from_today(option, "maturity", time, read_maturity) for time in times], array.shape)


def _floats(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        items = array.flat if array.dtype.kind == "O" else [array]
        if array.dtype.kind in "bc" or value is None or any(map(is_numpy_time, items)):
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(name, f"must be a number or an array of numbers, not {shorten(value)}") from None
