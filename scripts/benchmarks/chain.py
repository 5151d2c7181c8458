"""The cost of a whole option chain, in single prices."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import numpy as np
from measuring import cases, fastest, table

import hpc_heston as hh

MATURITIES = np.array([1, 2, 3, 4, 6, 9, 12, 15, 18, 24]) / 12
MONEYNESS = np.linspace(0.75, 1.25, 50)


def chain() -> None:
    """For each American model of the race: 500 puts in one call, against a sample of them priced one by one."""
    rows = []
    for case in cases():
        model, option, spot, v0 = case.given
        if option.exercise != "american":
            continue
        price, strikes = partial(hh.price, model, option, spot, v0, 1e-5), spot * MONEYNESS
        whole, quote = fastest(partial(price, strike=strikes, maturity=MATURITIES[:, None]), least=2)
        if (quote.status != "ok").any():
            raise SystemExit(f"{case.name}: the chain missed its tolerance")
        singles = [
            fastest(partial(price, strike=strike, maturity=years), budget=0, least=2)[0]
            for years in MATURITIES
            for strike in strikes[2::5]
        ]
        mean, typical = np.mean(singles), geometric_mean(singles)
        rows.append((case.name, *(f"{1e3 * time:.1f}" for time in (whole, mean, typical)), f"{whole / mean:.0f}"))
    table(("Model", "Chain, ms", "One price: mean, ms", "Geometric mean, ms", "Chain / mean"), rows)
