"""Measure the figures in docs/methods.md. Times are CPU seconds of one process, with compiled kernels already loaded.

python scripts/method_figures.py [--full] [exercise] [precision] [rules]

With no names it does all three, in about a minute. --full takes a larger grid for `exercise`.
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import hpc_heston as hh
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.post.figures import figure, line_style, save_figure
from hpc_heston.runtime.tables import print_table

ROOT = Path(__file__).resolve().parent.parent
MODEL = hh.Heston(5, 0.16, 0.9, 0.1, 0.1)
EUROPEAN, AMERICAN = (hh.Option("put", 10, 0.25, exercise) for exercise in ("european", "american"))
SPOTS, VARIANCES = (axis.ravel() for axis in np.meshgrid([8.0, 9, 10, 11, 12], [0.0625, 0.25]))


@cache
def truth(exercise: str) -> np.ndarray:
    return hh.reference(MODEL, EUROPEAN.replace(exercise=exercise), SPOTS, VARIANCES).price


def timed(model: Any, option: Any, grid: tuple[int, ...], method: str, **options: Any) -> tuple[Any, float]:
    where = {"spots": np.unique(SPOTS), "variances": np.unique(VARIANCES)}
    start = time.process_time()
    solution = hh.solve(model, option, hh.Grid(*grid), method, error=False, progress=False, **where, **options)
    return solution, time.process_time() - start


def error(solution: Any) -> float:
    """The largest at Ikonen and Toivanen's ten points, as a fraction of the strike."""
    return float(np.abs(solution.at(SPOTS, VARIANCES).price - truth(solution.option.exercise)).max() / EUROPEAN.strike)


def per_step(solution: Any, name: str) -> str:
    return f"{solution.read(f'steps/{name}').mean():.1f}" if f"steps/{name}" in solution.names else ""


def label(grid: tuple[int, ...]) -> str:
    return " x ".join(map(str, grid))


def exercise(full: bool) -> None:
    grid = (257, 129, 256) if full else (129, 65, 128)
    offered = {"adi": ("brennan-schwartz", "splitting", "penalty"), "implicit": ("splitting", "penalty", "vi", "psor")}
    rows = []
    for method, rule in ((name, rule) for name in offered for rule in offered[name]):
        solution, seconds = timed(MODEL, AMERICAN, grid, method, early_exercise=rule)
        outer = "".join(per_step(solution, f"{name}_iterations") for name in ("penalty", "snes", "psor"))
        inner = per_step(solution, "ksp_iterations")
        rows.append((method, rule, f"{error(solution):.1e}", outer, inner, f"{seconds:.2f}"))
    print(label(grid))
    print_table(("method", "early_exercise", "error", "iterations", "KSP iterations", "seconds"), rows, "table")


def precision(full: bool) -> None:
    """The same plot either way. Steps, or their tolerance, tighten with the mesh so that neither error dominates."""
    series: dict[Any, dict[str, tuple[str, dict[str, Any]]]] = {
        EUROPEAN: {
            "adi": ("adi", {}),
            "adi, order 2": ("adi", {"order": 2}),
            "implicit": ("implicit", {}),
            "ts": ("ts", {}),
            "implicit, bdf2": ("implicit", {"scheme": "bdf2"}),
        },
        AMERICAN: {
            "adi": ("adi", {}),
            "adi, order 2": ("adi", {"order": 2}),
            "implicit": ("implicit", {}),
            "ts": ("ts", {}),
            "implicit, penalty": ("implicit", {"early_exercise": "penalty"}),
        },
    }
    with figure(1, 2, panel=(4.6, 4.0)) as (fig, axes):
        for ax, (option, methods) in zip(axes, series.items(), strict=True):
            for number, (name, (method, options)) in enumerate(methods.items()):
                points = []
                for cells in (24, 32, 48, 64, 96, 128):
                    quartic = option is EUROPEAN and "order" not in options
                    grid = cells + 1, cells // 2 + 1, cells * cells // 48 if quartic else cells
                    if method == "ts":
                        grid, options = (*grid[:2], 4), {"step_tolerance": (1.0 if quartic else 10.0) / cells**3.5}
                    runs = [timed(MODEL, option, grid, method, **options) for _ in range(5 if method == "adi" else 1)]
                    points.append((min(seconds for _, seconds in runs), error(runs[0][0])))
                ax.loglog(*zip(*points, strict=True), label=name, **line_style(number, marker=True))
            ax.set(title=f"{option.exercise.title()} put", xlabel="CPU seconds", ylabel="largest error / strike")
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)
    path = ROOT / "docs" / "images" / "methods-work-precision.png"
    path.parent.mkdir(exist_ok=True)
    save_figure(fig, path, True)
    print(f"wrote {path.relative_to(ROOT)}")


def rules(full: bool) -> None:
    """The study jobs/exercise_rules.toml, the same either way. Its times are wall times, so keep the machine quiet."""
    tables = read_tables(ROOT / "jobs" / "exercise_rules.toml")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", hh.HestonWarning)  # the papers' schemes say how they adjust their meshes
        study = hh.study(tables, Path(folder, "rules.h5"), progress=False)
    unit = study.rows[2]
    grid = "{spot_points} × {variance_points} points and {time_steps} steps".format(**unit)
    for row, seconds in [(row, row["seconds"] / unit["seconds"]) for row in study.rows]:
        row["seconds"] = seconds
    made = study.plot("work")
    for axes in made.axes:
        axes.xaxis.label.set_text(f"Time over that of adi on {grid}")
    columns = ("label", "spot_points", "variance_points", "time_steps", "l2_error", "max_error", "seconds")
    print_table((*columns[:-1], "relative time"), [[row[name] for name in columns] for row in study.rows], "table")
    path = ROOT / "docs" / "images" / "exercise-rules.png"
    save_figure(made, path, True)
    print(f"wrote {path.relative_to(ROOT)}")


def main() -> None:
    parts = {part.__name__: part for part in (exercise, precision, rules)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--full", action="store_true")
    asked = parser.parse_args()
    if set(asked.names) - set(parts):
        parser.error(f"the names are {', '.join(parts)}")
    for option in (EUROPEAN, AMERICAN):
        for method, options in (("adi", {}), ("implicit", {"early_exercise": "psor"})):
            timed(MODEL, option, (17, 9, 4), method, **options)[0].at(10, 0.1)
    for name in asked.names or parts:
        parts[name](asked.full)
        print(flush=True)


if __name__ == "__main__":
    main()
