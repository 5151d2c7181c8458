"""The resolutions. Each refines everything at once: the nodes, the range of variances and every quadrature."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.analytic.american.basis import Basis, feller_ratio
from hpc_heston.analytic.american.boundary import deviation, limit, span
from hpc_heston.inputs.model import Coefficients


class Resolution(NamedTuple):
    """Nodes in time and in variance, Gauss nodes in a panel of time, the quadratures' error and the most passes."""

    times: int
    variances: int
    order: int
    error: float
    passes: int


# The polynomial in time converges faster than the spline in variance, so the finer ones add more variances.
RESOLUTIONS = (
    Resolution(3, 7, 8, 3e-5, 30),
    Resolution(5, 9, 9, 3e-6, 12),
    Resolution(7, 12, 10, 3e-7, 8),
    Resolution(9, 16, 12, 3e-8, 6),
    Resolution(12, 21, 14, 3e-9, 5),
    Resolution(15, 29, 18, 6e-10, 4),
    Resolution(19, 39, 21, 1e-10, 3),
)


class Plan(NamedTuple):
    """A resolution as it suits one model, and the quadratures' error at each of its nodes."""

    resolution: Resolution
    basis: Basis
    errors: np.ndarray


def plan(model: Coefficients, maturity: float, variance: float, resolution: Resolution) -> Plan:
    """For starting variances up to `variance`."""
    # The range of variances: the root's mean, plus a number of its widths that paths rarely exceed.
    length = span(model.reversion, maturity)
    mean = max(variance, variance * math.exp(-model.reversion * maturity) + model.inflow * length)
    width = model.sigma * math.sqrt(length / 2)
    top = (math.sqrt(1.6 * mean + 1e-4) + width * math.sqrt(-0.7 * math.log(resolution.error))) ** 2
    # A boundary that starts below the strike bends sharply when the strike comes within the spot's reach.
    bends = 0 < -limit(model) < 4 * deviation(model, mean + width**2, maturity)
    # Where Feller's condition fails badly, it falls almost at once as the variance leaves 0. Where the condition holds
    # well, it is so smooth in the variance that most of the error is in time.
    steep, smooth = 0 < feller_ratio(model) < 0.1, feller_ratio(model) > 1.5
    times = round(resolution.times * (1.6 if bends else 1.2 if smooth else 1))
    variances = round(resolution.variances * (1.5 if steep else 1))
    basis = Basis(model, maturity, top, times, variances)
    # Paths get z widths beyond the mean with a chance of about exp(-z^2). Its root leaves a margin.
    beyond = np.maximum(np.sqrt(basis.variances.ravel()) - math.sqrt(1.3 * mean + 1e-4), 0) / (width + 1e-9)
    errors = resolution.error / np.maximum(np.exp(-(beyond**2) / 2), 0.01)
    return Plan(
        Resolution(times, variances, resolution.order + 3 * steep, resolution.error, resolution.passes), basis, errors
    )
