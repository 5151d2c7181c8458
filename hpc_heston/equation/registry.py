"""The equation of each model, by the model's `dynamics`."""

from __future__ import annotations

from hpc_heston.equation.heston import HestonEquation
from hpc_heston.equation.terms import Equation
from hpc_heston.inputs.model import Coefficients, Heston

EQUATIONS: dict[str, type[Equation]] = {"heston": HestonEquation}


def equation_of(model: Heston) -> Equation:
    return EQUATIONS[model._dynamics](model)


def typical(model: Heston, maturity: float) -> Coefficients:
    """Constant coefficients that stand for the model over the option's life."""
    return equation_of(model).typical(maturity)
