"""Static arbitrage: options that can be sold for more than it costs to cover them with others.

The price of a put or a call is convex in the strike, with a bounded slope, and grows with the maturity. So an option
is covered by any mix of options that last at least as long and whose strikes average to its own. The cheapest such mix
lies on the lower convex hull of their asks. European options of different maturities are compared at equal ratios of
strike to forward, American ones at equal strikes. Puts are not compared with calls, as parity would test the rates.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpc_heston.calibration.chain import Chain
from hpc_heston.inputs.option import is_plain

_NEIGHBOURS = 5  # enough that most of their pairs are free of one bad quote
_ROUNDING = 1e-12


class _Point(NamedTuple):
    """A strike and an ask, over the value of the stock. The option of strike 0, which needs no quote, has no `row`."""

    strike: float
    ask: float
    row: int | None


def arbitrages(chain: Chain, bid: np.ndarray, ask: np.ndarray, volatility: np.ndarray) -> dict[int, str]:
    """The quotes to leave out so that no arbitrage remains, with reasons.

    Of the quotes in each arbitrage, the one that is farthest from the smile of its neighbours takes the blame.
    """
    maturity = chain.european.maturity
    reasons: dict[int, str] = {}
    for family in _families(chain):
        while found := list(_violations(chain, family, bid, ask)):
            oddness = {row: _oddness(chain, family, volatility, row) for row in set().union(*found)}
            for rows in found:
                if not reasons.keys() & rows:
                    blamed = max(rows, key=oddness.__getitem__)
                    others = " and ".join(
                        f"strike {chain.strikes[row]:g}"
                        + ("" if maturity[row] == maturity[blamed] else f" at maturity {maturity[row]:.4g}")
                        for row in rows
                        if row != blamed
                    )
                    reasons[blamed] = f"it admits an arbitrage against {others or 'the stock'}"
            family = np.setdiff1d(family, list(reasons))
    return reasons


def _families(chain: Chain) -> list[np.ndarray]:
    """The sets of options that can be compared."""
    alike = defaultdict(list)
    for row, (index, spot) in enumerate(zip(chain.group, chain.spots, strict=True)):
        option = chain.terms[index].option
        across_maturities = is_plain(option) and option.exercise != "bermudan"
        alike[option.type, option.exercise, spot, None if across_maturities else index].append(row)
    return [np.array(rows) for rows in alike.values()]


def _violations(chain: Chain, family: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> Iterator[list[int]]:
    """For each bid above the cost of its cover, its row and those of the cover."""
    if not family.size:
        return
    option, european = chain.terms[chain.group[family[0]]].option, chain.european
    if option.exercise == "european" and is_plain(option):
        unit, strike, steepest = european.stock, european.bond / european.stock, 1.0
    else:
        unit, strike = chain.spots, chain.strikes / chain.spots
        steepest = max(1.0, (european.bond / chain.strikes)[family].max())
    call = option.type == "call"
    hull = [_Point(0.0, (chain.highest / unit)[family].max() if call else 0.0, None)]
    for maturity in np.unique(european.maturity[family])[::-1]:
        rows = family[european.maturity[family] == maturity].tolist()
        hull = _lower_hull(
            hull + [_Point(strike[row], ask[row] / unit[row], row) for row in rows], 0 if call else steepest
        )
        strikes, asks = [point.strike for point in hull], [point.ask for point in hull]
        cost = np.interp(strike[rows], strikes, asks)
        cost += (0 if call else steepest) * np.maximum(strike[rows] - strikes[-1], 0)
        for row in itertools.compress(rows, bid[rows] / unit[rows] > cost + _ROUNDING):
            above = int(np.searchsorted(strikes, strike[row]))
            exact = above < len(hull) and strikes[above] == strike[row]
            cover = hull[above - (not exact) : above + 1]
            yield [row, *(point.row for point in cover if point.row is not None)]


def _lower_hull(points: list[_Point], steepest: float) -> list[_Point]:
    """From left to right, for as long as its slope stays below `steepest`."""

    def slope(left: _Point, right: _Point) -> float:
        return (right.ask - left.ask) / (right.strike - left.strike)

    hull: list[_Point] = []
    for point in sorted(points, key=lambda point: (point.strike, point.ask)):
        if hull and (point.strike == hull[-1].strike or slope(hull[-1], point) >= steepest):
            continue
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def _oddness(chain: Chain, family: np.ndarray, volatility: np.ndarray, row: int) -> float:
    """The distance of a volatility from the median of the lines through pairs of its neighbours in the strike."""
    strikes, maturity = chain.strikes, chain.european.maturity
    others = family[(maturity[family] == maturity[row]) & (family != row)]
    near = others[np.argsort(abs(strikes[others] - strikes[row]))[:_NEIGHBOURS]]
    lines = [
        volatility[a] + (volatility[b] - volatility[a]) * (strikes[row] - strikes[a]) / (strikes[b] - strikes[a])
        for a, b in itertools.combinations(near, 2)
        if strikes[a] != strikes[b]
    ]
    return abs(volatility[row] - np.median(lines if len(lines) > 3 else volatility[family]))
