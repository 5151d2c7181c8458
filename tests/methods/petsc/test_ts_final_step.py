"""An adaptive integrator lands on each stop, and never one rounding error before it."""

import numpy as np

import hpc_heston as hh
from hpc_heston.methods.petsc.ts.stepper import TsStepper, _reachable


def test_a_stop_is_hit_from_any_earlier_time():
    random = np.random.default_rng(0)
    ends = np.concatenate([random.uniform(0, 3, 5000), 2.0 ** np.arange(-9, 3)])
    stops = np.array([_reachable(end) for end in ends])
    times = stops * random.uniform(0, 1, (20, ends.size))
    assert (times + (ends - times) != ends).any()
    assert (times + (stops - times) == stops).all()
    assert (np.abs(ends - stops) <= np.spacing(ends)).all()


def test_no_step_is_a_sliver(monkeypatch):
    sizes, linearise = [], TsStepper._linearise

    def noting(stepper, ts, *rest):
        sizes.append(ts.getTimeStep())
        linearise(stepper, ts, *rest)

    monkeypatch.setattr(TsStepper, "_linearise", noting)
    # The first step that reaches half of this maturity falls an ulp short of it.
    model, put = hh.Heston(1.15, 0.0348, 0.39, -0.64, 0.04, 0.01), hh.Option("put", 1, 0.32)
    hh.solve(model, put, hh.Grid(13, 11, 2), "ts", step_tolerance=1e-2)
    assert min(sizes) > 1e-8
