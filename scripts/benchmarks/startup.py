"""Whole commands, from the shell's point of view: the first run after installing, and later ones."""

from __future__ import annotations

import os
import subprocess
import tempfile
from functools import partial

from measuring import fastest, table

_PRICE = (
    "price --type put --strike 10 --maturity 0.25 --spot 10 --v0 0.0625 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1"
)
COMMANDS = {
    "`--help`": "--help",
    "One European price": f"{_PRICE} --rate 0.1",
    "One American price": f"{_PRICE} --rate 0.1 --exercise american",
}


def startup() -> None:
    rows = []
    for name, arguments in COMMANDS.items():
        command = partial(subprocess.run, ["hpc-heston", *arguments.split()], capture_output=True, check=True)
        with tempfile.TemporaryDirectory() as empty:
            first = fastest(partial(command, env=os.environ | {"NUMBA_CACHE_DIR": empty}), budget=0, least=1)[0]
        rows.append((name, f"{first:.1f}", f"{fastest(command, least=5)[0]:.2f}"))
    table(("Command", "First run, s", "Later, s"), rows)
