"""Run by test_updownwind_scheme.py on four ranks."""

import warnings

from across_ranks import assert_same_on_all_grids
from updownwind_support import NAME, PUT, TABLE_ONE, box

import hpc_heston as hh

warnings.simplefilter("ignore", hh.HestonWarning)
turning = TABLE_ONE.replace(rho=hh.Curve([0, 0.2], [-0.9, 0.5]))
dated = hh.Option("call", 1, 0.5, "bermudan", exercise_times=[0.2], cash_dividends=[(0.3, 0.02)])

for model, option, options in [
    (TABLE_ONE, PUT, {"boundaries": "paper", "greeks": True}),
    (
        TABLE_ONE.replace(rho=0.7),
        PUT.replace(exercise="american"),
        {"spot_monitor": "paper", "variance_monitor": "paper"},
    ),
    (turning, dated, {}),
]:
    assert_same_on_all_grids(
        model, option, box(22, 20, 5), 1e-10, (2, 4), method=NAME, solver_tolerance=1e-13, **options
    )
