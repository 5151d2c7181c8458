"""For tests under mpiexec: solve on every process grid that the launched ranks allow, and compare with one process."""

import numpy as np
from mpi4py import MPI

import hpc_heston as hh
from hpc_heston.runtime.team import ALONE


def teams(sizes):
    """Communicators of the first `size` ranks, for each size. The other ranks skip that turn."""
    for size in sizes:
        comm = MPI.COMM_WORLD.Split(0 if MPI.COMM_WORLD.rank < size else MPI.UNDEFINED)
        if comm != MPI.COMM_NULL:
            yield comm
            comm.Free()


def assert_same_on_all_grids(model, option, grid, tolerance, sizes, **arguments):
    """Every array of the result, on each way to split each of `sizes` ranks, is within `tolerance` of one rank's."""
    arguments = {"error": False} | arguments  # ranks_companions.py compares the errors
    alone = hh.solve(model, option, grid, comm=ALONE, **arguments) if MPI.COMM_WORLD.rank == 0 else None
    for comm in teams(sizes):
        for spot_ranks in (n for n in range(1, comm.size + 1) if comm.size % n == 0):
            split = hh.solve(model, option, grid.replace(spot_ranks=spot_ranks), comm=comm, **arguments)
            arrays = {name: split.read(name) for name in split.names if not name.startswith("steps/")}
            point = split.spot[split.spot.size // 2] * 1.001, split.variance[split.variance.size // 2] * 1.001
            price = split.at(*point).price
            if alone is not None:
                where = f"on {comm.size} ranks, {spot_ranks} along the spot, for {option!r} and {arguments}"
                assert abs(price - alone.at(*point).price) <= tolerance, where
                for name, array in arrays.items():
                    # Differences magnify rounding, so the Greeks are only there to show a wrong halo.
                    loose = 1 if name in ("value", "snapshots") else 1e5
                    expected = alone.read(name)
                    if name in ("delta", "gamma"):
                        array, expected = (one * split.spot ** (1 + (name == "gamma")) for one in (array, expected))
                    np.testing.assert_allclose(array, expected, 0, loose * tolerance, err_msg=f"{name} {where}")
