"""The rates that go into a fitted model, so that it prices the quotes as they were fitted."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_heston.calibration.chain import Chain
from hpc_heston.inputs.curve import Curve, Parameter
from hpc_heston.inputs.model import RANGES


def common_rates(chain: Chain) -> tuple[dict[str, Any], tuple[str, ...]]:
    """`rate` and `dividend_yield` by name, and the names of those that no one curve can state."""
    terms = [chain.terms[index] for index in np.unique(chain.group)]
    found = {
        name: _common(name, {(one.option.maturity, getattr(one, name)) for one in terms})
        for name in ("rate", "dividend_yield")
    }
    stated = {name: value for name, value in found.items() if value is not None}
    return stated, tuple(name for name in found if name not in stated)


def _common(name: str, pairs: set[tuple[float, Any]]) -> Parameter | None:
    """The one value in the (maturity, rate) pairs, or else the forward curve whose zero rates they are."""
    values = {value for _, value in pairs}
    if len(values) == 1:
        return values.pop()
    if any(map(callable, values)) or len(dict(pairs)) < len(pairs):
        return None
    times, rates = np.transpose([(0.0, 0.0), *sorted(pairs)])
    forwards = np.diff(times * rates) / np.diff(times)
    return Curve(times[:-1], forwards) if abs(forwards).max() <= RANGES[name].high else None
