"""What was run, in words, and its prices."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.inputs.years import Time
from hpc_heston.post.fields import quoted
from hpc_heston.post.region import table_points
from hpc_heston.post.snapshots import at_time, snapshot_times
from hpc_heston.post.source import Result, choice, holders, opened
from hpc_heston.results.price_table import print_quotes
from hpc_heston.results.solution import Solution
from hpc_heston.results.wording import error_note, listed_keys, mesh_ranges, short_value
from hpc_heston.runtime.tables import FORMATS, print_table


def show(
    result: Result,
    *,
    spot: ArrayLike | None = None,
    v0: ArrayLike | None = None,
    time: Time | None = None,
    format: str = "table",
) -> None:
    """Print what was run, and the prices at every pair of `spot` and `v0`, which default to the job's.

    As "csv" or "json" only the prices are printed, with every digit.
    Collective if the solution is spread over ranks.
    """
    style, solution = choice("format", format, FORMATS), opened(result)
    then = at_time(solution, time)
    spots, variances = table_points([then], spot, v0)
    quote = quoted(then, spots, variances)
    if holders(solution).rank:
        return
    if style == "table":
        print_table(("result", headline(then)), [*facts(solution), ("", "")], style)
    each_spot, each_variance = np.meshgrid(spots, variances)
    print_quotes(each_spot, each_variance, quote, style)


def headline(solution: Solution) -> str:
    """The contract in a few words, as "American put, strike 10, maturity 0.25"."""
    option = solution.option
    words = [option.exercise.capitalize()]
    if option.barrier_low or option.barrier_high:
        sides = (
            "down-and-" if option.barrier_high is None else "up-and-" if option.barrier_low is None else "double knock-"
        )
        words.append(sides + (option.knock or "out"))
    words += ["digital"] * (option.payoff == "digital")
    words.append("option" if callable(option.payoff) else option.type or "option")
    parts = [" ".join(words), *([f"strike {option.strike:g}"] if option.strike else [])]
    parts += [f"barrier {wall:g}" for wall in (option.barrier_low, option.barrier_high) if wall]
    parts.append(f"maturity {solution.info['job']['option']['maturity']:g}")
    return ", ".join([*parts, f"at time {solution.info['time']:g}"] if "time" in solution.info else parts)


def resolution(solution: Solution) -> str:
    """The method and grid, as "adi, 513 × 257 × 256"."""
    job = solution.info["job"]
    return f"{job['method']['name']}, {solution.spot.size} × {solution.variance.size} × {job['grid']['time_steps']}"


def differing(solutions: Sequence[Solution], sections: Sequence[str]) -> list[str]:
    """The keys of these sections of the job, as section.key, in which the solutions are not all alike."""
    keys = {f"{name}.{key}": None for name in sections for one in solutions for key in one.info["job"][name]}
    return [key for key in keys if len({json.dumps(_recorded(one, key)) for one in solutions}) > 1]


def setting(solution: Solution, key: str) -> str:
    """A key of the job, as "rho = 0.1"; nothing if the job has no such key."""
    value = _recorded(solution, key)
    return "" if value is None else f"{key.partition('.')[2]} = {short_value(value)}"


def _recorded(solution: Solution, key: str) -> Any:
    section, _, name = key.partition(".")
    value = solution.info["job"][section].get(name)
    # A function of the spot is sampled on the mesh, so only its name can be compared.
    sampled = isinstance(value, dict) and "spots" in value and "function" in value
    return {"function": value["function"]} if sampled else value


def facts(solution: Solution) -> list[tuple[str, str]]:
    info, job = solution.info, solution.info["job"]
    steps = job["grid"]["time_steps"]
    resumed = "resumed_at_step" in info
    found = [(section, listed_keys(job[section])) for section in ("model", "option", "method")]
    found += [
        ("grid", listed_keys(job["grid"])),
        ("mesh", mesh_ranges(solution.spot, solution.variance)),
        ("arrays", ", ".join(name for name in solution.names if name not in ("spot", "variance", "time"))),
    ]
    if times := snapshot_times(solution):
        found.append(("snapshots", ", ".join(f"{time:g}" for time in times)))
    for name in solution.names:
        if name.startswith("steps/") and name != "steps/time" and (counts := solution.read(name)).size:
            tally = f"{counts.sum():g} in all, {counts.sum() / steps:.3g} a step, at most {counts.max():g}"
            found.append((name.removeprefix("steps/"), tally))
    found += [
        ("error", error_note(info, solution._errors is not None)),
        ("ranks", f"{info['ranks']}" + (f", resumed at step {info['resumed_at_step']}" if resumed else "")),
        ("seconds", ", ".join(f"{phase} {seconds:.3g}" for phase, seconds in info["timings"].items())),
        ("versions", ", ".join(f"{name} {version}" for name, version in info["versions"].items())),
    ]
    return found
