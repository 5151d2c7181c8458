"""A study's figures: errors against the step or the time taken, and maps of the error and of Milne's rate."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_heston.post.drawing import draw_map
from hpc_heston.post.figures import figure, line_style, literal
from hpc_heston.post.summary import headline
from hpc_heston.results.study_file import Row, StudyFile
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import suggest

KINDS = ("convergence", "work", "error", "rate")
_MOST_SERIES = 24
_MOST_GAPS = 3
_MOST_TICKS = 7
_NORMS = {"l2": "$l_2$", "max": "Maximum"}
_STEP_NAMES = {
    "spot_step": "Mean step in log-spot $h$",
    "variance_step": "Mean step in variance",
    "time_step": "Mean time step $k$",
}


def plot_study(study: StudyFile | Path, kind: str | None = None, title: str | None = None) -> Any:
    """A figure of one of `KINDS`. A map shows the finest level of each series that has one."""
    study, kind = study if isinstance(study, StudyFile) else StudyFile(study), kind or KINDS[0]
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
    title = _options(study, [places[0] for places in series.values()]) if title is None else title
    if kind in ("error", "rate"):
        return _maps(study, kind, [places[-1] for places in series.values()], title)
    drawn = [[study.rows[place] for place in places] for places in series.values()]
    return _curves(drawn, kind, title, _gaps(study.rows))


def _options(study: StudyFile, places: list[int]) -> str:
    """The options of these rows in a few words. A strike or a maturity in which they differ is left to the labels."""
    headlines = {study.rows[place]["option"]: None for place in places}
    if "" in headlines:  # a file of release 0.1.0 has them only in its cases
        headlines = {}
        with suppress(InputError):
            headlines = {headline(study.solution(place)): None for place in places}
    described = [text.split(", ") for text in headlines]
    names = dict.fromkeys(name for name, *_ in described)
    shared = [term for _, *terms in described[:1] for term in terms if all(term in other for other in described)]
    return ", ".join([" and ".join(names), *shared])


def _gaps(rows: list[Row]) -> str:
    """Lines for the foot of a figure, on the levels that have no result or an error too small to resolve."""
    reasons = {
        "Missing, for want of a result": [row for row in rows if row["status"] != "ok"],
        "Too small for the reference to resolve": [
            row for row in rows if row["reference_l2_error"] > 0 and math.isnan(row["l2_error"] + row["max_error"])
        ],
    }
    lines = []
    for reason, lacking in reasons.items():
        gaps = [f"{literal(row['label'])} level {row['level']}".strip() for row in lacking]
        more = f" and {len(gaps) - _MOST_GAPS} more" * (len(gaps) > _MOST_GAPS)
        lines += [f"{reason}: {'; '.join(gaps[:_MOST_GAPS])}{more}"] * bool(gaps)
    return "\n".join(lines)


def _curves(series: list[list[Row]], kind: str, title: str, gaps: str) -> Any:
    """Each norm of the error against the step, or for "work" against the seconds."""
    across = "seconds" if kind == "work" else "step"
    below = 0 if kind == "work" else 0.2 * len(series)  # room for each panel's legend
    with figure(1, 2, title=title, panel=(4.6, 3.5 + below)) as (made, panels):
        for axes, (norm, name) in zip(panels, _NORMS.items(), strict=True):
            for n, rows in enumerate(series):
                errors = [row[f"{norm}_error"] or math.nan for row in rows]
                orders = [row[f"{norm}_order"] for row in rows if math.isfinite(row[f"{norm}_order"])]
                words = [literal(rows[0]["label"])]
                words += [f"observed order {orders[-1]:.2f}"] if orders and kind != "work" else []
                label = ": ".join(filter(None, words)) or rows[0]["method"]
                axes.plot([row[across] for row in rows], errors, label=label, **line_style(n, marker=True))
            difference = all(rows[0]["reference"] == "finer" for rows in series)
            axes.set(xscale="log", ylabel=f"{name} difference from the next level" if difference else f"{name} error")
            if any(row[f"{norm}_error"] > 0 for rows in series for row in rows):
                axes.set_yscale("log")
            axes.grid()
            if kind == "work":
                axes.set_xlabel("Seconds in the time steps")
            else:
                _mark_steps(axes, series)
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16))
        if kind == "work":  # the two panels have the same curves
            made.legend(handles=panels[0].lines, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)
        if gaps:
            made.supxlabel(gaps, fontsize="medium", wrap=True)
    return made


def _mark_steps(axes: Any, series: list[list[Row]]) -> None:
    """Name the step, and put each tick on a point: on all that leave room for their labels, the first series first."""
    names = {next((n for n in _STEP_NAMES if math.isclose(rows[0][n], rows[0]["step"])), "") for rows in series}
    axes.set_xlabel(_STEP_NAMES.get(min(names), "Step") if len(names) == 1 else "Step")
    steps = [row["step"] for rows in series for row in rows]
    room, ticks = math.log(max(steps) / min(steps)) / _MOST_TICKS, steps[:1]
    for step in steps:
        if all(abs(math.log(step / tick)) > room for tick in ticks):
            ticks.append(step)
    axes.set_xticks(sorted(ticks), [f"{tick:.3g}" for tick in sorted(ticks)])
    axes.set_xticks([], minor=True)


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
        if kind == "rate":
            made.supxlabel("Grey: the levels agree there, so there is no rate", fontsize="medium")
    return made
