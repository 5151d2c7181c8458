"""Whether the user's PETSc options can do with a shell matrix and the ADI preconditioner.

Any option of a matrix or a solver that is not known to be content with products gets assembled matrices and multigrid.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.petsc_options import parse_options

_OF_SOLVERS = re.compile(r"(ksp|pc|mg|mat|snes)_")
_CONTENT = re.compile(r"(ksp|snes)_(monitor(_true_residual)?|view|converged_reason|[ra]tol|max_it|gmres_restart)")
# These need no transpose, and do not count on the preconditioner alone to converge.
_TYPES = {"ksp_type": ("gmres", "fgmres", "lgmres", "bcgs"), "snes_type": ("vinewtonrsls",)}


def need_entries(options: Mapping[str, str | None]) -> bool:
    """`options` are by name, without the dash."""
    ours = {name.lower(): value for name, value in options.items() if _OF_SOLVERS.match(name.lower())}
    return not all(_CONTENT.fullmatch(name) or value in _TYPES.get(name, ()) for name, value in ours.items())


def may_need_entries(text: str) -> bool:
    """The same for a job's `petsc_options` and the environment's, before PETSc has started. In doubt it is true."""
    try:
        options = parse_options(os.environ.get("PETSC_OPTIONS", "")) | parse_options(text)
    except InputError:
        return True
    return "options_file" in options or need_entries(options)
