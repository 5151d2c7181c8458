"""What a result records of its job, in words for `show` and for a notebook."""

from __future__ import annotations

from typing import Any

import numpy as np

_LONGEST_LIST = 8
_UNSAID = {"payoff": "vanilla", "cash": 1.0, "rebate": 0.0, "risk_premium": 0.0}


def listed_keys(table: dict[str, Any]) -> str:
    """The keys that say something, as "rho = 0.1, rate = 0.03"."""
    said = {key: value for key, value in table.items() if value not in ("", [], ()) and value != _UNSAID.get(key)}
    return ", ".join(f"{key} = {short_value(value)}" for key, value in said.items())


def short_value(value: Any) -> str:
    if isinstance(value, dict) and "spots" in value and "function" not in value:  # a leverage
        entries = [entry for row in value["values"] for entry in row]
        return f"{len(value['times'])} × {len(value['spots'])} table from {min(entries):.4g} to {max(entries):.4g}"
    if isinstance(value, dict):
        return f"function {value['function']}" if "function" in value else f"{{{listed_keys(value)}}}"
    if isinstance(value, list | tuple):
        items = [short_value(item) for item in value]
        if len(items) > _LONGEST_LIST:
            items[3:-1] = [f"({len(items) - 4} more)"]
        return f"[{', '.join(items)}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def mesh_ranges(spot: np.ndarray, variance: np.ndarray) -> str:
    return f"spots {spot[0]:.6g} to {spot[-1]:.6g}, variances {variance[0]:.6g} to {variance[-1]:.6g}"


def error_note(info: dict[str, Any], estimated: bool) -> str:
    """Where the errors come from, or why there are none."""
    if estimated:
        return "estimated from coarser solves"
    if "no_error" in info:
        return f"not estimated: {info['no_error']}"
    return "not estimated" + (", since output.error is false" if info["job"]["output"].get("error") is False else "")
