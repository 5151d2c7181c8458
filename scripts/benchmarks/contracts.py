"""Time to a given accuracy for barriers, Bermudans and cash dividends, against QuantLib.

In tests/data/race_contracts.csv the barriers' references are exact, by put-call symmetry. The others come from
`dated_reference.py`, and QuantLib's grids from `grid_search.py`.
"""

from __future__ import annotations

from measuring import cases
from race import race_cases

import hpc_heston as hh


def contracts() -> None:
    race_cases(cases("race_contracts"), _kind)


def _kind(option: hh.Option) -> str:
    if option.cash_dividends:
        return "Cash dividends"
    return "Bermudans" if option.exercise == "bermudan" else "Barriers"
