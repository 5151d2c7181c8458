"""Run on six ranks."""

from across_ranks import assert_same_on_all_grids

import hpc_heston as hh
from hpc_heston.methods.adi import cuts

model = hh.Heston(1.15, 0.0348, 0.39, -0.64, 0.04, 0.01)
grid = hh.Grid(67, 37, 12)  # prime, so that every split is uneven
american = hh.Option("put", 100, 0.5, "american")
extras = {"greeks": True, "exercise_boundary": True, "snapshots": [0.2, 0.5], "variances": [0.04]}
assert_same_on_all_grids(model, american, grid, 1e-10 * 100, (2, 3, 4, 6), **extras)

moving = model.replace(sigma=hh.Curve([0, 0.3], [0.3, 0.6], "linear"), rate=hh.Curve([0, 0.2], [0.01, 0.05]))
dates = {"exercise_times": [0.1, 0.3], "cash_dividends": [(0.2, 3)]}
linear = [
    (model, hh.Option("put", 100, 5), {"order": 6}),
    (model, american, {"scheme": "modified-craig-sneyd", "early_exercise": "penalty", "order": 2}),
    (moving, hh.Option("put", 100, 0.5, "bermudan", barrier_high=130, rebate=2, **dates), {"scheme": "craig-sneyd"}),
    (model, hh.Option("put", 100, 0.5, barrier_low=80, barrier_high=125, knock="in"), {"scheme": "douglas"}),
    (model, hh.Option("call", 100, 0.5, payoff="digital", cash=100, barrier_low=85, barrier_times=[0.2, 0.5]), {}),
]
for pipelined in (True, False):
    cuts.pipeline_pays = lambda *_, answer=pipelined: answer
    for one_model, option, options in linear:
        assert_same_on_all_grids(one_model, option, grid, 1e-10 * 100, (4,), **options)
    assert_same_on_all_grids(*linear[0][:2], grid, 1e-10 * 100, (5,))  # halves of unequal length, at two levels

# The exercise problem on lines that cross ranks: from the left, from the right, and from both sides.
for one_model, option, options in [
    (model.replace(rate=0.01, dividend_yield=0.08), american.replace(type="call"), {"scheme": "modified-craig-sneyd"}),
    (model.replace(rate=-0.02, dividend_yield=-0.06), american, {"order": 6}),
    (moving, american.replace(barrier_low=70, rebate=3, cash_dividends=[(0.2, 3)]), {"scheme": "douglas"}),
    (model, american, {"early_exercise": "splitting"}),
]:
    assert_same_on_all_grids(one_model, option, grid, 1e-10 * 100, (3, 4), **options)
