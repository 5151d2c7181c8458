"""`plot`: from the kind of plot and its settings to a figure, and perhaps a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hpc_heston.inputs.quote import QUANTITY_NAMES
from hpc_heston.inputs.years import Time
from hpc_heston.post import pictures
from hpc_heston.post.difference import Pair
from hpc_heston.post.figures import check_figure_path, save_figure
from hpc_heston.post.region import Range, frame
from hpc_heston.post.scaling import scaling
from hpc_heston.post.snapshots import at_time
from hpc_heston.post.source import Result, choice, holders, opened
from hpc_heston.post.summary import differing, headline, resolution, setting
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.paths import user_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGES = ("spot_range", "variance_range")
# kind: the settings that it uses
KINDS = {
    "surface": ("quantity", "time", *_RANGES),
    "slices": ("quantity", "time", "spot", "v0", *_RANGES),
    "greeks": ("time", *_RANGES),
    "boundary": _RANGES,
    "error": ("quantity", "time", *_RANGES),
    "scaling": (),
}


def default_kind(results: Sequence[Result]) -> str:
    return {1: "surface", 2: "error"}.get(len(results), "scaling")


def plot(
    *results: Result,
    kind: str | None = None,
    output: str | os.PathLike[str] | None = None,
    quantity: str | None = None,
    time: Time | None = None,
    spot: ArrayLike | None = None,
    v0: ArrayLike | None = None,
    spot_range: Range | None = None,
    variance_range: Range | None = None,
    title: str | None = None,
    force: bool = False,
) -> Figure:
    """A Matplotlib figure of solutions or result files, also saved if `output` names a .png, .svg or .pdf file.

    surface   `quantity` (the price, or a Greek) as a surface and as contours; the default for one result
    slices    `quantity` against the spot at each `v0`, and against the variance at each `spot`
    greeks    contours of delta, gamma, vega and decay
    boundary  the early-exercise boundary, today and at the snapshots
    error     `quantity` less the closed form, or less a second result; the default for two
    scaling   stepping time and efficiency against the number of ranks; the default for more

    `time` picks a snapshot. The ranges default to the region of interest. Collective for a distributed solution.
    """
    if not results:
        raise InputError("results", "are missing; give a Solution or the name of a result file")
    settings = {"quantity": quantity, "time": time, "spot": spot, "v0": v0}
    settings |= {"spot_range": spot_range, "variance_range": variance_range}
    solutions = [opened(result) for result in results]
    kind = choice("kind", default_kind(results) if kind is None else kind, KINDS)
    for name, value in settings.items():
        if value is not None and name not in KINDS[kind]:
            users = ", ".join(other for other, used in KINDS.items() if name in used)
            raise InputError(name, f"does not apply to the kind '{kind}'; leave it out, or choose among {users}")
    if kind != "scaling" and len(results) > (most := 1 + (kind == "error")):
        raise InputError("results", f"'{kind}' draws at most {most}, not {len(results)}; plot them in turn")
    team, path = holders(*solutions), None if output is None else user_path(output, "output")
    if path is not None:
        team.on_root(lambda: check_figure_path(path, force))
    made = _draw(kind, solutions, settings, None if title is None else str(title))
    if path is not None:
        team.on_root(lambda: save_figure(made, path, force))
    return made


def _draw(kind: str, solutions: list[Solution], settings: dict[str, Any], title: str | None) -> Any:
    quantity = choice("quantity", settings["quantity"] or "price", QUANTITY_NAMES)
    ranges = [settings[name] for name in _RANGES]
    solution = at_time(solutions[0], settings["time"])
    heading = headline(solution) if title is None else title
    if kind == "scaling":
        return scaling(solutions, "" if title is None and len(set(map(headline, solutions))) > 1 else heading)
    if kind == "error":
        pair = Pair(solutions[0], solutions[1] if solutions[1:] else None, quantity, settings["time"])
        if title is None and solutions[1:] and (keys := differing(solutions, ("model", "option"))):
            first, second = (", ".join(setting(one, key) or "unset" for key in keys[:2]) for one in solutions)
            heading += f": ({first}) less ({second})"
        elif title is None:
            heading += f": ({resolution(solution)}) less "
            heading += f"({resolution(solutions[1])})" if solutions[1:] else "the closed form"
        return pictures.error(pair, frame(pair.solutions, *ranges), heading)
    region = frame([solution], *ranges)
    if kind == "slices":
        return pictures.slices(solution, region, quantity, settings["spot"], settings["v0"], heading)
    if kind == "boundary":
        return pictures.exercise(solution, region, settings["spot_range"] is not None, heading)
    if kind == "greeks":
        return pictures.greeks(solution, region, heading)
    return pictures.surface(solution, region, quantity, heading)
