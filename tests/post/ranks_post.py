"""Run by test_post_commands.py, under mpiexec or with MPI and PETSc hidden: every command, and the example scripts."""

import runpy
import sys

if sys.argv[1] == "hidden":
    sys.modules.update(mpi4py=None, petsc4py=None)

from post_support import FIXTURE, command
from support import ROOT

import hpc_heston as hh

for name in ("show", "plot", "export", "example", "doctor"):
    command(name, *[FIXTURE] * (name in ("show", "plot", "export")))
command("diff", FIXTURE, FIXTURE)

examples = ROOT / "scripts" / "examples"
if sys.argv[1] == "hidden":
    sys.argv[1:] = [str(FIXTURE)]
    for script in sorted(examples.glob("*.py")):
        runpy.run_path(str(script))
    assert "matplotlib.pyplot" not in sys.modules
else:
    spread = runpy.run_path(str(examples / "solve_and_plot.py"))["solution"]
    assert hh.diff(spread, "put.h5", time=0.125).max < 1e-12
    hh.export(spread, "spread.csv", quantity=["price", "gamma"], stride=4)
    try:
        command("show", "absent.h5")
    except hh.InputError:
        pass
    else:
        raise AssertionError("a rank did not hear of the failure")
