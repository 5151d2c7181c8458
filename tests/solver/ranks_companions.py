"""On three ranks: companions that fit two of them or one give one process's errors, also after a stop."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from checkpoint_support import AMERICAN, MODEL, at_each_step

import hpc_heston as hh
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.checkpoint import resumable

resumable.WORTH_SAVING_SECONDS = 0.0


def stop_the_coarsest(march):
    if march.partition.team.size < 3 and march.step == 2:
        os.kill(os.getpid(), signal.SIGUSR1)


for points, method in ((45, "adi"), (33, "implicit")):
    given = MODEL, AMERICAN, hh.Grid(points, 33, 16), method
    settings = {"snapshots": [0.24], "progress": False}
    checkpoint = Path(sys.argv[1]) / method
    with (
        at_each_step(stop_the_coarsest, companions=True),
        pytest.raises(hh.Stopped, match="while estimating the error"),
    ):
        hh.solve(*given, checkpoint=checkpoint, **settings)
    shared, alone = hh.solve(*given, checkpoint=checkpoint, **settings), hh.solve(*given, comm=ALONE, **settings)
    np.testing.assert_allclose(shared._errors.bounds, alone._errors.bounds, rtol=1e-3, atol=1e-6)
