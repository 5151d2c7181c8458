"""Opening a result file, with neither MPI nor PETSc, and reading only what is asked for."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.equation.registry import EQUATIONS
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.output import Output
from hpc_heston.inputs.quote import QUANTITY_NAMES
from hpc_heston.results.checksum import TILE, array_checksum, tile_sums, tiles_over
from hpc_heston.results.errors import ErrorTable
from hpc_heston.results.hdf5 import open_file
from hpc_heston.results.probe import WINDOW
from hpc_heston.results.solution import Solution
from hpc_heston.results.store import SLAB, slabs
from hpc_heston.results.writer import ERRORS_LAYOUT, FORMAT_VERSION, LAYOUT, NESTED
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.paths import user_path

_LONGEST_AXIS = 10**8
_REQUIRED: dict[str, Any] = {
    "job.model": dict,
    "job.option": dict,
    "job.output": dict,
    "job.grid.time_steps": int,
    "job.method.name": str,
    "versions": dict,
    "ranks": int,
    "timings.stepping": int | float,
}


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


class _File:
    """The fields of a result file. It is open only while it is read."""

    def __init__(self, path: Path, shape: tuple[int, int], layers: dict[str, int | None]) -> None:
        self.partition, self._path, self._layers, self._identity = Partition(shape, 2), path, layers, _identity(path)

    def layers(self) -> dict[str, int | None]:
        return self._layers

    def pieces(
        self, name: str, layer: int | None, rows: slice, columns: slice
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        with open_file(self._path, "result", FORMAT_VERSION) as file:
            if _identity(self._path) != self._identity:
                raise InputError("file", f"{self._path} has changed since it was loaded; load it again")
            # Only whole tiles can be checked, so a little more is read than was asked for.
            height, width = self.partition.shape
            top, bottom = int(rows.start), int(min(rows.stop, height))
            left, right = int(columns.start), int(min(columns.stop, width))
            across = tiles_over(left, right - left)
            band = max(SLAB // (TILE * TILE * (across.stop - across.start)), 1)  # in tiles
            for tile in range(top // TILE, tiles_over(top, bottom - top).stop, band):
                down = slice(tile, min(tile + band, tiles_over(top, bottom - top).stop))
                row, column = down.start * TILE, across.start * TILE
                piece = _tiles(file, name, layer, down, across)[max(top - row, 0) : bottom - row]
                piece = np.ascontiguousarray(piece[:, left - column : right - column])
                if not np.isfinite(piece).all():  # no solve ever writes such a field
                    raise ValueError(f"/{name} holds values that are not numbers")
                yield max(row, top), left, piece


def _tiles(file: Any, name: str, layer: int | None, down: slice, across: slice) -> np.ndarray:
    """Some tiles of a field, which match their checksums if the file has any."""
    stack = () if layer is None else (layer,)
    rows, columns = (slice(tiles.start * TILE, tiles.stop * TILE) for tiles in (down, across))
    piece = file[name][(*stack, rows, columns)].astype(float, copy=False)
    if "checksums" in file:
        found = tile_sums(piece, rows.start, columns.start, file[name].shape[-1])
        _compare(name, found, file[f"checksums/{name}"][(*stack, down, across)])
    return piece


def _compare(name: str, found: Any, recorded: Any) -> None:
    if not np.array_equal(found, recorded):
        raise ValueError(f"/{name} does not match its checksum")


def _revive(table: dict[str, Any]) -> dict[str, Any]:
    """A recorded table, with each function replaced by straight lines through its samples."""
    revived = dict(table)
    for key, value in table.items():
        if key == "leverage" and isinstance(value, dict):
            revived[key] = {part: entry for part, entry in value.items() if part != "function"}
        elif isinstance(value, dict) and "spots" in value:
            revived[key] = partial(np.interp, xp=value["spots"], fp=value["values"])
        elif isinstance(value, dict) and "function" in value:
            revived[key] = Curve(times=value["times"], values=value["values"], interpolation="linear")
    return revived


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a result file as a `Solution`. Fields stay on disk until they are read, and are checked for damage then."""
    path = user_path(path)
    # `open_file` reports a ValueError or a KeyError from within as damage.
    with open_file(path, "result", FORMAT_VERSION) as file:
        info = _info(file)
        present = {name: axes for name, (axes, _) in LAYOUT.items() if name in file or name == "value"}
        present |= {name: axes for name, (axes, _) in ERRORS_LAYOUT.items() if "errors" in file}
        for name, axes in present.items():
            if _dataset(file, name, len(axes)).shape != tuple(_dataset(file, axis, 1).size for axis in axes):
                raise ValueError(f"/{name} does not fit its axes")
        layers = {
            name: len(file[name]) if len(axes) > 2 else None
            for name, axes in present.items()
            if axes[-2:] == ("variance", "spot")
        }
        small = [name for name in present if name not in layers] + [f"steps/{name}" for name in file.get("steps", ())]
        arrays = {name: (file[name] if name in present else _dataset(file, name, 1))[()] for name in small}
        for name, array in arrays.items() if "checksums" in file else ():
            _compare(name, array_checksum(array), file[f"checksums/{name}"][()])
        _check_axes(arrays, info["job"]["grid"])
        errors = _take_errors(arrays) if "errors" in file else None
        parameters = _revive(info["job"]["model"])
        model_class = _model_class(parameters.pop("dynamics", Heston._dynamics), path)
        try:
            model, option = model_class(**parameters), Option(**_revive(info["job"]["option"]))
            output = info["job"]["output"]
            wanted = Output(spots=output.get("spots", ()), variances=output.get("variances", ()))
            output |= {"spots": list(wanted.spots), "variances": list(wanted.variances)}
        except InputError as error:
            raise InputError(
                "file", f"{path} is damaged, or from a newer hpc_heston that you should upgrade to ({error})"
            ) from None
        return Solution(model, option, info, arrays, _File(path.absolute(), file["value"].shape, layers), errors=errors)


