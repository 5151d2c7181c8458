"""Run on two ranks."""

from across_ranks import assert_same_on_all_grids

import hpc_heston as hh

table = {"times": [0, 0.3], "spots": [80, 100, 120], "values": [[1.3, 1, 0.9], [1.2, 1.1, 0.95]]}
model = hh.Heston(2, 0.04, 0.25, -0.5, 0.03, jump_intensity=0.8, jump_mean=-0.2, jump_std=0.15, leverage=table)
put, grid = hh.Option("put", 100, 0.5), hh.Grid(37, 23, 4)
assert_same_on_all_grids(model, put.replace(exercise="american"), grid, 1e-8, (2,), greeks=True)
power = model.replace(jump_intensity=0, leverage=lambda spot, time: (spot / 100) ** -0.5)
assert_same_on_all_grids(power, put, grid, 1e-6, (2,), method="implicit")
