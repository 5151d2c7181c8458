"""What the tests share: the reference books, and ways to run the product as users do."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import hpc_heston as hh
from hpc_heston.runtime.kernel import NOTICE

ROOT = Path(__file__).resolve().parent.parent
TESTS = ROOT / "tests"
DATA = TESTS / "data"
RELEASED = DATA / "released"  # files that release 0.1.0 wrote
MODEL_KEYS = ("kappa", "theta", "sigma", "rho", "rate", "dividend_yield")

# Open MPI refuses to run as root or on more ranks than cores, and its waiting ranks spin unless told to yield.
# The last two keep Open MPI and MPICH off the network.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "UCX_TLS": "self,sm",
}
SEARCH_PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# Copied now: a test that starts MPI in this process adds variables that would confuse a launcher started later.
ENVIRONMENT = {**os.environ, **MPI_SETTINGS, "PATH": SEARCH_PATH, "PYTHONPATH": str(TESTS)}


def book(name):
    """The rows of a reference book, as dictionaries of text."""
    with open(DATA / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def case(row):
    """A book row as (model, option, spot, v0)."""
    model = hh.Heston(**{key: row[key] for key in hh.Heston.model_fields if row.get(key)})
    option = hh.Option(**{key: row[key] for key in hh.Option.model_fields if row.get(key)})
    return model, option, float(row["spot"]), float(row["v0"])


def orders(errors, ratio=2):
    """The observed orders of a sequence of errors whose steps shrink by `ratio`."""
    errors = np.abs(errors)
    return np.log(errors[:-1] / errors[1:]) / np.log(ratio)


def launcher(ranks):
    return [] if ranks is None else [shutil.which("mpiexec", path=SEARCH_PATH), "-n", str(ranks)]


def python(*arguments, ranks=None, cwd=None, env=None, timeout=300, check=True, notice=False):
    """Run Python, under mpiexec if `ranks` is given. A hang fails at the timeout."""
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command,
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        timeout=timeout,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if not notice:  # whether a run has to compile depends on the tests before it
        done.stderr = done.stderr.replace(NOTICE + "\n", "")
    assert not check or done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def cli(*arguments, **settings):
    """Run the hpc-heston command."""
    return python("-m", "hpc_heston", *arguments, **settings)
