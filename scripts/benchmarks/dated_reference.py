"""References for Bermudans and cash dividends that need no PDE. As a script, it stores those of the contract race.

Between two dates the value is a mean over the exact law of the log-spot x and the variance v. In x that is a product
in Fourier space, and in v a Gauss-Jacobi sum. A change of measure gives

    E[exp(i u (x_t - x_0)); v_t in dv] = exp(i u (r - q) t + c (v - v_0 - a t)) p(v) dv,
    a = kappa theta,    c = i u rho / sigma + (g - kappa) / sigma^2,
    g^2 = kappa^2 + sigma^2 (u^2 (1 - rho^2) + i u) - 2 i u rho kappa sigma,

where p is the density of a square-root process with the inflow a and the complex speed g.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from measuring import case_rows, read_case, save_case_rows
from scipy.special import ive, roots_jacobi

import hpc_heston as hh


class Resolution(NamedTuple):
    half_width: float  # in x, about today's spot
    points: int  # in x
    top_frequency: float
    top_variance: float
    variances: int


COARSE, FINE = Resolution(3, 2**14, 200, 1.2, 48), Resolution(4, 2**16, 300, 1.6, 72)


def dated_price(model: hh.Heston, option: hh.Option, spot: float, v0: float, resolution: Resolution = FINE) -> float:
    """An American option must be a call with no yield, which is exercised only just before a dividend."""
    if option.exercise == "american" and (option.type == "put" or model.dividend_yield or model.rate < 0):
        raise ValueError("this option may be exercised between dates")
    dividends = dict(option.cash_dividends)
    exercise = dividends if option.exercise == "american" else option.exercise_times
    x = np.linspace(-resolution.half_width, resolution.half_width, resolution.points, endpoint=False)
    frequencies = np.arange(0, resolution.top_frequency, math.pi / resolution.half_width)
    spots = spot * np.exp(x)
    payoff = np.maximum((spots - option.strike) * (1 if option.type == "call" else -1), 0)

    # Nodes in s = sqrt(v), where the density is s^power times a smooth function.
    power, half = 4 * model.kappa * model.theta / model.sigma**2 - 1, math.sqrt(resolution.top_variance) / 2
    nodes, weights = roots_jacobi(resolution.variances, 0, power)
    variances, weights = (half * (nodes + 1)) ** 2, 2 * half ** (power + 1) * weights

    @cache
    def transition(length: float, today: bool) -> np.ndarray:
        starts = np.array([v0]) if today else variances
        return weights * _kernel(model, length, *np.ix_(frequencies, starts, variances))

    values, later = np.tile(payoff, (variances.size, 1)), option.maturity
    for time in sorted({0.0, *dividends, *exercise} - {option.maturity}, reverse=True):
        waves = np.fft.rfft(values)[:, : frequencies.size]
        waves = np.einsum("uij,ju->iu", transition(round(later - time, 12), time == 0), waves)
        values, later = np.fft.irfft(waves, x.size), time
        if time in dividends:
            values = np.array([np.interp(spots - dividends[time], spots, row) for row in values])
        if time in exercise:
            values = np.maximum(values, payoff)
    return float(values[0, x.size // 2])


def _kernel(model: hh.Heston, time: float, u: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The discounted mean above, without the density's factor v^order."""
    kappa, sigma, rho, inflow = model.kappa, model.sigma, model.rho, model.kappa * model.theta
    speed = np.sqrt(kappa**2 + sigma**2 * (u**2 * (1 - rho**2) + 1j * u) - 2j * u * rho * kappa * sigma)
    order, decay = 2 * inflow / sigma**2 - 1, np.exp(-speed * time)
    scale = 2 * speed / (sigma**2 * (1 - decay))
    root = np.sqrt(scale**2 * decay * start * end)  # I(2 root) / root^order is even, so either root serves
    exponent = (1j * u * (model.rate - model.dividend_yield) - model.rate) * time
    exponent = exponent + (1j * u * rho / sigma + (speed - kappa) / sigma**2) * (end - start - inflow * time)
    exponent += (order + 1) * np.log(scale) - scale * (end + start * decay) + 2 * root.real - order * np.log(root)
    return np.exp(exponent) * ive(order, 2 * root)


if __name__ == "__main__":
    rows = case_rows("race_contracts")
    for row in rows:
        if row["exercise_times"] or row["cash_dividends"]:
            coarse, fine = (dated_price(*read_case(row).given, resolution) for resolution in (COARSE, FINE))
            row.update(reference=f"{fine:.7f}", reference_error=f"{abs(fine - coarse) + 1e-7:.0e}")
            print(row["id"], row["reference"], row["reference_error"], flush=True)
    save_case_rows("race_contracts", rows)
