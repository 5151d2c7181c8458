"""Run by test_registry.py on two ranks: neither memory nor PETSc's objects pile up over many solves."""

import gc
import itertools
import os
from pathlib import Path

from combinations import RULES

import hpc_heston as hh

model = hh.Heston(2, hh.Curve([0, 0.05], [0.04, 0.06]), 0.4, -0.5, 0.03)
american = hh.Option("put", 1, 0.1, "american")
choices = [{"method": "implicit", "early_exercise": rule, "damping": 1} for rule in RULES["implicit"]]
choices += [choice | {"petsc_options": "-pc_type mg"} for choice in choices[1::2]]
choices += [{"method": "adi"}, {"method": "ts", "adaptive": False, "scheme": "bdf"}]


def resident_after(solves):
    for options in itertools.islice(itertools.cycle(choices), solves):
        hh.solve(model, american, hh.Grid(19, 9, 2), **options)
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


settled = resident_after(2 * len(choices))
growth = resident_after(200) - settled
# One matrix left behind by each solve would come to 5 MB.
assert growth < 1e6, f"grew by {growth} bytes"
