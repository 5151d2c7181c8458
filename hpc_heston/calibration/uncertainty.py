"""How well the quotes determine each parameter."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpc_heston.calibration.search import size

# No volatility is quoted more finely. Without this floor, quotes that a model fits exactly would determine everything.
_FINEST_QUOTE = 1e-4


def standard_errors(slopes: Mapping[str, np.ndarray], residuals: np.ndarray) -> dict[str, float]:
    """The roots of the diagonal of s^2 (J'J)^-1, for the weighted residuals and the columns of their Jacobian J.

    Each is s over the part of its column that the other columns cannot imitate, which also holds where J'J is singular.
    """
    scatter = max(np.sqrt(np.sum(residuals**2) / max(residuals.size - len(slopes), 1)), _FINEST_QUOTE)
    lengths = {name: np.linalg.norm(column) for name, column in slopes.items()}
    units = {name: column / lengths[name] for name, column in slopes.items() if lengths[name] > 0}
    errors = dict.fromkeys(slopes, np.inf)
    for name, own in units.items():
        others = np.array([column for other, column in units.items() if other != name]).reshape(-1, own.size).T
        if (alone := np.linalg.norm(own - others @ np.linalg.lstsq(others, own, rcond=None)[0])) > 1e-12:
            errors[name] = float(scatter / (alone * lengths[name]))
    return errors


def undetermined(parameters: Mapping[str, float], errors: Mapping[str, float]) -> tuple[str, ...]:
    """The parameters that are smaller than two of their standard errors."""
    return tuple(name for name, error in errors.items() if 2 * error > size(name, parameters[name]))
