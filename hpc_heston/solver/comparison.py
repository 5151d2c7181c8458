"""From a solve and its companions to the errors of its prices and Greeks, on a table of sample points.

The change from a companion to the next finer solve, over the gain of that refinement less one, is the error that is
left (Richardson). Space and time are taken apart and added in size, so that they cannot cancel. Each change counts at
its largest over the neighbouring samples, since at one point it may vanish by chance.

scripts/solve_error_record.py shows how well the factors below hold.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.stencil import CURVATURE, NO_BREAKS, SLOPE, VALUE, windows
from hpc_heston.equation.registry import equation_of
from hpc_heston.equation.terms import DERIVATIVES, U_V, U_VV, U_X, U_XV, U_XX, U
from hpc_heston.inputs.leverage import delayed
from hpc_heston.inputs.model import depends_on_time, parameter_at, varying
from hpc_heston.inputs.quote import PRICE, QUANTITIES
from hpc_heston.results.errors import ErrorTable
from hpc_heston.results.probe import WINDOW, breaks, greek_weights, greeks
from hpc_heston.results.solution import Solution
from hpc_heston.runtime.errors import SolveError
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.team import Team
from hpc_heston.solver.job import Job

# Every rank holds the table, so it does not grow with the mesh beyond this many cells in x and in v.
_MOST_CELLS = 256, 64
_SAFETY = 2.0  # enough for an error of first order of which a companion shows only half
_SLOWEST_GAIN = 1.5  # in space, for half the spacing
_ROUNDING = 1e-13  # of the price and the strike


class Fields(NamedTuple):
    """One solve's prices by layer: 0 is today, and the snapshots follow."""

    plan: Plan
    layers: Collection[int]  # that it has reached
    corner: tuple[int, int]  # of this rank's blocks
    blocks: Mapping[int, np.ndarray]  # none on a rank that took no part

    @classmethod
    def of(cls, solution: Solution, plan: Plan) -> Fields:
        store, everything = solution._store, slice(None)
        layers = [("value", None), *(("snapshots", layer) for layer in range(store.layers().get("snapshots") or 0))]
        blocks = [block for layer in layers for _, _, block in store.pieces(*layer, everything, everything)]
        return cls(
            plan,
            range(len(blocks)),
            (store.partition.rows.start, store.partition.columns.start),
            dict(enumerate(blocks)),
        )


class Gains(NamedTuple):
    """By how much the error is trusted to fall when the spacing, or the step, is halved."""

    space: float  # at most
    time: float


def trusted_gains(job: Job, plan: Plan) -> Gains:
    """Less than the orders promise where a free boundary, or the variance's end at zero, is known to lower them."""
    space, time = job.method.orders()
    if plan.legs[0].constrained:
        # Only a rule that grades its steps quadratically keeps the second order in time.
        second = time > 1 and job.method.grading(plan.legs[0]) == "quadratic" and job.grid.time_spacing != "uniform"
        return Gains(min(2.0**space, 3.0), 3.0 if second else 2.0)
    return Gains(min(2.0**space, 8.0), min(2.0**time, 4.0))


def error_table(job: Job, own: Fields, companions: dict[str, Fields], team: Team) -> ErrorTable:
    """Collective."""
    plan, times = own.plan, (0.0, *job.output.snapshots)
    asked = [plan.legs[0].position(spot, job.option.maturity) for spot in job.output.spots]
    x, v = (_samples(*axis) for axis in zip((plan.x, plan.v), _MOST_CELLS, (asked, job.output.variances), strict=True))
    spots = plan.legs[0].spots(x, job.option.maturity)
    readers = {name: _Reader(fields, x, v) for name, fields in ({"own": own} | companions).items()}
    errors = np.empty((len(times), QUANTITIES, v.size, x.size))
    for layer, time in enumerate(times):
        if layer == 0 or depends_on_time(job.model):
            then: dict[str, Any] = {name: parameter_at(job.model, name, time) for name in varying(job.model)}
            if job.model.leverage is not None:
                then["leverage"] = delayed(job.model.leverage, time)
            model = job.model.replace(**then) if layer else job.model
            weights = greek_weights(equation_of(model), np.tile(spots, v.size), np.repeat(v, x.size))
        found = {
            name: greeks(weights, team.reduce(reader.derivatives(layer))).reshape(errors.shape[1:])
            for name, reader in readers.items()
            if layer in reader.fields.layers
        }
        with np.errstate(all="ignore"):
            noise = _ROUNDING * (plan.legs[0].unit + np.abs(found["own"][PRICE]))
            errors[layer] = _estimate(found, trusted_gains(job, plan))
            errors[layer] += noise * np.abs(weights).sum(axis=1).reshape(errors.shape[1:])
    if not np.isfinite(errors).all():
        raise SolveError("the prices or their Greeks overflow")
    return ErrorTable(spots, v, errors)


