"""A study's tables."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from hpc_heston.results.study_file import StudyFile
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import suggest
from hpc_heston.runtime.tables import FORMATS, print_text, printable, render_table
from hpc_heston.studies import markup
from hpc_heston.studies.settings import COUNTS

_MARKUPS = {"markdown": markup.markdown, "latex": markup.latex}
_GRID = dict.fromkeys(("level", *COUNTS), "d")
# The columns of each table, with their formats for people. CSV and JSON have every digit.
_TABLES = {
    "errors": _GRID
    | {"step": ".3e", "l2_error": ".3e", "l2_order": ".2f", "max_error": ".3e", "max_order": ".2f", "seconds": ".2f"}
    | {"status": "s"},
    "rates": _GRID | dict.fromkeys(("rate_min", "rate_max", "rate_mean", "rate_median"), ".4f"),
    "prices": {"spot": ".9g", "v0": ".9g", "level": "d", "price": "#.10g", "error": ".2e", "order": ".2f"}
    | {"extrapolated": "#.10g"},
}
_AGAINST = {
    "closed-form": "the closed form",
    "finer": "the next finer level",
    "finest": "the finest level",
    "file": "a stored result",
    "case": "the reference case",
}


def study_table(study: StudyFile | Path, which: str = "errors") -> tuple[list[str], list[list[Any]]]:
    """Column names and rows. What sets the series apart comes first."""
    study = study if isinstance(study, StudyFile) else StudyFile(study)
    if which not in _TABLES:
        raise InputError("which", f"'{which}' is not a table of a study; {suggest(which, _TABLES)}")
    rows = study.prices if which == "prices" else study.rows
    if which == "rates":
        rows = [row for row in rows if not math.isnan(row["rate_mean"])]
    columns = [*study.rows[0]["values"], *_TABLES[which]]
    # A count is 0 in a level that left it to the method and has no result.
    known = [row | row["values"] | {name: None for name in COUNTS if row.get(name) == 0} for row in rows]
    return columns, [[row[name] for name in columns] for row in known]


def render(study: StudyFile, style: str, which: str) -> str:
    return rendered(*study_table(study, which), style, _TABLES[which])


def rendered(columns: list[str], rows: list[list[Any]], style: str, formats: dict[str, str]) -> str:
    if style not in (*FORMATS, *_MARKUPS):
        raise InputError("format", f"'{style}' is not a format; {suggest(style, (*FORMATS, *_MARKUPS))}")
    if style in ("csv", "json"):
        return render_table(columns, rows, style)
    texts = [[_text(cell, formats.get(name, "")) for name, cell in zip(columns, row, strict=True)] for row in rows]
    if style in _MARKUPS:
        return _MARKUPS[style](columns, texts)
    return render_table(columns, [[text or None for text in row] for row in texts], style)


def _text(cell: Any, form: str) -> str:
    return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else format(cell, form)


def show_study(study: StudyFile | Path, style: str = "table", which: str | None = None) -> None:
    """Print one table. By default that is the errors, and for people the rates and prices too, under captions."""
    study = study if isinstance(study, StudyFile) else StudyFile(study)
    if which or style != "table":
        print_text([render(study, style, which or "errors")])
        return
    captions = {"errors": _caption(study), "rates": "Milne's pointwise rate", "prices": "Prices"}
    shown = [name for name in captions if study_table(study, name)[1]]
    print_text(["\n".join(f"{captions[name]}\n{render(study, style, name)}" for name in shown)])


def _caption(study: StudyFile) -> str:
    measured = [row for row in study.rows if not math.isnan(row["l2_error"])]
    if not measured:
        return "Levels"
    against = " or ".join(dict.fromkeys(_AGAINST[row["reference"]] for row in measured))
    regions = {
        "spots {spot_low:.4g} to {spot_high:.4g}, variances {variance_low:.4g} to {variance_high:.4g}".format(**row)
        for row in measured
    }
    return f"Errors against {against}, over {regions.pop() if len(regions) == 1 else 'a region for each series'}"


def remarks(study: StudyFile) -> list[str]:
    """Why a level has no result or no figures."""
    return [
        printable(f"{row['label']}{', ' * bool(row['label'])}level {row['level']}: {row['note']}")
        for row in study.rows
        if row["note"]
    ]
