"""A fitted model from a file: the JSON that `calibrate` prints, or TOML with a [model] table, such as a job."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from hpc_heston.inputs.jobfile import LIMIT, parse_tables, with_leverage
from hpc_heston.inputs.model import VARIANCE, Heston
from hpc_heston.inputs.spec import to_list
from hpc_heston.inputs.text import read_text
from hpc_heston.runtime.errors import InputError, naming
from hpc_heston.runtime.paths import user_path

_FIELD = "--model-file"


class FittedModel(NamedTuple):
    """`table` has the keys of [model] as the file gives them. `v0` is None unless the file has exactly one."""

    model: Heston
    table: dict[str, Any]
    v0: float | None


def read_model(file: str | os.PathLike[str]) -> FittedModel:
    """v0 is the key `v0` beside `model`, or else the only entry of `variances` in [output]."""
    path = user_path(file, _FIELD)
    text = read_text(path, _FIELD, LIMIT)
    tables = _json(text, path) if text.lstrip().startswith("{") else parse_tables(text, path, _FIELD)
    if not isinstance(tables.get("model"), dict):
        raise InputError(_FIELD, f"{path} has no [model]; give what `calibrate --format json` prints, or a job file")
    output = tables.get("output")
    variances = to_list(tables.get("v0", output.get("variances", []) if isinstance(output, dict) else []))
    try:
        model = Heston._from_table("model", with_leverage(tables, path.parent)["model"])
        with naming("v0"):
            return FittedModel(model, tables["model"], VARIANCE.check(variances[0]) if len(variances) == 1 else None)
    except InputError as error:
        raise InputError(_FIELD, f"{path}: {error}") from None


def _json(text: str, path: Path) -> dict[str, Any]:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_FIELD, f"{path} cannot be read as JSON ({error}); write it again with `calibrate`") from None
