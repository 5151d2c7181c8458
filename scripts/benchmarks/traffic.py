"""Messages and bytes of one ADI step, counted on up to 16 ranks, and a model of scaling built on them.

Both join x-lines by the reduced system, as long chains of ranks do. A short chain uses a pipeline if that is cheaper.
"""

from __future__ import annotations

import ctypes
import math
import time
import tracemalloc
from typing import Any

import numpy as np
from grids import split_times, stepping
from measuring import MODEL, PUT, child, table

import hpc_heston as hh
from hpc_heston.runtime.partition import process_grid
from hpc_heston.runtime.team import ALONE, world

LATENCY, BANDWIDTH = 1.5e-6, 2e9  # for each rank: InfiniBand's latency, and a core's share of a busy node's link
LARGEST = (16385, 8193)


def formula(ranks: tuple[int, int], block: tuple[int, int]) -> tuple[int, int]:
    """The messages and bytes on the critical path of a step; both arguments are (variance, spot).

    Each of the two stages exchanges two ghost lines each way, and trades up to four numbers a line in each round of
    the reduced system.
    """
    messages = size = 0
    for count, line in zip(ranks, block[::-1], strict=True):
        if count > 1:
            halos, rounds = min(count - 1, 2), math.ceil(math.log2(count))
            messages += 2 * (halos + rounds)
            size += 2 * 8 * (2 * halos * (line + 4) + 4 * rounds * line)
    return messages, size


def _forbid_pipelines() -> None:
    from hpc_heston.methods.adi import cuts

    cuts.pipeline_pays = lambda *_: False


def _count_halos(sent: np.ndarray) -> None:
    """From now on, add the messages and bytes of each exchange of ghosts to `sent`."""
    from hpc_heston.runtime.dmda import DmdaPartition
    from hpc_heston.runtime.petsc import petsc

    petsc().Log.begin()
    event, exchange = petsc().Log.Event("halo"), DmdaPartition.exchange

    def counting_exchange(partition: DmdaPartition, field: np.ndarray) -> None:
        before = event.getPerfInfo()
        with event:
            exchange(partition, field)
        after = event.getPerfInfo()  # PETSc counts both what is sent and what is received
        sent[:] += [(after[key] - before[key]) / 2 for key in ("numMessages", "messageLength")]

    DmdaPartition.exchange = counting_exchange


def _count_requests(sent: np.ndarray) -> None:
    """The same for what kernels send. They find `MPI_Start` by a symbol, which is bound here to a counter."""
    from llvmlite import binding
    from mpi4py import MPI

    from hpc_heston.runtime.requests import Requests

    signature, sizes, make = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p), {}, Requests._make
    real_start = signature(("MPI_Start", ctypes.CDLL(MPI.__file__)))

    @signature
    def counting_start(request: int) -> int:
        sent[:] += sizes[request]
        return real_start(request)

    def noting_make(requests: Requests, maker: Any, buffer: np.ndarray, rank: int | None, tag: int) -> int:
        binding.add_symbol("hpc_heston_MPI_Start", ctypes.cast(counting_start, ctypes.c_void_p).value)
        request = make(requests, maker, buffer, rank, tag)
        sizes[request] = (1, buffer.nbytes) if maker.__name__ == "Send_init" else (0, 0)
        return request

    Requests._make = noting_make


def counted(sides: list[int], blocks: list[tuple[int, int]]) -> list[list[float]] | None:
    """In a child: on square process grids, the busiest rank's messages and bytes for a step, and its peak memory."""
    from mpi4py import MPI

    sent = np.zeros(2)
    _forbid_pipelines()
    _count_halos(sent)
    _count_requests(sent)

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


def times_without_pipelines(size: tuple[int, int], steps: int) -> list[float] | None:
    _forbid_pipelines()
    return split_times(size, steps, "european")


def cut_costs(size: tuple[int, int], steps: int) -> list[float] | None:
    """On two ranks: the seconds that a cut in variance, and one in spot, add to the work on a point of a block.

    The time in messages is left out: the model adds its own, and here it is mostly a wait for a core that is slowed.
    """
    from hpc_heston.methods.adi import spot_cuts, variance_cuts
    from hpc_heston.runtime.dmda import DmdaPartition

    team, waits = world(), []

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> None:
            start = time.perf_counter()
            function(*arguments)
            waits.append(time.perf_counter() - start)

        return call

    def working(spot_ranks: int) -> float:
        waits.clear()
        total = stepping(size, steps, spot_ranks=spot_ranks)
        return 2 * (total - min(team.allgather(sum(waits))) / (math.prod(size) * steps))

    _forbid_pipelines()
    spot_cuts.solve = variance_cuts.solve = timed(spot_cuts.solve)
    DmdaPartition.exchange = timed(DmdaPartition.exchange)
    found = []
    for _ in range(9):
        apart = max(team.allgather(stepping((size[0], size[1] // 2), steps, comm=ALONE)))
        found.append([working(1) - apart, working(2) - apart])
    return np.median(found, axis=0).clip(0).tolist() if team.rank == 0 else None


def traffic() -> None:
    _counts()
    _model()


def _counts() -> None:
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


def _model() -> None:
    # On blocks so small that the work is nothing, what a split adds is the software's cost of a step.
    _, apart, *split = child("traffic", "times_without_pipelines", (16, 16), 2000, ranks=2)
    software = sum(256 * max(seconds - apart, 0) for seconds in split)
    # What one cut of each kind adds to the work on a block of the size that 1,024 cores would have. An inner block has
    # a second cut across the spot.
    in_variance, in_spot = child("traffic", "cut_costs", (1025, 257), 256, ranks=2)
    extra = in_variance + 2 * in_spot
    sizes = [(2**n + 1, 2 ** (n - 1) + 1) for n in range(9, 13)]
    costs = [min(stepping(size, max(2**25 // math.prod(size), 32)) for _ in range(2)) for size in sizes]

    def step_time(grid: tuple[int, int], cores: int) -> float:
        ranks = process_grid(grid[::-1], cores)
        block = math.ceil(grid[1] / ranks[0]), math.ceil(grid[0] / ranks[1])
        cost = np.interp(math.log(math.prod(block)), [math.log(math.prod(size)) for size in sizes], costs)
        messages, size = formula(ranks, block)
        sharing = math.prod(block) * extra + software + messages * LATENCY + size / BANDWIDTH
        return math.prod(block) * cost + (sharing if cores > 1 else 0)

    print(
        f"Model: {1e6 * LATENCY:g} µs latency and {BANDWIDTH / 1e9:g} GB/s for each rank (assumed);",
        f"{1e6 * software:.0f} µs of software a step, and {1e9 * extra:.1f} ns a point for the cuts (measured).\n",
    )
    rows = []
    for cores in (4, 16, 64, 256, 1024):
        strong = step_time(LARGEST, 1) / (cores * step_time(LARGEST, cores))
        weak = step_time((1024, 512), 1) / step_time((1024 * math.isqrt(cores), 512 * math.isqrt(cores)), cores)
        rows.append((cores, f"{1e3 * step_time(LARGEST, cores):.2f}", f"{strong:.0%}", f"{weak:.0%}"))
    table(("Cores", "ms a step at 16385 × 8193", "Strong efficiency", "Weak, 1024 × 512 a core"), rows)
