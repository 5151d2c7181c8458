"""The fitted smiles against the quotes: a panel for each maturity."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.analytic.gradient import Expectations
from hpc_heston.calibration.quotes import LEAST_TIME_VALUE, Market
from hpc_heston.inputs.black_scholes import BlackScholes
from hpc_heston.post.figures import COLOURS, figure
from hpc_heston.runtime.arrays import thinned

_MOST_PANELS = 16


class Points(NamedTuple):
    """The quotes that were fitted. `pandas.DataFrame(points._asdict())` makes a table of them."""

    row: np.ndarray
    type: np.ndarray
    maturity: np.ndarray
    strike: np.ndarray
    forward: np.ndarray
    by_pde: np.ndarray
    market_vol: np.ndarray
    model_vol: np.ndarray
    bid_vol: np.ndarray
    ask_vol: np.ndarray
    pde_error: np.ndarray  # the PDE's bound on the error of `model_vol`

    @classmethod
    def of(cls, market: Market, model_vol: np.ndarray, pde_error: np.ndarray) -> Points:
        chain, european = market.chain, market.chain.european
        return cls(
            row=market.rows,
            type=np.where(european.call, "call", "put"),
            maturity=european.maturity,
            strike=chain.strikes,
            forward=chain.strikes * european.stock / european.bond,
            by_pde=chain.needs_pde,
            market_vol=market.volatility,
            model_vol=model_vol,
            bid_vol=market.volatility_near(market.bid),
            ask_vol=market.volatility_near(market.ask),
            pde_error=pde_error,
        )


def draw_smiles(points: Points, parameters: Mapping[str, float], title: str) -> Any:
    """Of very many maturities, some that are evenly spread."""
    every = np.unique(points.maturity)
    shown = every[thinned(every.size, _MOST_PANELS)]
    if shown.size < every.size:
        title += f" ({shown.size} of {every.size} maturities)"
    rows = math.ceil(shown.size / 4)
    columns = math.ceil(shown.size / rows)
    with figure(rows, columns, title=title, panel=(max(3.3, 6.6 / columns), 2.8)) as (drawing, axes):
        for index, (maturity, panel) in enumerate(zip(shown, axes, strict=False)):
            _draw_smile(panel, Points(*(column[points.maturity == maturity] for column in points)), parameters)
            panel.set_title(_duration(maturity))
            panel.set(xlabel="Strike", ylabel="" if index % columns else "Implied volatility (%)")
            panel.locator_params(nbins=5)
            panel.grid()
        for panel in axes[shown.size :]:
            panel.remove()
        entries = {line.get_label(): line for panel in axes for line in panel.get_lines()}
        drawing.legend(entries.values(), entries, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=len(entries))
    return drawing


def _duration(years: float) -> str:
    count, unit = (f"{365 * years:.3g}", "day") if years < 0.5 else (f"{years:.3g}", "year")
    return f"{count} {unit}{'s' * (count != '1')}"


def _draw_smile(panel: Any, points: Points, parameters: Mapping[str, float]) -> None:
    blue, orange, *_ = COLOURS
    for kind, colour, marker in (("put", orange, "o"), ("call", blue, "^")):
        if (some := points.type == kind).any():
            panel.vlines(points.strike[some], 100 * points.bid_vol[some], 100 * points.ask_vol[some], colour, lw=0.8)
            style = {"color": colour, "marker": marker, "linestyle": "", "markerfacecolor": "none"}
            panel.plot(points.strike[some], 100 * points.market_vol[some], label=f"Quoted {kind}s", **style)
        if (some := np.flatnonzero(some & points.by_pde)).size:
            some = some[np.argsort(points.strike[some])]
            panel.plot(points.strike[some], 100 * points.model_vol[some], "k.-", lw=1, ms=3, label="Model, by the PDE")
    if not points.by_pde.all():
        strikes = np.linspace(0.99 * points.strike.min(), 1.01 * points.strike.max(), 101)
        forward, maturity = np.median(points.forward) / strikes, np.full(strikes.size, points.maturity[0])
        values, _ = Expectations(maturity, np.log(forward))(parameters)
        time_value = np.minimum(forward, 1) - values
        time_value[time_value < LEAST_TIME_VALUE / 100] = np.nan
        smile = BlackScholes(forward, 1.0, maturity, True).volatility_of_time_value(time_value)
        panel.plot(strikes, 100 * smile, "k", lw=1, label="Model")
