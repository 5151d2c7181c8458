"""A fit as the command prints it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_heston.calibration.fit import Fit, as_object
from hpc_heston.calibration.tables import Quotes
from hpc_heston.runtime.tables import render_table

_COLUMNS = ("row", "type", "strike", "maturity", "market_vol", "model_vol", "residual", "pde_error", "status")
_LARGEST = 5


def render(fit: Fit, read: Quotes, format: str) -> str:
    """A summary for people, a row for each quote as CSV, or one JSON object."""
    if format == "json":
        return json.dumps(as_object(fit)) + "\n"
    rows = list(_rows(fit, read))
    if format == "csv":
        return render_table(_COLUMNS, ([row.get(name) for name in _COLUMNS] for row in rows), "csv")
    shown = [name for name in _COLUMNS if name not in ("pde_error", "status")]
    worst = [rows[index] for index in np.argsort(-abs(fit.residuals))[: min(_LARGEST, fit.points.row.size)]]
    body = ([round(row[name], 6) if isinstance(row[name], float) else row[name] for name in shown] for row in worst)
    return f"{fit}\n\nThe largest residuals (--format csv gives all):\n{render_table(shown, body, 'table')}"


def _rows(fit: Fit, read: Quotes) -> Iterator[dict[str, Any]]:
    place = {row: index for index, row in enumerate(fit.points.row.tolist())}
    for row, residual in enumerate(fit.residuals.tolist()):
        cells: dict[str, Any] = {"row": row + 1, "status": "ok" if row in place else f"left out: {fit.left_out[row]}"}
        if row in read.quotes:
            cells |= {name: getattr(read.quotes[row].option, name) for name in ("type", "strike", "maturity")}
        if row in place:
            cells |= {name: getattr(fit.points, name)[place[row]] for name in ("market_vol", "model_vol", "pde_error")}
        yield cells | {"residual": residual}
