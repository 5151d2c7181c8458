"""Run by test_touches_and_windows.py on two ranks."""

from across_ranks import assert_same_on_all_grids

import hpc_heston as hh

model, grid = hh.Heston(2.5, 0.04, 0.4, -0.7, 0.05, 0.01), hh.Grid(33, 17, 6)
put = hh.Option("put", 1, 1, barrier_low=0.8, barrier_high=1.2, barrier_window=[0.3, 0.7], rebate=0.1)
put = put.replace(cash_dividends=[(0, 0.02)])
for option in (put, put.replace(exercise="american", knock="in")):
    assert_same_on_all_grids(model, option, grid, 1e-10, [2], snapshots=[0.5], greeks=True)
    assert_same_on_all_grids(model, option, grid, 1e-7, [2], method="implicit")
