"""A solution as an xarray dataset, and as a notebook shows it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_heston.results.errors import ErrorTable
from hpc_heston.results.wording import error_note, listed_keys, mesh_ranges
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.tables import html_table


def dataset(arrays: Mapping[str, np.ndarray], errors: ErrorTable | None, info: dict[str, Any]) -> Any:
    """The arrays of a result file's root, and the errors of `value` and `snapshots` on the same nodes."""
    from hpc_heston.results.writer import LAYOUT, NESTED  # it loads h5py, which is slow

    try:
        import xarray  # optional
    except ImportError:
        raise InputError("to_xarray", "needs xarray; install it with `pip install xarray`") from None
    variables = {name: (LAYOUT[name][0], array, {"long_name": LAYOUT[name][1]}) for name, array in arrays.items()}
    if errors is not None:
        today, *later = errors.of_prices(arrays["spot"], arrays["variance"])
        variables["error"] = LAYOUT["value"][0], today, {"long_name": "estimated error of the price today"}
        if later:
            variables["snapshot_error"] = LAYOUT["snapshots"][0], np.array(later), {"long_name": "estimated error"}
    return xarray.Dataset(
        variables, attrs={key: json.dumps(one) if key in NESTED else one for key, one in info.items()}
    )


def page(info: dict[str, Any], spot: np.ndarray, variance: np.ndarray, names: list[str], estimated: bool) -> str:
    """What was solved, as HTML. It reads no field, so one rank can show it alone."""
    job = info["job"]
    rows = [(name, listed_keys(job[name])) for name in ("model", "option", "method")]
    rows += [
        ("grid", f"{spot.size} × {variance.size} points, {job['grid']['time_steps']} steps"),
        ("mesh", mesh_ranges(spot, variance)),
        ("arrays", ", ".join(names)),
        ("error", error_note(info, estimated)),
    ]
    return html_table(("Solution", ""), rows)
