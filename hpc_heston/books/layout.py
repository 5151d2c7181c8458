"""Which column of a sheet holds which input, and what is wrong if one is lacking or in doubt."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Mapping
from typing import NamedTuple

from hpc_heston.books import lookalikes
from hpc_heston.books.columns import IMPLIED, RATES, RESULTS, SENSITIVITIES, TIMING, flag, is_output
from hpc_heston.books.reading import Reading
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.quote import GREEK_ERRORS
from hpc_heston.inputs.sheet import Sheet
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest

_MOST_LISTED = 30
_SMALL_UNIT = re.compile(r"%|(?<![a-z])(per ?cent(age)?|pct|bps?)(?![a-z])", re.IGNORECASE)


class Layout(NamedTuple):
    """Columns by their place among the headings."""

    places: dict[str, int]  # the inputs that are read from a column
    overruled: dict[str, int]  # those that have a column, but are given a value for all rows
    unread: list[int]
    width: int  # how many columns the sheet has of its own


def lay_out(
    sheet: Sheet, names: Collection[str], required: Collection[str], given: Collection[str], reading: Reading
) -> Layout:
    """Find the columns `names`. Those in `given` have a value for all rows."""
    chosen = {name: _place(sheet, heading, "--column") for name, heading in reading.columns.items()}
    ignored = {place for heading in reading.ignore for place in _matches(sheet, heading, "--ignore-column")}
    by_key = {key_of(name): name for name in names}
    places = dict(chosen)
    for place, heading in enumerate(sheet.headings):
        name = by_key.get(key_of(heading))
        if name is None or name in chosen or place in (*ignored, *chosen.values()):
            continue
        if name in places and name not in given:
            raise InputError("book", f"{sheet.name} has two columns for {name}; rename or delete one")
        places[name] = place
    overruled = {name: places.pop(name) for name in given if name in places}
    stale = stale_keys(sheet)  # these columns are replaced, so they are neither read nor unread
    used = {*places.values(), *overruled.values()}
    unread = [
        place for place, heading in enumerate(sheet.headings) if place not in used and key_of(heading) not in stale
    ]

    lacking = [name for name in names if name not in places and name not in given]
    strangers = [place for place in unread if place not in ignored and key_of(sheet.headings[place]) not in by_key]
    # Only a no-touch, which is a digital, goes without a type and a strike.
    needed = (*required, "type", "strike") if "payoff" in lacking else required
    if missing := [name for name in needed if name in lacking]:
        raise InputError("book", _lacks(sheet, missing, strangers))
    for place in strangers:
        _check_spelling(sheet, sheet.headings[place], [name for name in lacking if name not in TIMING])
    if not places and not overruled:
        raise InputError("book", f"none of the columns of {sheet.name} is read; name them with --column NAME=HEADER")
    _check_greeks(sheet, {name: place for name, place in places.items() if name not in chosen})
    _check_lookalikes(sheet, strangers, lacking)
    for name in RATES:
        if name in places:
            check_unit(sheet, places[name], "book")
    return Layout(places, overruled, unread, len(sheet.headings))


def stale_keys(sheet: Sheet) -> set[str]:
    """The keys of all result columns if the sheet is an earlier output. A lone `price` is the user's own."""
    if not is_output(sheet.headings):
        return set()
    return {key_of(name) for name in (*RESULTS, *IMPLIED, *GREEK_ERRORS, *SENSITIVITIES)}


def check_names(given: Mapping[str, object], names: Collection[str], field: str) -> None:
    for name in given:
        if name not in names:
            raise InputError(field, f"{shorten(name)} is not the name of a column; {suggest(name, names)}")


def check_unit(sheet: Sheet, place: int, field: str) -> None:
    """Under a heading such as Rate (%), people write both 0.5 and 0.005 for half a percent."""
    heading, cells = sheet.headings[place], (row.cells[place] for row in sheet.rows)
    unclear = (cell for cell in cells if "%" not in cell and re.search("[1-9]", cell))
    if _SMALL_UNIT.search(heading) and (cell := next(unclear, None)):
        raise InputError(
            field,
            f"{sheet.name} has {shorten(cell)} under {shorten(heading)}, which may or may not be a fraction; "
            "write percentages with a % in each cell, or take the unit out of the heading if they are fractions",
        )


