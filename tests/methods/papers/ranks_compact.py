"""Run by test_compact_scheme.py on four ranks."""

import warnings

from across_ranks import assert_same_on_all_grids
from compact_support import NAME, PUT, SKEWED, box

import hpc_heston as hh

warnings.simplefilter("ignore", hh.HestonWarning)
changing = SKEWED.replace(sigma=hh.Curve([0, 0.2], [0.1, 0.8]), rho=0.95)
dated = hh.Option("call", 1, 0.5, "bermudan", exercise_times=[0.2], cash_dividends=[(0.3, 0.02)])

for model, option, options in [
    (SKEWED, PUT, {"boundaries": "paper", "smoothing": False, "greeks": True}),
    (SKEWED, PUT.replace(exercise="american"), {}),
    (changing, dated, {}),
]:
    grid = box(22, 20, 5, top=10 / 11)
    assert_same_on_all_grids(model, option, grid, 1e-10, (2, 4), method=NAME, solver_tolerance=1e-13, **options)
