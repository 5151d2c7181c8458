"""Time and parallel efficiency against the number of ranks, from the timings in result files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.post.figures import figure, line_style, literal
from hpc_heston.post.summary import differing, resolution, setting
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError


class Series(NamedTuple):
    ranks: np.ndarray
    seconds: np.ndarray
    efficiency: np.ndarray  # points x steps per rank and second, over that of the run on the fewest ranks


def series(solutions: Sequence[Solution]) -> dict[str, Series]:
    """Strong scaling for each job and grid; if no grid was run on two rank counts, weak scaling for each job."""
    keys = [key for key in differing(solutions, ("model", "option", "method")) if key != "method.name"]
    for label in (resolution, lambda one: f"{one.info['job']['method']['name']}, growing grids"):
        groups = defaultdict(list)
        for solution in solutions:
            parts = [label(solution), *(setting(solution, key) for key in keys)]
            groups[", ".join(filter(None, parts))].append(solution)
        found = {name: _measure(group) for name, group in groups.items()}
        if any(one.ranks.size > 1 for one in found.values()):
            return found
    raise InputError("results", "scaling needs one job on different numbers of ranks; give a file for each")


def _measure(group: list[Solution]) -> Series:
    runs = []
    for one in group:
        work = one.spot.size * one.variance.size * one.info["job"]["grid"]["time_steps"]
        seconds = max(one.info["timings"]["stepping"], 1e-9)
        runs.append((one.info["ranks"], seconds / work, seconds))
    fastest = {run[0]: run for run in sorted(runs, reverse=True)}  # noise only ever adds time
    ranks, cost, seconds = np.array(sorted(fastest.values())).T
    return Series(ranks, seconds, cost[0] * ranks[0] / (cost * ranks))


def scaling(solutions: Sequence[Solution], title: str) -> Any:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    found = series(solutions)
    with figure(1, 2, title=title) as (made, (left, right)):
        for place, (name, (ranks, seconds, efficiency)) in enumerate(found.items()):
            left.plot(ranks, seconds * efficiency, color="0.6", linewidth=0.8, label=None if place else "Ideal")
            left.plot(ranks, seconds, label=literal(name), **line_style(place, marker=True))
            right.plot(ranks, 100 * efficiency, **line_style(place, marker=True))
        right.axhline(100, color="0.6", linewidth=0.8, zorder=1.8)
        left.set(yscale="log", ylabel="Stepping time (s)")
        decades = np.ptp(np.log10(left.get_ylim()))
        left.yaxis.set_major_locator(LogLocator(subs=(1,) if decades > 2.5 else (1, 2, 5) if decades > 1 else "all"))
        left.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        left.yaxis.set_minor_formatter(NullFormatter())
        right.set(ylabel="Parallel efficiency (%)", ylim=(0, max(110, right.get_ylim()[1])))
        counts = np.unique(np.concatenate([one.ranks for one in found.values()]))
        for axes in (left, right):
            axes.set_xscale("log", base=2)
            if counts.size <= 12:
                axes.set_xticks(counts)
            axes.xaxis.set_major_formatter(FormatStrFormatter("%d"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.set_xlabel("Ranks")
            axes.grid(True)
        left.legend()
    return made
