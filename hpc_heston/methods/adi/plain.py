"""A whole solve in one compiled call, for a put or call with no dates and constant parameters, on one process.

`price` runs such solves on grids so small that the Python around the kernels would take longer than they do. The
kernels and the result are those of `AdiStepper` under the time loop.
"""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.discrete.central import reach
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.smoothing import splice
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import coefficients, varying
from hpc_heston.inputs.option import is_plain
from hpc_heston.methods.adi.method import Adi
from hpc_heston.methods.adi.stepper import block_tables, march, substeps
from hpc_heston.methods.adi.sweeps import FACTORS, MARGIN, aligned, scratch_size
from hpc_heston.results.probe import derivatives
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.simd import LANES


def suits(legs: tuple[Problem, ...]) -> bool:
    leg = legs[0]
    return is_plain(leg.option) and leg.option.exercise != "bermudan" and leg.moving and not varying(leg.model)


def solve_plain(method: Adi, plan: Plan, probes: tuple, window: int) -> np.ndarray:
    """The rows of `derivatives` at the probes, in currency."""
    leg, schedule = plan.legs[0], plan.schedule
    contract = 1.0 if leg.option.type == "call" else -1.0, leg.constrained, leg.currency(leg.option.maturity)
    return _solve(
        (plan.x, plan.v, schedule.tau, schedule.sizes, schedule.rough),
        (*coefficients(leg.model, 0.0), plan.variance),
        contract,
        (0,) * (2 * reach(method.order) + 1),
        method.order,
        tuple(method.weights(leg)),
        probes,
        window,
    )


@kernel
def _solve(
    mesh: tuple, now: tuple, contract: tuple, taps: tuple, order: int, weights: tuple, probes: tuple, window: int
) -> np.ndarray:
    x, v, tau, sizes, rough = mesh
    side, constrained, currency = contract
    rows, columns, ghosts = v.size, x.size, len(taps) // 2
    pitch, stride = -(-columns // LANES) * LANES, columns + 2 * ghosts
    field = aligned((rows + 2 * ghosts) * stride).reshape(-1, stride)
    work = aligned(3 * (rows + 2 * MARGIN) * pitch).reshape(3, -1, pitch)
    nothing, scratch = np.zeros((0, 0)), aligned(scratch_size(columns))
    arrays = (
        field,
        field,
        work[0],
        work[1],
        work[2] if constrained else nothing,
        np.empty((rows, FACTORS)),
        nothing,
        nothing,
    )

    where, gain = np.empty((1, columns)), np.empty((1, columns))
    for i in range(columns):
        where[0, i], gain[0, i] = side * x[i], side * math.expm1(x[i])
    start = splice(where, gain, np.zeros((1, columns)), 0, columns - 1)
    for j in range(rows):
        for i in range(columns):
            field[j + ghosts, i + ghosts] = start[0, i]

    tables = block_tables(x, v, 0, columns - 1, order, 0.0, now[6], now[:4], (0, rows, 0, columns))
    for first in range(0, sizes.size, 64):
        times, steps = substeps(tau, sizes, rough, first, min(first + 64, sizes.size))
        obstacles = np.full((len(steps), pitch), -np.inf) if constrained else nothing
        for n in range(len(obstacles)):
            cash, stock = math.exp(now[4] * times[n + 1]), math.exp(now[5] * times[n + 1])
            for i in range(columns):
                obstacles[n, i] = stock * (gain[0, i] + side) - side * cash
        march(tables, taps, arrays, None, scratch, weights, steps, obstacles, 0, None)

    value = np.empty((rows, columns))
    for j in range(rows):
        for i in range(columns):
            u = field[j + ghosts, i + ghosts]
            value[j, i] = 0.0 if constrained and u < 0 else currency * u
    return derivatives(value, (0, 0), x, v, probes, np.zeros(0, np.int64), window)
