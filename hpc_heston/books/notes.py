"""What the reader assumed and what it left unread, in a line each."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from hpc_heston.books.cells import Format, short_year
from hpc_heston.books.layout import Layout, listed
from hpc_heston.inputs import daycount
from hpc_heston.inputs.dates import is_ambiguous
from hpc_heston.inputs.notation import bare
from hpc_heston.inputs.sheet import Sheet

# Each default, and the inputs of which one must be given for it to play a part.
_DEFAULTS = {
    "exercise": ("european", ()),
    "rate": ("0", ()),
    "dividend_yield": ("0", ()),
    "cash": ("1", ("payoff",)),
    "knock": ("out", ("barrier_low", "barrier_high")),
    "rebate": ("0", ("barrier_low", "barrier_high")),
    "jump_intensity": ("0", ("jump_mean", "jump_std", "variance_jump_mean")),
    "jump_mean": ("0", ("jump_intensity",)),
    "jump_std": ("0", ("jump_intensity",)),
}


def notes_on(
    sheet: Sheet, layout: Layout, places: Mapping[str, int], formats: Mapping[str, Format], names: Collection[str]
) -> list[str]:
    """`places` has the inputs that were read, from columns or flags, and `names` all that could have been."""
    cells = {name: {bare(row.cells[place]) for row in sheet.rows if not row.fault} for name, place in places.items()}
    assumed = [
        f"{name} {default}" + " where empty" * (name in cells)
        for name, (default, needs) in _DEFAULTS.items()
        if name in names
        and (name not in cells or ("" in cells[name] and name != "rate"))
        and (not needs or any(cells.get(other, set()) - {"", "0", "vanilla"} for other in needs))
    ]
    in_years = [
        bool(re.fullmatch(r"\d{0,7}([.,]\d*)?([eE][-+]?\d+)?", cell)) for cell in cells.get("maturity", ()) if cell
    ]
    if "time_unit" not in cells and any(in_years):
        assumed.append("maturity in years")
    if "day_count" not in cells and ("time_unit" in cells or not all(in_years)):
        assumed.append(f"day_count {daycount.DEFAULT}")
    for name, format in formats.items():
        if format.date_order and any(map(is_ambiguous, cells[name])):
            assumed.append(f"{name} {format.date_order}")
        if reading := short_year(cells[name], format):
            assumed.append(f"{name} with the year last ({reading})")
    unread = [f"columns not read: {listed(sheet, layout.unread)}"] if layout.unread else []
    if layout.overruled:
        unread.append(f"columns overruled by flags: {listed(sheet, sorted(layout.overruled.values()))}")
    notes = [f"assumed {', '.join(assumed)}"] if assumed else []
    return [*notes, "; ".join(unread)] if unread else notes
