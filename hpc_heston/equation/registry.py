"""The equation of each model, by the model's `_dynamics`."""

from __future__ import annotations

from hpc_heston.equation.heston import HestonEquation
from hpc_heston.equation.terms import Equation
from hpc_heston.inputs.model import Coefficients, Heston
from hpc_heston.runtime.errors import InputError

EQUATIONS: dict[str, type[Equation]] = {"heston": HestonEquation}


def equation_of(model: Heston) -> Equation:
    if model._dynamics not in EQUATIONS:
        raise InputError("model", f"'{model._dynamics}' has no equation; add one to EQUATIONS in equation/registry.py")
    return EQUATIONS[model._dynamics](model)


def typical(model: Heston, maturity: float) -> Coefficients:
    """Constant coefficients that stand for the model over the option's life."""
    return equation_of(model).typical(maturity)
