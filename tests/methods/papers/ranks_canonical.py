"""Run by test_canonical_schemes.py on four ranks."""

import warnings

from across_ranks import assert_same_on_all_grids
from canonical_support import ETD, EXPLICIT, PAPER, box

import hpc_heston as hh

warnings.simplefilter("ignore", hh.HestonWarning)
model = hh.Heston(1.15, 0.1, 0.4, -0.6, 0.04, 0.01)
turning = model.replace(rho=hh.Curve([0, 0.008], [-0.6, 0.5]))
american, call = hh.Option("put", 1, 0.02, "american"), hh.Option("call", 1, 0.02)
dated = hh.Option("put", 1, 0.02, "bermudan", exercise_times=[0.008], cash_dividends=[(0.012, 0.02)])
# 23 x 23 points, so that every split is uneven, and an odd number of steps.
grid = box(22, 0.55, 0, 0.26, 13)

for one_model, option, options in [
    (model, american, {"method": EXPLICIT, "greeks": True, "snapshots": [0.01]}),
    (model.replace(rho=0.6), call, {"method": EXPLICIT, **PAPER}),
    (turning, dated, {"method": EXPLICIT}),
    (model.replace(rho=0.6), american, {"method": ETD, "penalty": 20, "penalty_form": "nielsen", **PAPER}),
    (model, american, {"method": ETD, "penalty": 20}),
]:
    one_grid = grid.replace(variance_points=23, spacing="uniform") if one_model is turning else grid
    assert_same_on_all_grids(one_model, option, one_grid, 1e-13, (2, 4), **options)
