"""The prices and gradients that a fit uses, against the closed form and its differences."""

import numpy as np
import pytest

import hpc_heston as hh
from hpc_heston.analytic.gradient import BATES, Expectations

MATURITY, X = (grid.ravel() for grid in np.meshgrid([0.02, 1, 15], [-0.8, -0.05, 0, 0.3]))
CASES = [
    (0.04, 1.5, 0.05, 0.5, -0.7),
    (0.2, 15, 0.07, 3.4, -0.5),
    (0.01, 0.05, 0.3, 2, 0.9),  # the mean reversion is negative under the share measure
    (0.04, 2, 0.04, 1e-3, 0),
    (0.04, 1.5, 0.05, 0.5, -0.7, 0.5, -0.2, 0.3),
    (0.003, 1, 0.003, 0.05, -0.3, 40, -0.1, 2e-3),  # the transform vanishes and returns
]


def by_closed_form(parameters):
    model = hh.Heston(**{name: value for name, value in parameters.items() if name != "v0"})
    return 1 - hh.closed_form(model, hh.Option("put", 1, 1), np.exp(X), parameters["v0"], maturity=MATURITY)


@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients(case):
    parameters = dict(zip(BATES, case, strict=False))
    values, gradient = Expectations(MATURITY, X)(parameters)
    np.testing.assert_allclose(values, by_closed_form(parameters), rtol=0, atol=1e-11)
    for slope, (name, value) in zip(gradient.T, parameters.items(), strict=True):
        step = 1e-5 * max(abs(value), 0.02)
        up, down = (by_closed_form(parameters | {name: value + change}) for change in (step, -step))
        np.testing.assert_allclose(slope, (up - down) / (2 * step), rtol=1e-5, atol=2e-7, err_msg=name)


@pytest.mark.parametrize("edge", [{"sigma": 0}, {"kappa": 0}, {"kappa": 0, "sigma": 0}, {"v0": 0}])
def test_parameters_may_be_fixed_at_zero(edge):
    parameters = dict(zip(BATES, CASES[0], strict=False)) | edge
    values, gradient = Expectations(MATURITY, X)(parameters)
    np.testing.assert_allclose(values, by_closed_form(parameters), rtol=0, atol=1e-8)
    assert np.isfinite(gradient).all()
