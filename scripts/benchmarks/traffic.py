"""Messages and bytes of one ADI step, counted on up to 16 ranks, and a model of scaling built on them."""

from __future__ import annotations

import math
import tracemalloc
from typing import Any

import numpy as np
from grids import stepping
from measuring import MODEL, PUT, child, table, verdict

import hpc_heston as hh
from hpc_heston.runtime.partition import process_grid

LATENCY, BANDWIDTH = 1.5e-6, 2e9  # for each rank: InfiniBand's latency, and a core's share of a busy node's link
LARGEST = (16385, 8193)


def formula(ranks: tuple[int, int], block: tuple[int, int]) -> tuple[int, int]:
    """The messages and bytes on the critical path of a step; both arguments are (variance, spot).

    Each of the two stages exchanges two ghost lines each way, and runs a recurrence up and down each chain of ranks.
    Every round of the recursive doubling is counted, although those whose coupling has died are skipped.
    """
    messages = size = 0
    for count, line in zip(ranks, block[::-1], strict=True):
        if count > 1:
            halos, rounds = min(count - 1, 2), 2 * (1 + math.ceil(math.log2(count - 1)))
            messages += 2 * (halos + rounds)
            size += 2 * 16 * (halos * (line + 4) + rounds * line)
    return messages, size


def counted(sides: list[int], blocks: list[tuple[int, int]]) -> list[list[float]] | None:
    """In a child: on square process grids, the busiest rank's messages and bytes for a step, and its peak memory."""
    from mpi4py import MPI

    from hpc_heston.methods.adi.interface import Chain
    from hpc_heston.runtime.dmda import DmdaPartition
    from hpc_heston.runtime.petsc import petsc

    petsc().Log.begin()
    event, sent, shift, exchange = petsc().Log.Event("halo"), np.zeros(2), Chain.shift, DmdaPartition.exchange

    def counting_shift(chain: Chain, outgoing: np.ndarray, incoming: np.ndarray, offset: int) -> np.ndarray:
        sent[:] += (1, outgoing.nbytes) if chain.rank(offset) != MPI.PROC_NULL else 0
        return shift(chain, outgoing, incoming, offset)

    def counting_exchange(partition: DmdaPartition, field: np.ndarray) -> None:
        before = event.getPerfInfo()
        with event:
            exchange(partition, field)
        after = event.getPerfInfo()  # PETSc counts both what is sent and what is received
        sent[:] += [(after[key] - before[key]) / 2 for key in ("numMessages", "messageLength")]

    Chain.shift, DmdaPartition.exchange = counting_shift, counting_exchange  # type: ignore[method-assign, assignment]

    def measure(comm: Any, side: int, block: tuple[int, int], steps: int) -> np.ndarray:
        sent[:] = 0
        tracemalloc.start()
        grid = hh.Grid(side * block[1], side * block[0], steps, spot_ranks=side)
        hh.solve(MODEL, PUT.replace(maturity=steps / 16), grid, comm=comm, error=False, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([*sent, peak])

    rows = []
    for side in sides:
        comm = MPI.COMM_WORLD.Split(0 if MPI.COMM_WORLD.rank < side**2 else MPI.UNDEFINED)
        for block in blocks if comm != MPI.COMM_NULL else ():
            few, many = (measure(comm, side, block, steps) for steps in (3, 4))
            rows.append([side, *block, *np.max(comm.allgather([*(many - few)[:2], many[2]]), axis=0).tolist()])
    return rows if MPI.COMM_WORLD.rank == 0 else None


def traffic() -> None:
    counts = child("traffic", "counted", [2, 3, 4], [(64, 128), (128, 256)], ranks=16)
    rows = []
    for side, down, across, messages, size, peak in counts:
        most = formula((side, side), (down, across))
        rows.append(
            (
                side**2,
                f"{across} × {down}",
                f"{messages:.0f}",
                most[0],
                f"{size:.0f}",
                most[1],
                f"{size / (2 * (down + across)):.0f}",
                f"{peak / (down * across):.0f}",
            )
        )
    table(
        ("Ranks", "Block", "Messages", "Model's", "Bytes", "Model's", "Bytes / perimeter", "Arrays, bytes a point"),
        rows,
    )

    # On blocks so small that the work is nothing, what a split adds is the software's cost of the messages.
    tiny = child("grids", "split_times", (16, 16), 2000, "european", ranks=2)
    software = 256 * (max(tiny[2:]) - tiny[1]) / formula((2, 1), (8, 16))[0]
    # What one cut of each kind adds to the work on a block of the size that 1,024 cores would have. An inner block has
    # a second cut across the spot.
    _, apart, *split = child("grids", "split_times", (1025, 257), 256, "european", ranks=2)
    extra = sum(cuts * max(2 * (time - apart), 0) for cuts, time in enumerate(split, 1))
    sizes = [(2**n + 1, 2 ** (n - 1) + 1) for n in range(9, 13)]
    costs = [min(stepping(size, 32) for _ in range(2)) for size in sizes]

    def step_time(grid: tuple[int, int], cores: int) -> float:
        ranks = process_grid(grid[::-1], cores)
        block = math.ceil(grid[1] / ranks[0]), math.ceil(grid[0] / ranks[1])
        cost = np.interp(math.log(math.prod(block)), [math.log(math.prod(size)) for size in sizes], costs)
        messages, size = formula(ranks, block)
        return (
            math.prod(block) * (cost + (extra if cores > 1 else 0)) + messages * (LATENCY + software) + size / BANDWIDTH
        )

    print(
        f"Model: {1e6 * LATENCY:g} µs latency and {BANDWIDTH / 1e9:g} GB/s for each rank (assumed);",
        f"{1e6 * software:.1f} µs of software a message, and {1e9 * extra:.1f} ns a point for the cuts (measured).\n",
    )
    rows, strong = [], {}
    for cores in (4, 16, 64, 256, 1024):
        strong[cores] = step_time(LARGEST, 1) / (cores * step_time(LARGEST, cores))
        weak = step_time((1024, 512), 1) / step_time((1024 * math.isqrt(cores), 512 * math.isqrt(cores)), cores)
        rows.append((cores, f"{1e3 * step_time(LARGEST, cores):.2f}", f"{strong[cores]:.0%}", f"{weak:.0%}"))
    table(("Cores", "ms a step at 16385 × 8193", "Strong efficiency", "Weak, 1024 × 512 a core"), rows)
    verdict("Modelled efficiency on 1,024 cores", f"{strong[1024]:.0%}", "70%", strong[1024] >= 0.7)
