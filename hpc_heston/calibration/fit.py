"""The outcome of a calibration."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_heston.calibration.smiles import Points, draw_smiles
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.model import Heston
from hpc_heston.post.figures import save_figure
from hpc_heston.results.whole_files import check_writable, whole_file
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import html_table, render_table
from hpc_heston.runtime.team import team_of

_COLUMNS = ("parameter", "value", "standard_error", "")


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model. Volatilities are fractions: 0.01 is one volatility point. Rows count from 0.

    model            with the quotes' rates; zero rates that differ by maturity become a curve
    parameters       v0 and the model's dynamics, by name
    standard_errors  of the parameters that were not fixed
    undetermined     those that are smaller than two standard errors
    at_bounds        those that ended on a bound of the search
    converged        whether the search ended at a minimum
    left_out         by row, why a quote was not used
    rates_left_out   the names of rates that differ within a maturity, and so are 0 in `model`
    points           the quotes that were used, as arrays
    notes            what was assumed in reading them, and which columns were not read
    """

    model: Heston
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    undetermined: tuple[str, ...]
    at_bounds: tuple[str, ...]
    converged: bool
    left_out: dict[int, str]
    rates_left_out: tuple[str, ...]
    points: Points
    notes: tuple[str, ...] = ()

    @property
    def v0(self) -> float:
        return self.parameters["v0"]

    @property
    def residuals(self) -> np.ndarray:
        """The model's volatility less the quote's, for each row of the input; NaN for those left out."""
        residuals = np.full(self.points.row.size + len(self.left_out), np.nan)
        residuals[self.points.row] = self.points.model_vol - self.points.market_vol
        return residuals

    @property
    def rmse_vol(self) -> float:
        """The root mean square of the residuals, without weights."""
        return float(np.sqrt(np.nanmean(self.residuals**2)))

    def plot(self, path: str | os.PathLike | None = None, *, force: bool = False, comm: Any = None) -> Any:
        """The smiles against the quotes, as a Matplotlib figure. Saving it to `path` is collective."""
        figure = draw_smiles(self.points, self.parameters, self.headline())
        if path is not None:
            team_of(comm).on_root(lambda: save_figure(figure, user_path(path), force, "path"))
        return figure

    def save(self, path: str | os.PathLike, *, force: bool = False, comm: Any = None) -> None:
        """Write the model file that `price` and `run` read, or for a name in .json the whole fit. Collective."""
        team_of(comm).on_root(lambda: _write_model(self, user_path(path), force))

    def headline(self) -> str:
        name = "Bates" if "jump_intensity" in self.parameters else "Heston"
        rms = f"{100 * self.rmse_vol:.3g}"
        return f"{name} fitted to {self.points.row.size} quotes: root mean square error {rms} volatility points"

    def doubts(self) -> Iterator[str]:
        """What a user must know before relying on the model, apart from the quotes left out."""
        if not self.converged:
            yield "the fit did not converge, and these parameters are only its last; fix some, or drop bad quotes"
        if self.undetermined:
            yield f"the quotes do not determine {', '.join(self.undetermined)}; add maturities or strikes, or fix some"
        if self.at_bounds:
            yield f"the search ended on its bound for {', '.join(self.at_bounds)}; the model may not suit these quotes"
        for name in self.rates_left_out:
            yield f"no one curve gives the quotes' {name}, so the model holds none; give it when you price"

    def _rows(self) -> Iterator[tuple[str, str, str, str]]:
        for name, value in self.parameters.items():
            error = self.standard_errors.get(name)
            remarks = {
                "fixed": error is None,
                "undetermined": name in self.undetermined,
                "on its bound": name in self.at_bounds,
            }
            remark = ", ".join(word for word, holds in remarks.items() if holds)
            yield name, f"{value:.6g}", "" if error is None else f"{error:.2g}", remark

    def _caption(self) -> str:
        left_out = f"; {len(self.left_out)} left out" if self.left_out else ""
        return f"{self.headline()}{left_out}{'' if self.converged else '; NOT CONVERGED'}"

    def __repr__(self) -> str:
        return f"{self._caption()}\n{render_table(_COLUMNS, self._rows(), 'table').rstrip()}"

    def _repr_html_(self) -> str:
        remarks = [*(f"Warning: {doubt}" for doubt in self.doubts()), *(f"Note: {note}" for note in self.notes)]
        return html_table(_COLUMNS, self._rows(), self._caption(), remarks)


def as_object(fit: Fit) -> dict[str, Any]:
    """For JSON, which has null for what is not finite. Here rows count from 1."""
    return {
        "model": _model_keys(fit.model),
        "v0": fit.v0,
        "rmse_vol": fit.rmse_vol,
        "converged": bool(fit.converged),
        "standard_errors": {name: error if error < np.inf else None for name, error in fit.standard_errors.items()},
        "undetermined": fit.undetermined,
        "at_bounds": fit.at_bounds,
        "left_out": [{"row": row + 1, "reason": reason} for row, reason in fit.left_out.items()],
        "residuals": [None if np.isnan(residual) else residual for residual in fit.residuals.tolist()],
    }


def check_model_path(path: Path, force: bool, field: str) -> None:
    if path.suffix.lower() in (".csv", ".xlsx", ".h5", ".png", ".svg", ".pdf"):
        raise InputError(field, f"{path} would hold the model; name a .toml or .json file")
    check_writable(path, force, field=field)


def _model_keys(model: Heston) -> dict[str, Any]:
    """The keys of [model], as numbers and tables."""
    keys = {name: value for name, value in model if name in model.model_fields_set}
    return {name: dict(value) if isinstance(value, Curve) else value for name, value in keys.items()}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    return json.dumps(value)  # numbers, words and lists of numbers are written alike


def _write_model(fit: Fit, path: Path, force: bool) -> None:
    check_model_path(path, force, "path")
    if path.suffix.lower() == ".json":
        lines = [json.dumps(as_object(fit))]
    else:
        lines = [f"# {fit.headline()}.", *(f"# Warning: {doubt}." for doubt in fit.doubts()), "", "[model]"]
        lines += [f"{name} = {_toml(value)}" for name, value in _model_keys(fit.model).items()]
        lines += ["", "[output]", f"variances = {_toml([fit.v0])}"]
    with whole_file(path, force, "path") as file:
        file.write("\n".join([*lines, ""]).encode())
