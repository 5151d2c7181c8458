"""A price with its Greeks."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Numbers = TypeVar("Numbers", float, Array)
GREEKS = ("delta", "gamma", "vega", "decay")
GREEK_ERRORS = tuple(f"{name}_error" for name in GREEKS)
# The rows of a table of prices and Greeks.
PRICE, DELTA, GAMMA, VEGA, DECAY = range(5)
QUANTITIES = 5


@dataclass(frozen=True)
class Quote(Generic[Numbers]):
    """Floats for one point, arrays for several, all in currency.

    `vega` is dV/dv0 and `decay` is dV/dt per year. `error` is the estimated bound on the error of `price`, and each
    Greek has its own. `status` is "ok" or "tolerance-not-met". What is not known is None.
    """

    price: Numbers
    delta: Numbers
    gamma: Numbers
    vega: Numbers
    decay: Numbers
    error: Numbers | None = None
    status: str | NDArray[np.str_] | None = None
    _: KW_ONLY
    delta_error: Numbers | None = None
    gamma_error: Numbers | None = None
    vega_error: Numbers | None = None
    decay_error: Numbers | None = None
