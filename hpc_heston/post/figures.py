"""Figures in one style, made and saved without pyplot, a display, or any lasting change to Matplotlib's settings.

with figure(1, 2, title=users_text) as (fig, (left, right)):
    left.plot(x, y, label=literal(users_label))
save_figure(fig, path, force)
"""

from __future__ import annotations

import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hpc_heston.results.whole_files import check_writable, whole_file
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.tables import printable

SPOT, VARIANCE = "Spot $S$", "Variance $v$"
# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes and markers do so in grey print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

# With no dates in them, the same figure makes the same file.
_METADATA: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "figure.titlesize": 12,
    "legend.fontsize": 9.5,
    "legend.frameon": False,
    "axes.linewidth": 0.7,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "figure.constrained_layout.wspace": 0.06,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "hpc_heston",
}


def literal(text: object) -> str:
    """Users' text as a label that shows it as typed. A legend drops labels that start with "_"; these it keeps."""
    shown = printable(str(text).encode(errors="backslashreplace").decode()).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def line_style(index: int, marker: bool = False) -> dict[str, Any]:
    """Keywords for `plot` that set curve number `index` apart from the others."""
    style = {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
    return style | {"marker": MARKERS[index % len(MARKERS)]} if marker else style


@contextmanager
def _styled() -> Iterator[None]:
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]):
        yield


@contextmanager
def figure(
    rows: int = 1,
    columns: int = 1,
    *,
    title: str = "",
    three_d: Collection[int] = (),
    panel: tuple[float, float] = (4.6, 3.5),
) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes, row by row; draw inside the block. The axes numbered in `three_d` take surfaces.

    `title` is shown as typed. `panel` is the room for each axes, in inches.
    """
    from matplotlib.figure import Figure

    with _styled():
        made = Figure(figsize=(panel[0] * columns, panel[1] * rows + 0.3 * bool(title)), layout="constrained")
        axes = [
            made.add_subplot(rows, columns, place + 1, projection="3d" if place in three_d else None)
            for place in range(rows * columns)
        ]
        if title:
            made.suptitle(printable(title.encode(errors="backslashreplace").decode()), parse_math=False)
        made._repr_png_ = partial(_render, made, "png")  # a notebook shows it although pyplot never saw it
        yield made, axes


def _render(made: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    # A tight box would cut through the labels of 3-D axes, unless it is told of them.
    labels = [axis.label for axes in made.axes if axes.name == "3d" for axis in (axes.xaxis, axes.yaxis, axes.zaxis)]
    box = {"bbox_inches": "tight", "bbox_extra_artists": made.get_default_bbox_extra_artists() + labels}
    with _styled():
        made.savefig(buffer, format=kind, metadata=_METADATA[kind], pad_inches=0.08, **box)
    return buffer.getvalue()


def check_figure_path(path: Path, force: bool, field: str = "output") -> None:
    """Refuse, before any work, a name that `save_figure` would refuse."""
    if path.suffix[1:].lower() not in _METADATA:
        raise InputError(field, f"{path} is not the name of a picture; end it with .png, .svg or .pdf")
    check_writable(path, force, field=field)


def save_figure(made: Any, path: Path, force: bool = False, field: str = "output") -> None:
    """Write PNG, SVG or PDF, by the suffix, whole or not at all. Call it on one rank."""
    check_figure_path(path, force, field)
    picture = _render(made, path.suffix[1:].lower())
    with whole_file(path, force, field) as file:
        file.write(picture)
