"""Numbers that are valid one by one, but together look as if they were in another unit or another column."""

from __future__ import annotations

import math
import re
import statistics
import warnings
from collections.abc import Mapping, Sequence

from hpc_heston.inputs.dates import refuse_six_digits
from hpc_heston.inputs.notation import bare
from hpc_heston.inputs.option import LONGEST_MATURITY, Option
from hpc_heston.inputs.sheet import Sheet
from hpc_heston.runtime.errors import HestonWarning, InputError, naming

_USUAL_YEARS = 5
_LONG_YEARS = 10  # few options run for longer, and few chains end within so many days
_VERY_LONG_YEARS = 50
_FAR_STRIKE = 20  # times the spot, or its inverse: below the factors 100 and 1,000 of other units, with room to spare
_UNUSUAL_STRIKE = 3


def check_times(sheet: Sheet, places: Mapping[str, int]) -> None:
    """Refuse maturities that are plainly not years, and warn of those that may not be, unless their unit is given."""
    if "time_unit" in places or "maturity" not in places:
        return
    heading = sheet.headings[places["maturity"]]
    cells = [bare(row.cells[places["maturity"]]) for row in sheet.rows if not row.fault]
    numbers = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"\d{1,7}([.,]\d*)?", cell)]
    if not numbers:
        return
    longest, whole = max(numbers), all(number.is_integer() for number in numbers)
    mend = "times are years unless you add --time-unit days (or weeks or months); --time-unit years confirms them"
    if whole and min(numbers) > 30_000:
        with naming("maturity"):
            refuse_six_digits(max(cells, key=len))
        problem = "looks like a spreadsheet's serial dates, not years; format the column as dates, and save it again"
        raise InputError("maturity", f"{longest:g} in {sheet.name} {problem}")
    if re.search("day|dte|week|month", heading.lower()):
        raise InputError("maturity", f"the heading {heading!r} in {sheet.name} names another unit; {mend}")
    # One absurd maturity among ordinary ones is that row's fault, and the others are still priced.
    if longest > LONGEST_MATURITY and statistics.median_low(numbers) > _USUAL_YEARS:
        raise InputError("maturity", f"runs up to {longest:g} in {sheet.name}, which looks like days; {mend}")
    if (_LONG_YEARS if whole else _VERY_LONG_YEARS) < longest:
        message = f"maturity runs up to {longest:g} in {sheet.name}, which may be days; {mend}"
        warnings.warn(message, HestonWarning, stacklevel=2)


def check_strikes(name: str, rows: Sequence[tuple[float, Option]]) -> None:
    """Warn if nearly every strike is far from its spot, on the same side. `rows` has spots and options."""
    ratios = [option.strike / spot for spot, option in rows if option.strike]
    far = max(sum(ratio > _FAR_STRIKE for ratio in ratios), sum(ratio < 1 / _FAR_STRIKE for ratio in ratios))
    if far > 0.9 * len(ratios):
        ratio = statistics.median(ratios)
        message = (
            f"strike is about {ratio:.4g} times the spot in {name}, and is priced as written; if it is in another "
            f"unit, add --strike-divisor {10.0 ** round(math.log10(ratio)):g}"
        )
        warnings.warn(message, HestonWarning, stacklevel=2)


def may_be_shifted(spot: float, option: Option) -> bool:
    """Whether a row looks as it would if 1,250 had become 1 and 250, and moved the later cells to the right."""
    levels = [level for level in (option.strike, option.barrier_low, option.barrier_high) if level]
    far = any(not 1 / _UNUSUAL_STRIKE <= level / spot <= _UNUSUAL_STRIKE for level in levels)
    return far or option.maturity > _LONG_YEARS
