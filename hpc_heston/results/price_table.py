"""The table of prices that `run` and `show` print."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_heston.inputs.quote import GREEK_ERRORS, QUANTITY_NAMES, Quote
from hpc_heston.runtime.tables import error_digits, print_table, supported_digits

COLUMNS = ("spot", "v0", *QUANTITY_NAMES, "error")


def print_quotes(spots: np.ndarray, variances: np.ndarray, quote: Quote, style: str) -> None:
    """A row for each point. For people, each number has only the digits that its own error supports."""
    print_table(COLUMNS, _rows(spots, variances, quote, style == "table"), style)


def _rows(spots: np.ndarray, variances: np.ndarray, quote: Quote, rounded: bool) -> Iterator[list[Any]]:
    values = np.reshape([getattr(quote, name) for name in QUANTITY_NAMES], (len(QUANTITY_NAMES), -1)).T
    points = zip(spots.ravel(), variances.ravel(), values, strict=True)
    if quote.error is None:
        yield from ([spot, v0, *numbers, None] for spot, v0, numbers in points)
        return
    errors = np.reshape([getattr(quote, name) for name in ("error", *GREEK_ERRORS)], values.shape[::-1]).T
    for (spot, v0, numbers), bounds in zip(points, errors, strict=True):
        if rounded:
            yield [spot, v0, *map(supported_digits, numbers, bounds), error_digits(bounds[0])]
        else:
            yield [spot, v0, *numbers, bounds[0]]
