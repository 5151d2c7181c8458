"""A price with its Greeks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Numbers = TypeVar("Numbers", float, Array)
GREEKS = ("delta", "gamma", "vega", "decay")
# The rows of a table of prices and Greeks.
PRICE, DELTA, GAMMA, VEGA, DECAY = range(5)


@dataclass(frozen=True)
class Quote(Generic[Numbers]):
    """Floats for one point, arrays for several, all in currency.

    `vega` is dV/dv0 and `decay` is dV/dt per year. `price()` fills in `error`, its bound on the error of `price`, and
    `status`: "ok", or "tolerance-not-met". A price read off a single grid has neither.
    """

    price: Numbers
    delta: Numbers
    gamma: Numbers
    vega: Numbers
    decay: Numbers
    error: Numbers | None = None
    status: str | NDArray[np.str_] | None = None
