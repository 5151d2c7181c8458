"""Option prices under the Heston model from its PDE, on one process or many.

The names below are the whole public interface; the modules behind them may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from hpc_heston._version import __version__ as __version__

if TYPE_CHECKING:
    from hpc_heston.analytic import closed_form as closed_form
    from hpc_heston.analytic.reference import reference as reference
    from hpc_heston.books.frames import price_book as price_book
    from hpc_heston.calibration.implied import implied_vol as implied_vol
    from hpc_heston.calibration.tables import calibrate as calibrate
    from hpc_heston.inputs.curve import Curve as Curve
    from hpc_heston.inputs.grid import Grid as Grid
    from hpc_heston.inputs.model import Heston as Heston
    from hpc_heston.inputs.option import Option as Option
    from hpc_heston.inputs.quote import Quote as Quote
    from hpc_heston.post.difference import diff as diff
    from hpc_heston.post.exports import export as export
    from hpc_heston.post.plots import plot as plot
    from hpc_heston.post.summary import show as show
    from hpc_heston.pricing.pricer import price as price
    from hpc_heston.pricing.sensitivities import sensitivities as sensitivities
    from hpc_heston.results.reader import load as load
    from hpc_heston.results.solution import Solution as Solution
    from hpc_heston.runtime.errors import HestonError as HestonError
    from hpc_heston.runtime.errors import HestonWarning as HestonWarning
    from hpc_heston.runtime.errors import InputError as InputError
    from hpc_heston.runtime.errors import SolveError as SolveError
    from hpc_heston.runtime.errors import Stopped as Stopped
    from hpc_heston.solver.solve import solve as solve
    from hpc_heston.studies.driver import study as study
    from hpc_heston.studies.study import Study as Study

# Imported on first use, so that `--help` does not wait for NumPy and Numba.
_HOMES = {
    "Curve": "inputs.curve",
    "Grid": "inputs.grid",
    "Heston": "inputs.model",
    "HestonError": "runtime.errors",
    "HestonWarning": "runtime.errors",
    "InputError": "runtime.errors",
    "Option": "inputs.option",
    "Quote": "inputs.quote",
    "Solution": "results.solution",
    "SolveError": "runtime.errors",
    "Study": "studies.study",
    "Stopped": "runtime.errors",
    "calibrate": "calibration.tables",
    "implied_vol": "calibration.implied",
    "closed_form": "analytic",
    "diff": "post.difference",
    "export": "post.exports",
    "load": "results.reader",
    "plot": "post.plots",
    "price": "pricing.pricer",
    "price_book": "books.frames",
    "reference": "analytic.reference",
    "sensitivities": "pricing.sensitivities",
    "show": "post.summary",
    "solve": "solver.solve",
    "study": "studies.driver",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpc_heston' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"hpc_heston.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
