"""For the tests of checkpoints: stopping a solve at a chosen step, and a job that spends its time saving."""

import os
import signal
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest

import hpc_heston as hh
from hpc_heston.solver.timeloop import March

MODEL = hh.Heston(5, 0.16, 0.9, 0.1, 0.1)
AMERICAN = hh.Option("put", 10, 0.25, "american")

PUBLISHED = 0.5200  # at spot 10 and variance 0.0625, in Ikonen and Toivanen's benchmark


def busy_job(saves):
    """Each knot of the curve ends a run of steps, and so brings a checkpoint."""
    return f"""
[model]
kappa = 5
theta = 0.16
sigma = 0.9
rho = {{times = {np.arange(0, 0.25, 0.25 / saves).tolist()}, values = {[0.1] * saves}}}
rate = 0.1
[option]
type = "put"
strike = 10
maturity = 0.25
exercise = "american"
[grid]
spot_points = 257
variance_points = 129
time_steps = 500
[output]
spots = [10]
variances = [0.0625]
checkpoint_seconds = 1e-6
"""


@contextmanager
def at_each_step(action, companions=False):
    """Call `action(march)` after every step, just before the solve looks for a reason to save or stop."""
    run = March.run

    def stepwise(march, observer):
        march.steppers[0].chunk = 1
        run(march, lambda march: (action(march), observer(march)))

    spared = March if companions else type("Spared", (March,), {"run": run})
    with mock.patch.object(March, "run", stepwise), mock.patch("hpc_heston.solver.companions.March", spared):
        yield


def signal_at(step, number=signal.SIGUSR1):
    """A real signal, to the last rank alone."""

    def send(march):
        if march.step == step and march.partition.team.rank == march.partition.team.size - 1:
            os.kill(os.getpid(), number)

    return at_each_step(send)


def stop_at(step, *arguments, **keywords):
    with signal_at(step), pytest.raises(hh.Stopped, match=f"holds step {step},"):
        hh.solve(*arguments, progress=False, **keywords)


def wait_for(condition, what, pause=0.05, patience=240):
    end = time.monotonic() + patience
    while not (found := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(pause)
    return found