def _model_class(dynamics: str, path: Path) -> type[Heston]:
    """The class that last named these dynamics."""
    if dynamics == Heston._dynamics:
        return Heston
    known = {model._dynamics: model for model in Heston.__subclasses__()}
    if dynamics not in known or dynamics not in EQUATIONS:
        raise InputError(
            "file",
            f"{path} is a result of the model {shorten(dynamics)}, which this installation does not know; "
            "load it from Python, after the code that defines that model",
        )
    return known[dynamics]


def _take_errors(arrays: dict[str, np.ndarray]) -> ErrorTable:
    """Move the group of the errors out of `arrays`."""
    times, variance, spot = (arrays.pop(f"errors/{axis}") for axis in ("time", "variance", "spot"))
    bounds = np.stack([arrays.pop(f"errors/{name}") for name in QUANTITY_NAMES], axis=1)
    ordered = all(nodes.size > 1 and (np.diff(nodes) > 0).all() for nodes in (variance, spot))
    if not (ordered and times.size == 1 + len(arrays.get("time", ())) and (bounds >= 0).all()):
        raise ValueError("/errors is not a table of errors")
    return ErrorTable(spot, variance, bounds)


def load_checked(path: Path) -> Solution:
    """Like `load`, but read every field once, so that damage anywhere is refused now."""
    solution = load(path)
    for _ in slabs(solution._store):
        pass
    return solution


def _dataset(file: Any, name: str, dimensions: int) -> Any:
    found, kinds = file[name], "fiu" if name.startswith("steps/") else "f"
    if getattr(found, "ndim", None) != dimensions or found.dtype.kind not in kinds:
        raise ValueError(f"/{name} is not an array of numbers")
    if dimensions == 1 and found.size > _LONGEST_AXIS:
        raise ValueError(f"/{name} is too long")
    return found


def _info(file: Any) -> dict[str, Any]:
    """The root's attributes, once everything that is read from them later is known to be there."""
    info: dict[str, Any] = {}
    for key in file.attrs:
        if key not in ("format", "format_version"):
            value = np.asarray(file.attrs[key]).tolist()
            value = value.decode() if isinstance(value, bytes) else value
            info[key] = json.loads(value) if key in NESTED else value
    for keys, kind in _REQUIRED.items():
        found: Any = info
        for key in keys.split("."):
            found = found.get(key) if isinstance(found, dict) else None
        if not isinstance(found, kind) or (kind is int and found < 1):
            raise ValueError(f"its record of {keys} is missing or wrong")
    if not all(isinstance(seconds, int | float) and 0 <= seconds < np.inf for seconds in info["timings"].values()):
        raise ValueError("its timings are not seconds")
    return info


def _check_axes(arrays: dict[str, np.ndarray], grid: dict[str, Any]) -> None:
    for name, fewest in (("spot", WINDOW), ("variance", WINDOW), ("time", 1)):
        if (nodes := arrays.get(name)) is None:
            continue
        sound = nodes.size >= fewest and np.isfinite(nodes).all() and (nodes[1:] > nodes[:-1]).all()
        if not sound or nodes[0] < 0 or (name == "spot" and nodes[0] == 0):
            raise ValueError(f"/{name} is not a run of increasing nodes")
        if grid.get(f"{name}_points", nodes.size) != nodes.size:
            raise ValueError(f"/{name} does not have the job's number of points")
