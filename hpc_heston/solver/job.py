"""A job: everything that one solve is asked to do, and its form as plain tables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_heston.equation.contract import payoff
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.dated import calendar_keys
from hpc_heston.inputs.grid import Grid
from hpc_heston.inputs.leverage import recorded
from hpc_heston.inputs.model import JUMP_KEYS, Heston, other_dynamics
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.output import Output
from hpc_heston.inputs.task import Task
from hpc_heston.methods import make_method
from hpc_heston.methods.base import Method
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import suggest

# `study` and `slurm` are read by the commands that use them.
SECTIONS = ("model", "option", "grid", "method", "output", "study", "slurm")
# PETSc options that only report.
REPORTING = re.compile(r"monitor|_view|converged_reason|converged_rate|^-(log_|info$|options_left$|malloc_)")


@dataclass(frozen=True)
class Job(Task):
    method: Method

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Job:
        for name, table in tables.items():
            if name not in SECTIONS and not isinstance(table, Mapping):
                raise InputError(name, "stands outside every table; move it below a heading such as [model]")
            if name not in SECTIONS:
                raise InputError(name, "unknown table; " + suggest(name, SECTIONS))
        for name in ("model", "option"):
            if name not in tables:
                raise InputError(name, f"the table [{name}] is missing; `hpc-heston example` prints a whole job")
        model, option = Heston._from_table("model", tables["model"]), Option._from_table("option", tables["option"])
        if isinstance(output := tables.get("output", {}), Mapping):
            output = {**calendar_keys(option), **output}
        return cls(
            model,
            option,
            Grid._from_table("grid", tables.get("grid", {})),
            method=make_method(tables.get("method", {})),
            output=Output._from_table("output", output),
        )

    def tables(self, spots: np.ndarray | None = None) -> dict[str, dict[str, Any]]:
        """The job as JSON can hold it, defaults included. `from_tables` undoes this unless the job has functions.

        A function is recorded by its name and by samples: of time for a parameter, and on `spots` for a payoff or
        a leverage.
        """
        found = {name: dict(getattr(self, name).__dict__) for name in ("model", "option", "grid", "output")}
        # Unused keys that the first release lacks are left out, so that it can still read the result.
        found["model"] = {key: value for key, value in found["model"].items() if value or key not in JUMP_KEYS}
        if self.output.error:
            del found["output"]["error"]
        if dynamics := other_dynamics(self.model):  # so that no reader takes it for Heston's
            found["model"]["dynamics"] = dynamics
        if self.model.leverage is not None:
            moments = np.union1d(np.linspace(0, self.option.maturity, 32, endpoint=False), self.output.snapshots)
            found["model"]["leverage"] = recorded(self.model.leverage, spots, moments)
        found["method"] = self.method.table()
        for section, table in found.items():
            for key, value in table.items():
                if isinstance(value, Curve):
                    table[key] = dict(value.__dict__)
                elif callable(value):
                    table[key] = {"function": getattr(value, "__qualname__", type(value).__name__)}
                    if section == "model":
                        times = np.linspace(0, self.option.maturity, 129).tolist()
                        table[key] |= {"times": times, "values": [float(value(time)) for time in times]}
                    elif section == "option" and spots is not None:
                        table[key] |= {"spots": spots.tolist(), "values": payoff(self.option, spots).tolist()}
        return {
            name: {key: value for key, value in table.items() if value is not None} for name, table in found.items()
        }
