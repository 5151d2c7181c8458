"""`export`: a result's nodes as CSV, or as XDMF for ParaView. Both are written a band of rows at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.inputs.quote import QUANTITY_NAMES
from hpc_heston.inputs.spec import named_number, to_list
from hpc_heston.inputs.years import Time
from hpc_heston.post.fields import bands, boundary, on_nodes, within
from hpc_heston.post.region import Range, frame
from hpc_heston.post.snapshots import at_snapshot, at_time, later_snapshots
from hpc_heston.post.source import Result, choice, holders, is_kind, opened
from hpc_heston.post.xdmf import Piece, data_path, write_xdmf
from hpc_heston.results.solution import Solution
from hpc_heston.results.whole_files import check_writable, whole_file
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import render_table
from hpc_heston.runtime.team import ALONE, Team

FORMATS = {".csv": "csv", ".xdmf": "xdmf", ".xmf": "xdmf"}
_BYTES_IN_CSV = 19  # of a number with all its digits


def export(
    result: Result,
    output: str | os.PathLike[str],
    *,
    quantity: str | Sequence[str] | None = None,
    time: Time | None = None,
    spot_range: Range | None = None,
    variance_range: Range | None = None,
    stride: int = 1,
    force: bool = False,
) -> None:
    """Write every `stride`-th node within the ranges to a .csv or .xdmf file. Collective for a distributed solution.

    `quantity` names one or several of "price" and the Greeks, by default those stored; for CSV it may be "boundary".
    CSV holds today or the snapshot at `time`. XDMF holds all times unless one is chosen; its numbers go in `output`.h5,
    or under a likeness of that name if it is not ASCII.
    """
    path = user_path(output, "output")
    if (style := FORMATS.get(path.suffix.lower())) is None:
        raise InputError("output", f"{path} does not say which format to write; end it with .csv or .xdmf")
    solution = opened(result)
    team, then = holders(solution), at_time(solution, time)
    names = _names(solution, quantity)
    columns, rows = _nodes(then, spot_range, variance_range, stride)
    if names == ["boundary"]:
        if style != "csv" or spot_range is not None:
            raise InputError("quantity", "the boundary is a curve along the variance; write a .csv, with no spot_range")
        lines = _boundary_lines(solution, rows, None if time is None else then.info.get("time", 0.0))
        _write(team, [path], 0, force, lines, partial(_write_csv, path, force))
    elif style == "csv":
        size = _BYTES_IN_CSV * columns.size * rows.size * (2 + len(names))
        lines = _field_lines(then, names, columns, rows)
        _write(team, [path], size, force, lines, partial(_write_csv, path, force))
    else:
        later = later_snapshots(solution) if time is None else []
        moments = [then, *(at_snapshot(solution, layer) for layer, _ in later)]
        for moment in moments[1:]:  # every time must have prices at the same nodes
            columns = np.intersect1d(columns, _nodes(moment, spot_range, variance_range, 1)[0])
        layout = [one.info.get("time", 0.0) for one in moments], solution.spot[columns], solution.variance[rows], names
        size = 8 * columns.size * rows.size * len(names) * len(moments)
        blocks = _blocks(moments, names, columns, rows)
        _write(
            team, [path, data_path(path)], size, force, blocks, lambda pieces: write_xdmf(path, *layout, pieces, force)
        )


def export_table(columns: list[str], rows: list[list[Any]], path: Path, force: bool) -> None:
    if FORMATS.get(path.suffix.lower()) != "csv":
        raise InputError("output", "a table is written as CSV; end the name with .csv")
    _write(ALONE, [path], 0, force, iter([render_table(columns, rows, "csv")]), partial(_write_csv, path, force))


def _names(solution: Solution, quantity: Any) -> list[str]:
    given = [] if quantity is None else to_list(quantity)
    names = list(dict.fromkeys(choice("quantity", name, (*QUANTITY_NAMES, "boundary")) for name in given))
    if "boundary" in names and len(names) > 1:
        raise InputError("quantity", "the boundary is a table of its own; export it alone")
    return names or [name for name in QUANTITY_NAMES if name == "price" or name in solution.names]


def _nodes(solution: Solution, spot_range: Any, variance_range: Any, stride: Any) -> tuple[np.ndarray, np.ndarray]:
    step = named_number("stride", stride)
    if not 1 <= step < 1e9 or step % 1:
        raise InputError("stride", f"must be a whole number from 1 to the size of the mesh, not {shorten(stride)}")
    region = frame([solution], spot_range, variance_range, whole=True)
    columns, rows = (within(getattr(solution, axis), ends)[:: int(step)] for axis, ends in region._asdict().items())
    for axis, nodes in (("spot", columns), ("variance", rows)):
        if not nodes.size:
            raise InputError(f"{axis}_range", "holds no node of the mesh; widen it, or read the points with `show`")
    return columns, rows


def _write(
    team: Team, paths: list[Path], size: int, force: bool, pieces: Iterator[Any], write: Callable[[Any], None]
) -> None:
    """Rank 0 writes the `pieces`, which all ranks make together."""

    def check() -> None:
        for path in paths:
            check_writable(path, force, size)
            if is_kind(path, "result"):
                raise InputError("output", f"{path} is a result, which an export never replaces; choose another name")

    team.on_root(check)
    with team.guard(), team.agree():
        try:
            if team.rank == 0:
                write(pieces)
        finally:
            for _ in pieces if team.size > 1 else ():  # after a failure the other ranks still read with this one
                pass


def _write_csv(path: Path, force: bool, lines: Iterator[str]) -> None:
    with whole_file(path, force) as file:
        file.writelines(text.encode() for text in lines)


def _text(table: np.ndarray) -> str:
    """Rows of numbers that read back exactly. NaN is an empty cell."""
    return "".join(",".join(map(repr, row)) + "\n" for row in (table + 0.0).tolist()).replace("nan", "")


def _field_lines(solution: Solution, names: list[str], columns: np.ndarray, rows: np.ndarray) -> Iterator[str]:
    yield ",".join(("spot", "v0", *names)) + "\n"
    for _, band, values in _blocks([solution], names, columns, rows):
        table = np.array([*np.meshgrid(solution.spot[columns], solution.variance[rows[band]]), *values])
        yield _text(table.reshape(len(table), -1).T)


def _boundary_lines(solution: Solution, rows: np.ndarray, only: float | None) -> Iterator[str]:
    yield "time,v0,boundary,boundary_far\n"
    for layer, time in [(None, 0.0), *later_snapshots(solution)]:
        if only in (None, time):
            yield _text(
                np.array([np.full(rows.size, time), solution.variance[rows], *boundary(solution, rows, layer)]).T
            )


def _blocks(moments: list[Solution], names: list[str], columns: np.ndarray, rows: np.ndarray) -> Iterator[Piece]:
    for place, moment in enumerate(moments):
        for band in bands(rows, columns.size):
            yield place, band, on_nodes(moment, names, columns, rows[band])