def listed(sheet: Sheet, places: Collection[int]) -> str:
    headings = [sheet.headings[place][:40] or f"column_{place + 1}" for place in places]
    more = f" and {len(headings) - _MOST_LISTED} more" if len(headings) > _MOST_LISTED else ""
    return ", ".join(headings[:_MOST_LISTED]) + more


def _column_flag(name: str, heading: str) -> str:
    return "--column " + shlex.quote(f"{name}={heading[:80]}")


def _matches(sheet: Sheet, heading: str, field: str) -> list[int]:
    """The places of a heading. Of two called Bid, Bid_1 is the first and Bid_2 the second."""
    exact = [place for place, other in enumerate(sheet.headings) if other == heading.strip()]
    if found := exact or [place for place, other in enumerate(sheet.headings) if key_of(other) == key_of(heading)]:
        return found
    if numbered := re.fullmatch(r"(.+)_([1-9]\d{0,2})", heading):
        copies = [place for place, other in enumerate(sheet.headings) if key_of(other) == key_of(numbered[1])]
        if len(copies) >= max(int(numbered[2]), 2):
            return [copies[int(numbered[2]) - 1]]
    everything = listed(sheet, range(len(sheet.headings)))
    raise InputError(field, f"{sheet.name} has no heading {shorten(heading)}; it has {everything}")


def _place(sheet: Sheet, heading: str, field: str) -> int:
    first, *others = _matches(sheet, heading, field)
    if others:
        raise InputError(
            field, f"{sheet.name} has {1 + len(others)} columns {shorten(heading)}; say {heading}_1 or {heading}_2"
        )
    return first


def _guess(sheet: Sheet, name: str, strangers: list[int]) -> str | None:
    """The first heading that may stand for a required input."""
    headings = (sheet.headings[place] for place in strangers)
    return next(
        (one for one in headings if lookalikes.is_other_name(name, one) or lookalikes.misspelt(one, [name])), None
    )


def _lacks(sheet: Sheet, missing: list[str], strangers: list[int]) -> str:
    guesses = {name: heading for name in missing if (heading := _guess(sheet, name, strangers))}
    mend = " ".join(_column_flag(name, heading) for name, heading in guesses.items())
    unknown = f" (not recognised: {listed(sheet, strangers)})" if strangers else ""
    return (
        f"{sheet.name} has no column {', '.join(missing)}{unknown}; give each a column, a flag such as "
        f"{flag(missing[0])}, or its heading with --column NAME=HEADER" + (f" (perhaps {mend})" if mend else "")
    )


def _check_spelling(sheet: Sheet, heading: str, lacking: list[str]) -> None:
    if name := lookalikes.misspelt(heading, lacking):
        raise InputError(
            "book",
            f"{sheet.name} has a column {shorten(heading)}; name it {name} or add {_column_flag(name, heading)} if it "
            f"is that, and --ignore-column {shlex.quote(heading[:80])} if it is not",
        )


def _check_greeks(sheet: Sheet, places: Mapping[str, int]) -> None:
    doubted = [name for name in ("theta", "rho") if name in places and lookalikes.is_greek(sheet, places[name])]
    if doubted:
        give = " ".join(f"{flag(name)} NUMBER" for name in doubted)
        confirm = " ".join(_column_flag(name, sheet.headings[places[name]]) for name in doubted)
        raise InputError(
            "book",
            f"{sheet.name} has {' and '.join(doubted)} among Greeks, so it may not hold the model's; give that with "
            f"{give} or with --column {doubted[0]}=HEADER, or confirm the column with {confirm}",
        )


def _check_lookalikes(sheet: Sheet, strangers: list[int], lacking: list[str]) -> None:
    meanings = {place: lookalikes.may_hold(sheet, place, lacking) for place in strangers}
    doubted = {sheet.headings[place] or f"column_{place + 1}": names for place, names in meanings.items() if names}
    if doubted:
        doubts = " and ".join(f"{shorten(heading)} may be {' or '.join(names)}" for heading, names in doubted.items())
        read = " ".join(_column_flag(names[0], heading) for heading, names in doubted.items())
        ignore = " ".join(f"--ignore-column {shlex.quote(heading[:80])}" for heading in doubted)
        raise InputError(
            "book",
            f"{sheet.name}: {doubts}, but would not be read; add {read} if so, or {ignore} to keep the default",
        )
