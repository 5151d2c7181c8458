"""A real, private Slurm, and a small job for it."""

import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from checkpoint_support import wait_for
from process_support import family, is_dead
from support import ENVIRONMENT, ROOT, cli

import hpc_heston as hh

LOCAL_SLURM = ROOT / "scripts" / "local-slurm"
MODEL, PUT = hh.Heston(2, 0.09, 0.5, -0.6, 0.03), hh.Option("put", 100, 0.5)
JOB = """
model = {kappa = 2, theta = 0.09, sigma = 0.5, rho = -0.6, rate = 0.03}
option = {type = "put", strike = 100, maturity = 0.5}
grid = {spot_points = 65, variance_points = 33, time_steps = 64}
output = {spots = [100], variances = [0.09]}
"""
BOOK_FLAGS = ["--kappa", "2", "--theta=0.09", "--sigma=0.5", "--rho", "-0.6", "--rate=0.03", "--v0=0.09"]
BOOK_FLAGS += ["--type=put", "--spot=100", "--strike=100"]
_LIBRARY = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"


class Slurm:
    def __init__(self, conf, path):
        self.folder = Path(conf).parent
        self.env = {"SLURM_CONF": conf, "PATH": path}
        if (self.folder / "hub.keeper").exists():
            # The nodes' only network is their bridge. UCX would take them for one machine.
            self.env |= {"OMPI_MCA_btl": "self,vader,tcp", "UCX_TLS": "self,tcp"}

    def attempt(self, *command, cwd=None, env=None, typed=""):
        env = {**ENVIRONMENT, **self.env, **(env or {})}
        words = list(map(str, command))
        return subprocess.run(words, cwd=cwd, env=env, input=typed, capture_output=True, text=True, timeout=120)

    def __call__(self, *command, **settings):
        done = self.attempt(*command, **settings)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *arguments, cwd, env=None):
        """The job numbers."""
        printed = cli("submit", *arguments, cwd=cwd, env=self.env | (env or {})).stdout
        return re.findall(r"^ *(\d+) ", printed, re.MULTILINE)

    def finish(self):
        wait_for(lambda: not self("squeue", "-h"), "the queue to empty", 0.2)

    def outcome(self, job):
        return re.search(r"JobState=(\w+).*Restarts=(\d+)", self("scontrol", "-o", "show", "job", job)).groups()

    def has_open_mpi(self):
        return "Open MPI" in self(sys.executable, "-c", _LIBRARY)

    def processes_on(self, node):
        return family(int((self.folder / f"{node}.keeper").read_text()))


@contextmanager
def private_slurm(nodes=1):
    # `cat` ends when this process does, however it ends, and Slurm is then stopped.
    command = [LOCAL_SLURM, "run", "--nodes", str(nodes), "sh", "-c", 'echo "$SLURM_CONF"; echo "$PATH"; cat']
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=ENVIRONMENT, text=True) as keeper:
        conf, path = (keeper.stdout.readline().strip() for _ in range(2))
        assert conf, "Slurm did not start"
        slurm = Slurm(conf, path)
        daemons = [int(one.read_text()) for kind in ("*.pid", "*.keeper") for one in slurm.folder.glob(kind)]
        yield slurm
    assert len(daemons) >= 3 and all(map(is_dead, daemons)) and not slurm.folder.exists()


def logs(folder):
    return "\n".join(path.read_text() for path in sorted(folder.rglob("*.out")))


def assert_right(path, ranks):
    solution = hh.load(path)
    assert solution.info["ranks"] == ranks
    assert solution.at(100, 0.09).price == pytest.approx(hh.closed_form(MODEL, PUT, 100, 0.09), abs=5e-4)
