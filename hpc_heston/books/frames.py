"""`price_book`: the `price` command from Python."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hpc_heston.books.book import read_book
from hpc_heston.books.destination import destination
from hpc_heston.books.reading import Reading
from hpc_heston.books.report import echoed_columns
from hpc_heston.books.run import BookRun
from hpc_heston.books.sources import columns_of, is_frame
from hpc_heston.books.valuation import checked_pricing
from hpc_heston.inputs.duration import to_seconds
from hpc_heston.runtime.errors import HestonWarning, naming
from hpc_heston.runtime.team import team_of


def price_book(
    book: Any,
    *,
    model: Any = None,
    tol: float = 1e-5,
    max_work: float | None = None,
    rtol: float | None = None,
    vol_tol: float | None = None,
    implied_vol: bool = False,
    greek_errors: bool = False,
    sensitivities: bool = False,
    reference: bool = False,
    columns: Mapping[str, str] | None = None,
    ignore: Iterable[str] = (),
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
    time_limit: Any = None,
    comm: Any = None,
    **flags: Any,
) -> Any:
    """Price a book: a DataFrame, a dict of columns, or the path of a CSV or .xlsx file. Collective over `comm`.

    Gives the book's columns and then the results: a DataFrame, or without pandas a dict of arrays. A row that cannot
    be priced has NaN and says why in `status`, and one warning counts such rows.

    model       a `Heston`, the result of `calibrate` or the path of a model file
    reference   price by `reference` instead of the PDE
    columns     for an input, the heading that the book gives it, as {"maturity": "expiration"}
    ignore      headings that are not to be read
    output      a .csv or .json file. Finished rows are kept beside it, and the same call goes on from them.
    flags       any other flag of the command, as spot=84.2, valuation_date="2026-03-02" or rate_curve="sofr.csv"
    """
    team = team_of(comm)
    with naming("time_limit"):
        deadline = math.inf if time_limit is None else time.time() + to_seconds(time_limit)
    pricing = checked_pricing(
        tol=tol,
        rtol=rtol,
        vol_tol=vol_tol,
        max_work=max_work,
        implied_vol=implied_vol,
        greek_errors=greek_errors,
        sensitivities=sensitivities,
        reference=reference,
    )
    model = flags.pop("model_file", None) if model is None else model
    reading = Reading.of_keywords(columns=columns, ignore=ignore, **flags)
    run = BookRun(team, pricing, destination(output, book, None, force), deadline)
    run.run(lambda: read_book(book, reading, model))
    with team.guard():
        return team.on_root(lambda: _table(run, book))


def _table(run: BookRun, source: Any) -> Any:
    if error := run.conclude():
        warnings.warn(str(error), HestonWarning, stacklevel=5)
    headings, rows = run.table(typed=True)
    body = list(rows)
    table = {heading: _array([row[place] for row in body]) for place, heading in enumerate(headings)}
    if not isinstance(source, str | os.PathLike):
        given = columns_of(source)
        levels = set(source.index.names) if is_frame(source) else set()
        for place, heading in echoed_columns(run.book, run.pricing.results()).items():
            if place < len(given):  # the caller's own columns come back as they were
                cells = given[place][1]
                table[heading] = cells.array if hasattr(cells, "array") else _array(list(cells))
            elif run.book.sheet.headings[place] in levels and place < len(given) + len(levels - {None}):
                del table[heading]
    try:
        import pandas  # type: ignore[import-untyped,import-not-found,unused-ignore]  # an optional dependency
    except ImportError:
        return table
    frame = pandas.DataFrame(table, index=source.index if is_frame(source) else None)
    frame.attrs["notes"] = run.book.notes
    return frame


def _array(cells: list[Any]) -> np.ndarray:
    if all(cell is None or isinstance(cell, float) for cell in cells):
        return np.array(cells, float)
    # pandas has no durations in months or years, and refuses even to hold NumPy's.
    return np.fromiter((str(cell) if _in_months(cell) else cell for cell in cells), object, len(cells))


def _in_months(cell: Any) -> bool:
    return isinstance(cell, np.timedelta64) and np.datetime_data(cell.dtype)[0] in ("M", "Y")
