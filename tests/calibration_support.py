"""Quotes that a known model makes."""

import numpy as np

import hpc_heston as hh

TRUTH = {"v0": 0.04, "kappa": 2.0, "theta": 0.06, "sigma": 0.5, "rho": -0.6}  # also of data/american_quotes.csv
JUMPS = {"jump_intensity": 0.6, "jump_mean": -0.2, "jump_std": 0.15}


def surface(parameters=TRUTH, maturities=(0.1, 0.5, 2), type="put"):
    """Nine European prices for each maturity, as a dict of columns."""
    maturity = np.repeat(maturities, 9)
    strike = 100 * np.exp(np.tile(np.linspace(-0.4, 0.3, 9), len(maturities)) * np.sqrt(maturity))
    model = hh.Heston(rate=0.03, **{name: value for name, value in parameters.items() if name != "v0"})
    price = hh.closed_form(model, hh.Option(type, 1, 1), 100, parameters["v0"], strike=strike, maturity=maturity)
    same = {"type": type, "spot": 100, "rate": 0.03}
    columns = {"strike": strike, "maturity": maturity, "market_price": price}
    return {name: np.full(price.size, value) for name, value in same.items()} | columns