def _samples(nodes: np.ndarray, most: int, asked: Sequence[float]) -> np.ndarray:
    """Every second node. Of a finer mesh fewer are taken, and the job's own points too, lest they fall between."""
    stride = max(math.ceil((nodes.size - 1) / most), 2)
    wanted = np.clip(asked if stride > 2 and len(asked) <= most else (), nodes[0], nodes[-1])
    return nodes[np.unique([*range(0, nodes.size, stride), *np.searchsorted(nodes, wanted), nodes.size - 1])]


def _estimate(found: dict[str, np.ndarray], gains: Gains) -> np.ndarray:
    """The errors [quantity, variance, spot], from each solve's values there."""
    half, rough = found["half"], found["rough"]
    quarter = found.get("quarter", half)
    in_time = (quarter - rough) / gains.time  # the part of the last change that is due to the steps
    last, before = _envelope(found["own"] - half - in_time), _envelope(half - quarter)
    gain = np.clip(before / np.maximum(last, 1e-300), _SLOWEST_GAIN, gains.space)
    # A change that fell much faster than the order allows was luck: two terms of the error have cancelled.
    errors = np.maximum(last, before / gains.space**2) / (gain - 1) + _envelope(in_time) / (gains.time - 1)
    for name, base in (("wide", rough), ("split", rough), ("early", half)):
        if name in found:
            errors += _envelope(found[name] - base)
    return _SAFETY * errors


def _envelope(change: np.ndarray) -> np.ndarray:
    """The largest size among each sample and its eight neighbours."""
    size = np.abs(change)
    for lines in (size.swapaxes(0, 1), size.swapaxes(0, 2)):
        pairs = np.maximum(lines[1:], lines[:-1])
        lines[0], lines[-1] = pairs[0], pairs[-1]
        np.maximum(pairs[1:], pairs[:-1], out=lines[1:-1])
    return size


class _Reader:
    """Interpolates one solve's fields to the samples `x` by `v`."""

    def __init__(self, fields: Fields, x: np.ndarray, v: np.ndarray) -> None:
        plan = fields.plan
        self.fields, self._count = fields, x.size * v.size
        self._in_x = windows(plan.x, x, WINDOW, True, breaks(plan.legs[0].option, plan.spots()))
        self._in_v = windows(plan.v, v, WINDOW, False, NO_BREAKS)

    def derivatives(self, layer: int) -> np.ndarray:
        """This rank's share of them, [derivative, sample]."""
        if not self.fields.blocks:
            return np.zeros((DERIVATIVES, self._count))
        block = np.ascontiguousarray(self.fields.blocks[layer])
        return _on_lattice(block, self.fields.corner, *self._in_x, *self._in_v).reshape(DERIVATIVES, -1)


@kernel
def _on_lattice(
    block: np.ndarray, corner: tuple, left: np.ndarray, across: np.ndarray, bottom: np.ndarray, along: np.ndarray
) -> np.ndarray:
    """As `probe.derivatives`, for every pair of a window in v and one in x, which lets rows share their work."""
    (first_row, first_column), (height, width) = corner, block.shape
    out, lines = np.zeros((DERIVATIVES, bottom.size, left.size)), np.empty((3, width))
    for row in range(bottom.size):
        j = bottom[row] - first_row
        if j <= -WINDOW or j >= height:
            continue
        lines[:] = 0.0
        for n in range(max(-j, 0), min(WINDOW, height - j)):
            for kind in (VALUE, SLOPE, CURVATURE):
                weight = along[row, kind, n]
                for i in range(width):
                    lines[kind, i] += weight * block[j + n, i]
        for column in range(left.size):
            i = left[column] - first_column
            u = u_x = u_xx = u_v = u_vv = u_xv = 0.0
            for m in range(max(-i, 0), min(WINDOW, width - i)):
                u += across[column, VALUE, m] * lines[VALUE, i + m]
                u_x += across[column, SLOPE, m] * lines[VALUE, i + m]
                u_xx += across[column, CURVATURE, m] * lines[VALUE, i + m]
                u_v += across[column, VALUE, m] * lines[SLOPE, i + m]
                u_vv += across[column, VALUE, m] * lines[CURVATURE, i + m]
                u_xv += across[column, SLOPE, m] * lines[SLOPE, i + m]
            out[U, row, column], out[U_X, row, column], out[U_XX, row, column] = u, u_x, u_xx
            out[U_V, row, column], out[U_VV, row, column], out[U_XV, row, column] = u_v, u_vv, u_xv
    return out
