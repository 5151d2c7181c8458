"""Seeded random cases over wide ranges, for the tests and for scripts/error_record.py."""

import math

import numpy as np

import hpc_heston as hh


def _log_uniform(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def europeans(count, seed):
    """(model, option, spot, v0), with the spot up to two deviations from the strike of 100."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        maturity = _log_uniform(random, 0.01, 10)
        v0, theta = _log_uniform(random, 0.005, 0.5), _log_uniform(random, 0.005, 0.5)
        model = hh.Heston(
            kappa=_log_uniform(random, 0.2, 8),
            theta=theta,
            sigma=random.uniform(0.05, 1.5),
            rho=random.uniform(-0.95, 0.7),
            rate=random.uniform(-0.01, 0.08),
            dividend_yield=random.uniform(0, 0.05),
        )
        spot = 100 * math.exp(random.uniform(-2, 2) * _deviation(model, maturity, v0))
        yield model, hh.Option(str(random.choice(["put", "call"])), 100, maturity), spot, v0


def _deviation(model, maturity, v0):
    return min(math.sqrt(maturity * (v0 + model.theta) / 2), 0.5)


CONTRACTS = ("digital", "american", "bermudan", "barrier", "dated-barrier", "dividends")


def contracts(kind, count, seed):
    """The same, as one of `CONTRACTS`, with maturities of up to three years."""
    random = np.random.default_rng(seed + 1)
    for model, option, spot, v0 in europeans(count, seed):
        maturity = option.maturity**0.8 / 2
        deviation = _deviation(model, maturity, v0)
        spot = 100 * math.exp(random.uniform(-1.2, 1.2) * deviation)
        dates = maturity * np.linspace(0, 1, random.integers(3, 14))[1:]
        low = {"barrier_low": min(spot, 100) * math.exp(-random.uniform(0.1, 1.5) * deviation)}
        high = {"barrier_high": max(spot, 100) * math.exp(random.uniform(0.1, 1.5) * deviation)}
        walls = (low, high, low | high)[random.integers(3)] | {"rebate": random.choice([0, 2])}
        walls |= ({"knock": "out"}, {"knock": "in"}, {"exercise": "american"})[random.integers(3)]
        terms = {
            "digital": {"payoff": "digital", "cash": 100},
            "american": {"exercise": "american"},
            "bermudan": {"exercise": "bermudan", "exercise_times": dates},
            "barrier": walls,
            "dated-barrier": walls | {"barrier_times": dates},
            "dividends": {
                "exercise": str(random.choice(["european", "american"])),
                "cash_dividends": [(random.uniform(0.05, 1) * maturity, random.uniform(0, 5)) for _ in range(2)],
            },
        }
        yield model, option.replace(maturity=maturity, **terms[kind]), spot, v0


def americans(count, seed):
    """(model, option, v0) like those of the reference books, with a rate that makes early exercise matter."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        theta, rates = _log_uniform(random, 0.02, 0.2), [random.uniform(0.02, 0.1), random.uniform(0, 0.05)]
        rates[1] *= random.random() < 0.5
        kind = "call" if random.random() < 0.25 else "put"
        dynamics = _log_uniform(random, 0.5, 6), theta, random.uniform(0.1, 1), random.uniform(-0.9, 0.6)
        model = hh.Heston(*dynamics, *(rates if kind == "put" else rates[::-1]))
        option = hh.Option(kind, 100, _log_uniform(random, 0.1, 3), "american")
        yield model, option, theta * _log_uniform(random, 0.4, 2.5)
