"""A study's figures: errors against the step, and maps of the error and of Milne's rate."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.post.drawing import draw_map
from hpc_heston.post.figures import figure, line_style, literal
from hpc_heston.results.study_file import Row, StudyFile
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import suggest
from hpc_heston.runtime.paths import user_path

KINDS = ("convergence", "error", "rate")
_MOST_SERIES = 24
_MOST_GAPS = 3
_NORMS = {"l2": "$l_2$", "max": "Maximum"}
_STEP_NAMES = {
    "spot_step": "Mean step in log-spot $h$",
    "variance_step": "Mean step in variance",
    "time_step": "Mean time step $k$",
}


def plot_study(study: StudyFile | Path, kind: str | None = None, title: str | None = None) -> Any:
    """A figure of one of `KINDS`. A map shows the finest level of each series that has one."""
    study, kind = study if isinstance(study, StudyFile) else StudyFile(user_path(study)), kind or KINDS[0]
    if kind not in KINDS:
        raise InputError("kind", f"'{kind}' is not a plot of a study; {suggest(kind, KINDS)}")
    figures = "rate_median" if kind == "rate" else "l2_error"
    series: dict[int, list[int]] = {}
    for place, row in enumerate(study.rows):
        if math.isfinite(row[figures]):
            series.setdefault(row["series"], []).append(place)
    if not series:
        needs = "three finished levels" if kind == "rate" else "a finished level and a reference"
        raise InputError("kind", f"'{kind}' needs {needs}, which this study lacks; extend or finish it")
    if len(series) > _MOST_SERIES:
        raise InputError("kind", f"{len(series)} series are too many to draw; export the table, or sweep fewer")
    if kind == "convergence":
        drawn = [[study.rows[place] for place in places] for places in series.values()]
        return _convergence(drawn, title or "", _gaps(study.rows))
    return _maps(study, kind, [places[-1] for places in series.values()], title or "")


def _gaps(rows: list[Row]) -> str:
    """A line for the foot of a figure, on the levels that have no result."""
    gaps = [f"{literal(row['label'])} level {row['level']}".strip() for row in rows if row["status"] != "ok"]
    more = f" and {len(gaps) - _MOST_GAPS} more" * (len(gaps) > _MOST_GAPS)
    return f"Missing, for want of a result: {', '.join(gaps[:_MOST_GAPS])}{more}" if gaps else ""


def _convergence(series: list[list[Row]], title: str, gaps: str) -> Any:
    from matplotlib.ticker import NullFormatter

    names = {next((n for n in _STEP_NAMES if math.isclose(rows[0][n], rows[0]["step"])), "") for rows in series}
    steps = sorted({float(f"{row['step']:.2g}") for rows in series for row in rows})
    below = math.ceil(len(series) / 2) * 0.22  # room for the legends
    with figure(1, 2, title=title, panel=(4.6, 3.5 + 2 * below)) as (made, panels):
        for axes, (norm, name) in zip(panels, _NORMS.items(), strict=True):
            for n, rows in enumerate(series):
                errors = [row[f"{norm}_error"] or math.nan for row in rows]
                order = rows[-1][f"{norm}_order"]
                words = [literal(rows[0]["label"]), f"observed order {order:.2f}" if math.isfinite(order) else ""]
                label = ": ".join(filter(None, words)) or rows[0]["method"]
                axes.plot([row["step"] for row in rows], errors, label=label, **line_style(n, marker=True))
            difference = all(rows[0]["reference"] == "finer" for rows in series)
            axes.set(xscale="log", xlabel=_STEP_NAMES.get(min(names), "Step") if len(names) == 1 else "Step")
            axes.set_ylabel(f"{name} difference from the next level" if difference else f"{name} error")
            if any(row[f"{norm}_error"] for rows in series for row in rows):
                axes.set_yscale("log")
            if len(steps) <= 7 and min(np.diff(np.log(steps)), default=1) > 0.1 * math.log(steps[-1] / steps[0]):
                axes.set_xticks(steps, [f"{step:g}" for step in steps])
                axes.xaxis.set_minor_formatter(NullFormatter())
            axes.grid()
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16))
        if gaps:
            made.supxlabel(gaps, fontsize="medium", wrap=True)
    return made


def _maps(study: StudyFile, kind: str, places: list[int], title: str) -> Any:
    across = 2 if len(places) == 4 else min(len(places), 3)
    with figure(math.ceil(len(places) / across), across, title=title) as (made, panels):
        for axes, place in zip(panels, places, strict=False):
            row = study.rows[place]
            if kind == "error":
                label = "Difference from the next level" if row["reference"] == "finer" else "Error"
                draw_map(axes, *study.error(place), label, scale="signed")
            else:
                # The rate is wild along the curves on which a difference changes sign.
                middle = round(2 * row["rate_median"]) / 2
                draw_map(axes, *study.rate(place), "Rate of convergence", limits=(middle - 1, middle + 1))
            grid = r"${spot_points} \times {variance_points}$ points, {time_steps} steps".format(**row)
            axes.set_title(f"{literal(row['label'])}\n{grid}".strip())
        for axes in panels[len(places) :]:
            axes.remove()
    return made
