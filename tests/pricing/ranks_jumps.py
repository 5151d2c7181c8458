"""Run on four ranks."""

from across_ranks import assert_same_on_all_grids

import hpc_heston as hh

bates = hh.Heston(2, 0.04, 0.25, -0.5, 0.03, jump_intensity=0.8, jump_mean=-0.2, jump_std=0.15)
svcj = bates.replace(variance_jump_mean=0.08, jump_correlation=-0.5)
put, grid = hh.Option("put", 100, 0.5), hh.Grid(37, 23, 4)
assert_same_on_all_grids(bates, put.replace(exercise="american"), grid, 1e-8, (4,), greeks=True)
assert_same_on_all_grids(svcj, put.replace(barrier_high=130, rebate=2), grid, 1e-8, (4,), greeks=True, order=6)
assert_same_on_all_grids(svcj, put, grid.replace(time_steps=2), 1e-6, (2,), method="implicit", damping=1)
