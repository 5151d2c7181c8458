"""For four ranks: ghosts are the neighbours' values, and those beyond the grid's edges are left alone."""

import itertools

import numpy as np
from mpi4py import MPI

from hpc_heston.runtime.dmda import DmdaPartition
from hpc_heston.runtime.team import Team


def check_halos():
    for ranks, ghosts in itertools.product([(4, 1), (2, 2), (1, 4)], [2, 3]):
        partition = DmdaPartition((21, 23), ghosts, Team(MPI.COMM_WORLD), ranks, vectors=False)
        rows, columns = partition.rows, partition.columns
        for outside in (-1.0, -2.0):
            whole = np.pad(np.arange(21.0 * 23).reshape(21, 23) - outside, ghosts, constant_values=outside)
            field = partition.field()
            field[:] = outside
            wanted = whole[rows.start : rows.stop + 2 * ghosts, columns.start : columns.stop + 2 * ghosts]
            partition.owned(field)[:] = partition.owned(wanted)
            partition.exchange(field)
            np.testing.assert_array_equal(field, wanted)
        partition.close()
