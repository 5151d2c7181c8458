"""The study file, written and read with neither MPI nor PETSc."""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpc_heston.results.full_disk import new_hdf5
from hpc_heston.results.hdf5 import checked_text, open_file
from hpc_heston.results.reader import load
from hpc_heston.results.solution import Solution
from hpc_heston.results.whole_files import whole_file
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.paths import user_path

# A file is written as version 1 unless it names the integral equation as a reference, which release 0.1.0 cannot show.
FORMAT_VERSION = 2
Row = dict[str, Any]


def _columns(text: str, whole: str, real: str) -> dict[str, Any]:
    """Names with what stands in an empty cell."""
    return dict.fromkeys(text.split(), "") | dict.fromkeys(whole.split(), 0) | dict.fromkeys(real.split(), np.nan)


_FIRST_TABLES = {
    "levels": _columns(
        "label values method reference status note file",
        "series level case spot_points variance_points time_steps ranks",
        "spot_step variance_step time_step step l2_error l2_order max_error max_order "
        "rate_min rate_max rate_mean rate_median spot_low spot_high variance_low variance_high seconds",
    ),
    "prices": _columns("label values", "series level", "spot v0 price reference error order extrapolated"),
}
# These have a checksum of their own, since release 0.1.0 checks the first against the columns that it knows.
_LATER_TABLES = {
    "levels": _columns("option version remark", "", "reference_l2_error reference_max_error"),
    "prices": _columns("", "", "reference_error"),
    "answers": _columns(
        "label values source remark", "series", "spot v0 price error grid_price grid_error refined_error"
    ),
}
TABLES = {table: _FIRST_TABLES.get(table, {}) | columns for table, columns in _LATER_TABLES.items()}


class Map(NamedTuple):
    """`values[variance, spot]` at a level's nodes in the region of interest."""

    spot: np.ndarray
    variance: np.ndarray
    values: np.ndarray


class Findings(NamedTuple):
    levels: list[Row]
    prices: list[Row]
    answers: list[Row]
    maps: dict[tuple[int, str], Map]  # by place in `levels` and kind


def write_study(path: Path, findings: Findings, attributes: dict[str, str]) -> None:
    with whole_file(path, True) as raw, new_hdf5(raw) as file:
        version = 2 if any(row["reference"] == "integral-equation" for row in findings.levels) else 1
        file.attrs.update(format=checked_text("hpc_heston study"), format_version=version)
        file.attrs.update({name: checked_text(text) for name, text in attributes.items()})
        for table, columns in TABLES.items():
            for name, empty in columns.items():
                cells = [row.get(name, empty) for row in getattr(findings, table)]
                if name == "values":
                    cells = [json.dumps(cell) for cell in cells]
                if empty == "":  # HDF5 holds neither a null nor half a surrogate pair
                    cells = [cell.replace("\0", r"\x00").encode(errors="backslashreplace") for cell in cells]
                kind = h5py.string_dtype("utf-8", max([1, *map(len, cells)])) if empty == "" else type(empty)
                file.create_dataset(f"{table}/{name}", data=np.array(cells, dtype=kind), track_times=False)
        file.attrs.update(checksum=_checksum(file, _FIRST_TABLES), later_checksum=_checksum(file, _LATER_TABLES))
        for (place, kind), found in findings.maps.items():
            group = file.require_group(f"maps/{place}")
            values = _add(group, kind, found.values)
            for dimension, axis in zip(values.dims, ("variance", "spot"), strict=True):
                if axis not in group:
                    _add(group, axis, getattr(found, axis)).make_scale(axis)
                dimension.attach_scale(group[axis])


def _add(group: Any, name: str, values: np.ndarray) -> Any:
    """A dataset under a checksum, so that damage is not read as a figure."""
    return group.create_dataset(name, data=values, track_times=False, fletcher32=True, chunks=values.shape)


def _checksum(file: Any, tables: dict[str, Row]) -> int:
    """Of the tables. HDF5's own checksums leave out the index of a dataset's chunks."""
    return zlib.crc32(b"".join(file[table][name][()].tobytes() for table in tables for name in tables[table]))


class StudyFile:
    """The tables, which are read at once, and the maps and cases, which are read on demand."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        path = user_path(path)
        self.path = path.absolute()
        # Everything is read by name: HDF5 can crash on listing a damaged group.
        with open_file(path, "study", FORMAT_VERSION) as file:
            self.info = {name: json.loads(file.attrs[name]) for name in ("job", "versions", "digest")}
            first = self.info["versions"]["hpc_heston"] == "0.1.0"
            parts = {"checksum": _FIRST_TABLES} | ({} if first else {"later_checksum": _LATER_TABLES})
            if any(file.attrs[name] != _checksum(file, tables) for name, tables in parts.items()):
                raise ValueError("its tables do not match their checksum")
            held = _FIRST_TABLES if first else TABLES
            self.rows, self.prices, self.answers = (
                _read_table(file, table, held[table]) if table in held else [] for table in TABLES
            )

    def __repr__(self) -> str:
        done = sum(row["status"] == "ok" for row in self.rows)
        return f"<Study of {len({row['series'] for row in self.rows})} series, {done} of {len(self.rows)} levels done>"

    def solution(self, row: int) -> Solution:
        """The result of `rows[row]`, from the folder of cases beside the study file."""
        found = self.rows[self._place(row)]
        if found["status"] != "ok":
            raise InputError("row", f"{row} has no result ({found['note']}); run the study again")
        return load(self.path.parent / found["file"])

    def error(self, row: int) -> Map:
        """The price of `rows[row]` less its reference, as the arrays `spot`, `variance` and `values`."""
        return self._map(row, "error", "a reference")

    def rate(self, row: int) -> Map:
        """Milne's rate from `rows[row]` and the next two levels, as the arrays `spot`, `variance` and `values`."""
        return self._map(row, "rate", "two finer levels")

    def _place(self, row: int) -> int:
        if not isinstance(row, int | np.integer) or not -len(self.rows) <= row < len(self.rows):
            raise InputError("row", f"must be a place in `rows`, from 0 to {len(self.rows) - 1}, not {row!r}")
        return int(row) % len(self.rows)

    def _map(self, row: int, kind: str, needs: str) -> Map:
        if np.isnan(self.rows[self._place(row)]["l2_error" if kind == "error" else "rate_mean"]):
            raise InputError("row", f"{row} has no {kind} map; choose a finished level that has {needs}")
        with open_file(self.path, "study", FORMAT_VERSION) as file:
            if json.loads(file.attrs["digest"]) != self.info["digest"]:
                raise InputError("file", f"{self.path} has changed since it was opened; open it again")
            return Map(*(file[f"maps/{self._place(row)}/{name}"][()] for name in ("spot", "variance", kind)))


def _read_table(file: Any, table: str, held: Row) -> list[Row]:
    """The columns that the file has not `held` are empty."""
    columns = {
        name: (file[table][name].asstr() if empty == "" else file[table][name])[()].tolist()
        for name, empty in held.items()
    }
    columns["values"] = [json.loads(text) for text in columns["values"]]
    return [TABLES[table] | dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
