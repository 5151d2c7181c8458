"""The layout of a result file."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.inputs.model import JUMP_KEYS
from hpc_heston.inputs.quote import QUANTITY_NAMES
from hpc_heston.results.checksum import array_checksum, tile_checksums
from hpc_heston.results.field_writer import write_fields
from hpc_heston.results.hdf5 import checked_text
from hpc_heston.results.store import Store
from hpc_heston.results.whole_files import check_writable

FORMAT_VERSION = 2  # the newest
_FIELD = ("variance", "spot")
# name: its axes, and its description. A dataset that is its own axis is a dimension scale.
LAYOUT = {
    "spot": (("spot",), "spot"),
    "variance": (("variance",), "variance"),
    "time": (("time",), "time of the snapshot, in years from today"),
    "value": (_FIELD, "price today"),
    "delta": (_FIELD, "dV/dS"),
    "gamma": (_FIELD, "d2V/dS2"),
    "vega": (_FIELD, "dV/dv"),
    "decay": (_FIELD, "dV/dt, per year"),
    "snapshots": (("time", *_FIELD), "price"),
    "exercise_boundary": (("variance",), "spot at which exercise begins today"),
    "exercise_boundary_far": (("variance",), "spot at which exercise ends again today"),
    "snapshot_boundary": (("time", "variance"), "spot at which exercise begins"),
    "snapshot_boundary_far": (("time", "variance"), "spot at which exercise ends again"),
}
# Likewise for the group of the estimated errors, which has axes of its own.
_ERROR_AXES = ("errors/time", "errors/variance", "errors/spot")
ERRORS_LAYOUT = {axis: ((axis,), axis.removeprefix("errors/")) for axis in _ERROR_AXES} | {
    f"errors/{name}": (_ERROR_AXES, f"estimated error of the {name}") for name in QUANTITY_NAMES
}
# Attributes that hold JSON.
NESTED = ("job", "versions", "timings")


def format_version(model_keys: Iterable[str]) -> int:
    """The oldest version whose readers cannot misread a file with these keys in its model. Version 1 is Heston's."""
    return 2 if {*JUMP_KEYS, "leverage"}.intersection(model_keys) else 1


def write_result(path: Path, info: dict[str, Any], arrays: dict[str, np.ndarray], store: Store, force: bool) -> None:
    """Collective."""
    store.partition.team.on_root(lambda: check_writable(path, force, field="path"))
    checksums, version = tile_checksums(store), format_version(info["job"]["model"])

    def describe(file: Any) -> None:
        for key, value in {"format": "hpc_heston result", "format_version": version, **info}.items():
            value = json.dumps(value) if key in NESTED else value
            file.attrs[key] = checked_text(value) if isinstance(value, str) else value
        for name, array in arrays.items():
            file.create_dataset(name, data=array, track_times=False)
        for name, sums in (checksums | {name: array_checksum(array) for name, array in arrays.items()}).items():
            file.create_dataset(f"checksums/{name}", data=sums, track_times=False)
        _name_axes(file)

    write_fields(path, store, describe, force)


def _name_axes(file: Any) -> None:
    """Make the dimension scales, by which xarray knows which arrays share an axis."""
    for name, (axes, description) in (LAYOUT | ERRORS_LAYOUT).items():
        if name not in file:
            continue
        file[name].attrs["long_name"] = description
        if axes == (name,):
            file[name].make_scale(name.rpartition("/")[2])
        else:
            for dimension, axis in zip(file[name].dims, axes, strict=True):
                dimension.attach_scale(file[axis])
    if "steps/time" in file:  # an axis of its own, or it would be taken for that of the snapshots
        file["steps/time"].make_scale("time")
        for name in sorted(set(file["steps"]) - {"time"}):
            file["steps"][name].dims[0].attach_scale(file["steps/time"])
