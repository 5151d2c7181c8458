"""The closed form's Greeks by fourth-order differences of its price."""

import numpy as np

import hpc_heston as hh


def differenced(model, option, spot, v0):
    """The price, delta, gamma, vega and decay."""
    steps = np.arange(-2, 3)
    first, second = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
    by_spot = hh.closed_form(model, option, spot + 0.05 * steps, v0)
    by_variance = hh.closed_form(model, option, spot, v0 + 1e-4 * steps)
    maturities = option.maturity - 1e-3 * steps
    by_time = [hh.closed_form(model, option.replace(maturity=maturity), spot, v0) for maturity in maturities]
    delta, gamma = first @ by_spot / 0.05, second @ by_spot / 0.05**2
    return [by_spot[2], delta, gamma, first @ by_variance / 1e-4, first @ by_time / 1e-3]
