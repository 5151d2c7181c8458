"""A study's tables."""

from __future__ import annotations

import html
import itertools
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.results.study_file import Row, StudyFile
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import suggest
from hpc_heston.runtime.tables import FORMATS, error_digits, html_table, print_text, printable, render_table
from hpc_heston.studies import markup
from hpc_heston.studies.settings import COUNTS

_MARKUPS = {"markdown": markup.markdown, "latex": markup.latex}
_GRID = dict.fromkeys(("level", *COUNTS), "d")
# The columns of each table, with their formats for people. CSV and JSON have every digit.
_TABLES = {
    "errors": _GRID
    | {"step": ".3e", "l2_error": ".3e", "l2_order": ".2f", "max_error": ".3e", "max_order": ".2f", "seconds": ".2f"}
    | {"status": "s", "reference_l2_error": ".1e", "reference_max_error": ".1e", "remark": "s"},
    "rates": _GRID | dict.fromkeys(("rate_min", "rate_max", "rate_mean", "rate_median"), ".4f"),
    "prices": {"spot": ".9g", "v0": ".9g", "level": "d", "price": "#.10g", "error": ".2e", "order": ".2f"}
    | {"extrapolated": "#.10g", "reference_error": ".1e"},
    "answers": {"spot": ".9g", "v0": ".9g", "price": "#.10g", "error": ".1e", "source": "s"}
    | {"grid_price": "#.10g", "grid_error": ".1e", "refined_error": ".1e", "remark": "s"},
}
_DATA_FORMATS = ("csv", "json")
_BARS = ("error", "grid_error", "refined_error")
_AGAINST = {
    "closed-form": "the closed form",
    "integral-equation": "the integral equation",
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
    rows = _rows(study, which)
    if which == "rates":
        rows = [row for row in rows if not math.isnan(row["rate_mean"])]
    columns = [*study.rows[0]["values"], *_TABLES[which]]
    # A count is 0 in a level that left it to the method and has no result.
    known = [row | row["values"] | {name: None for name in COUNTS if row.get(name) == 0} for row in rows]
    return columns, [[row[name] for name in columns] for row in known]


def _rows(study: StudyFile, which: str) -> list[Row]:
    return {"prices": study.prices, "answers": study.answers}.get(which, study.rows)


def render(study: StudyFile, style: str, which: str) -> str:
    columns, rows = study_table(study, which) if style in _DATA_FORMATS else _for_people(study, which)
    table = rendered(columns, rows, style, _TABLES[which])
    return table + "".join(f"{line}\n" for line in remarks(study, which)) if style == "table" else table


def _for_people(study: StudyFile, which: str) -> tuple[list[str], list[list[Any]]]:
    """A table without its remarks and the columns that add nothing, and with its error bars rounded up."""
    names, rows = study_table(study, which)
    columns = {name: [row[n] for row in rows] for n, name in enumerate(names) if name != "remark"}
    idle = [name for name in columns if name.startswith("reference_") and np.isnan(columns[name]).all()]
    if which == "answers":
        if columns["grid_price"] == columns["price"]:
            idle += ["grid_price", "grid_error"]
        if not (np.isnan(columns["grid_error"]) & ~np.isnan(columns["refined_error"])).any():
            idle.append("refined_error")
        columns |= {name: list(map(_rounded_up, columns[name])) for name in _BARS}
    shown = {name: cells for name, cells in columns.items() if name not in idle}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]


def _rounded_up(error: float) -> float:
    return float(error_digits(error)) if math.isfinite(error) else error


def rendered(columns: list[str], rows: list[list[Any]], style: str, formats: dict[str, str]) -> str:
    if style not in (*FORMATS, *_MARKUPS):
        raise InputError("format", f"'{style}' is not a format; {suggest(style, (*FORMATS, *_MARKUPS))}")
    if style in _DATA_FORMATS:
        return render_table(columns, rows, style)
    texts = _texts(columns, rows, formats)
    if style in _MARKUPS:
        return _MARKUPS[style](columns, texts)
    return render_table(columns, [[text or None for text in row] for row in texts], style)


def _texts(columns: list[str], rows: list[list[Any]], formats: dict[str, str]) -> list[list[str]]:
    return [[_text(cell, formats.get(name, "")) for name, cell in zip(columns, row, strict=True)] for row in rows]


def _text(cell: Any, form: str) -> str:
    return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else format(cell, form)


def show_study(study: StudyFile | Path, style: str = "table", which: str | None = None) -> None:
    """Print one table. By default that is the errors, and for people all, under captions."""
    study = study if isinstance(study, StudyFile) else StudyFile(study)
    if which or style != "table":
        print_text([render(study, style, which or "errors")])
        for line in remarks(study, which or "errors") if style in _MARKUPS else ():
            print(line, file=sys.stderr)
        return
    print_text(["\n".join(f"{caption}\n{render(study, style, name)}" for name, caption in _captions(study).items())])


def as_html(study: StudyFile) -> str:
    """The errors and the best prices, for a notebook."""
    parts = [f"<p>{html.escape(repr(study).strip('<>'))}</p>"]
    for which, caption in _captions(study).items():
        if which in ("errors", "answers"):
            columns, rows = _for_people(study, which)
            parts.append(html_table(columns, _texts(columns, rows, _TABLES[which]), caption, remarks(study, which)))
    return "\n".join(parts)


def _captions(study: StudyFile) -> dict[str, str]:
    """Of the tables that have rows."""
    captions = {"errors": _caption(study), "rates": "Milne's pointwise rate", "prices": "Prices"}
    captions["answers"] = "Best prices, each within its error"
    return {name: caption for name, caption in captions.items() if study_table(study, name)[1]}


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


def remarks(study: StudyFile, which: str) -> list[str]:
    """The lines that go under a table. One that does not hold for all series names those for which it does."""
    labels: dict[str, dict[str, None]] = {}
    for row in _rows(study, which) if "remark" in _TABLES[which] else ():
        for line in row["remark"].splitlines():
            labels.setdefault(line, {})[row["label"]] = None
    every = {row["label"] for row in study.rows}
    return [
        printable(f"note: {line}" + ("" if set(series) == every else f" ({'; '.join(series)})"))
        for line, series in labels.items()
    ]


def cautions(study: StudyFile) -> list[str]:
    """Why a level has no result or no figures, and which ladders mix the results of two versions."""
    found = [(row["label"], f"level {row['level']}: {row['note']}") for row in study.rows if row["note"]]
    for _, group in itertools.groupby(study.rows, lambda row: row["series"]):
        rows = [row for row in group if row["version"]]
        if len({row["version"] for row in rows}) > 1:
            levels = ", ".join(f"level {row['level']} by {row['version']}" for row in rows)
            mend = "their meshes may differ and bend the orders; delete the cases to solve all anew"
            found.append((rows[0]["label"], f"two versions of hpc_heston solved the levels ({levels}): {mend}"))
    return [printable(f"{label}{', ' * bool(label)}{text}") for label, text in found]
