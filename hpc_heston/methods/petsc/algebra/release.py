"""How far the edge of an exercise region must retreat, judged from the forces that hold its nodes on the obstacle.

A region that is too wide pulls its outermost nodes down, and pushes up on all the others. Newton's method frees only
the former, so it needs an iteration for each node of the way. But diffusion conserves the total force, so a straight
edge belongs where the pushes along a row have used up the pull.
"""

from __future__ import annotations

import numpy as np

from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import Partition

# This many of Newton's iterations take short cuts. If it then fails, it starts again without any.
HASTY = 10


def still_held(partition: Partition, held: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Those nodes of the block `held` that no pull reaches. A push is a positive `force`. Collective."""
    return held & (partition.map_rows(np.where(held, force, np.inf), _net_force) > 0)


@kernel
def _net_force(force: np.ndarray) -> np.ndarray:
    """Each force with the pull that is left from either side. A free node has an infinite one, which stops a pull."""
    net = force.copy()
    for j in range(len(force)):
        forces, row, from_low, from_high = force[j], net[j], 0.0, 0.0
        for low in range(forces.size):
            high = forces.size - 1 - low
            from_low, from_high = min(from_low, 0.0) + forces[low], min(from_high, 0.0) + forces[high]
            row[low] = min(row[low], from_low)
            row[high] = min(row[high], from_high)
    return net
