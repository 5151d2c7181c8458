"""The jump term on a rank's block: its tables, and the trades among ranks that whole rows and columns need."""

from __future__ import annotations

import math

import numpy as np

from hpc_heston.discrete import jump_kernels
from hpc_heston.discrete.gaussian import REACH, Support, Windows, gaussian_windows
from hpc_heston.discrete.jump_kernels import SHEAR_WINDOW, JumpTables, Nodes, Recurrence, VarianceJumps
from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.stencil import MOST_NODES, NO_BREAKS, VALUE, windows
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import Jumps
from hpc_heston.runtime.kernel import kernel
from hpc_heston.runtime.partition import SPOT, VARIANCE, Partition

# Targets to a deviation. Eight-point interpolation then errs by about 1e-10 of the strike.
_DENSITY = 8
_FEWEST_TARGETS = 32
# Beyond the mesh, targets and lines thin out over this distance in x.
_THINNING = 0.3
# The exponential distribution is followed for this many means, by Gauss rules over four of them each.
_MEANS, _PIECES = 32, 8
_AT, _WEIGHT = np.polynomial.legendre.leggauss(8)


class JumpTerm:
    """The equation's non-local term. `tables` and `in_v` are for kernels, which can apply it to a whole grid."""

    def __init__(
        self, jumps: Jumps, support: Support, v: np.ndarray, usual_variance: float, partition: Partition
    ) -> None:
        self._partition, x, columns = partition, support.x, partition.columns
        alive = x[support.low : support.high + 1]
        targets = _thinned(alive, min(jumps.std / _DENSITY, (alive[-1] - alive[0]) / _FEWEST_TARGETS))
        self.in_v: VarianceJumps | None = None
        if jumps.variance_mean:
            margin = abs(jumps.mean) + REACH * jumps.std + abs(jumps.correlation) * jumps.variance_mean
            targets = _extended(targets, margin, margin)
            # The lines are densest where the mesh is, in the rows that matter most.
            shifts, usual = jumps.correlation * v, jumps.correlation * usual_variance
            lines = _extended(targets - usual, max(shifts.max() - usual, 0), max(usual - shifts.min(), 0))
            shifts = np.pad(shifts, partition.ghosts)[partition.rows.start : partition.rows.stop + 2 * partition.ghosts]
            self.in_v = VarianceJumps(
                _nodes(targets), _nodes(lines), x, shifts, _recurrence(v, jumps.variance_mean, partition)
            )
        to_nodes = _interpolation(targets, np.clip(x, alive[0], alive[-1]) if self.in_v is None else x[:0])
        to_targets = gaussian_windows(support, targets + jumps.mean, jumps.std)
        self.tables = JumpTables(
            jumps.intensity, to_targets, to_nodes, support.low + 1 - columns.start, support.high - columns.start
        )

    def apply(self, field: np.ndarray, knocked: float, out: np.ndarray) -> None:
        """Put the term of `field`, whose ghosts are filled, into the block `out`. Collective.

        `knocked` is the value of a path that jumps across a barrier.
        """
        partition, ghosts = self._partition, self._partition.ghosts
        if partition.team.size == 1:
            jump_kernels.jump_term(self.tables, self.in_v, field, ghosts, knocked, out)
            return
        block = partition.owned(field)
        if self.in_v is None:
            rows, _ = partition.to_whole_rows(block)
            means = out if rows is block else np.empty(rows.shape)
            jump_kernels.normal_means(self.tables, rows, knocked, means)
        else:
            rows, mine = partition.to_whole_rows(field[:, ghosts:-ghosts])
            on_lines = jump_kernels.sheared(self.tables, self.in_v, rows, self.in_v.shifts[mine], knocked)
            on_lines = jump_kernels.exponential_means(self.in_v.recurrence, partition.from_whole_rows(on_lines))
            self._add_from_above(on_lines, self.in_v.recurrence.decay)
            rows, mine = partition.to_whole_rows(on_lines)
            means = np.empty((len(rows), partition.shape[SPOT]))
            jump_kernels.shifted(self.in_v.lines, rows, self.in_v.x, -self.in_v.shifts[ghosts:-ghosts][mine], means)
        if means is not out:
            out[:] = partition.from_whole_rows(means)
        jump_kernels.to_term(self.tables, block, knocked, out)

    def of_block(self, block: np.ndarray, knocked: float) -> np.ndarray:
        """The same, from a block to a new one. Collective."""
        field, out = self._partition.field(), np.empty(block.shape)
        self._partition.owned(field)[:] = block
        if self.in_v is not None:
            self._partition.exchange(field)
        self.apply(field, knocked, out)
        return out

    def _add_from_above(self, means: np.ndarray, decay: np.ndarray) -> None:
        """Hand the recurrence down from block to block."""
        partition, fading = self._partition, np.cumprod(decay[::-1])[::-1]
        comm, step, above = partition.comm, partition.ranks[SPOT], np.zeros(means.shape[1])
        if partition.place[VARIANCE] + 1 < partition.ranks[VARIANCE]:
            comm.Recv(above, comm.rank + step)
        if partition.place[VARIANCE]:
            comm.Send(means[0] + fading[0] * above, comm.rank - step)
        means += fading[:, None] * above


def jump_term_of(problem: Problem, plan: Plan, partition: Partition) -> JumpTerm | None:
    if (jumps := problem.equation.jumps) is None:
        return None
    watched = not problem.option.barrier_times
    low, high = problem.barriers
    support = Support(
        plan.x, *problem.span(plan.x), watched and low > 0, watched and high < math.inf, NO_BREAKS, jumps.size()
    )
    name = "jumps", problem.weight, plan.v.tobytes(), partition.ghosts
    if partition.team.size > 1:  # it holds the partition, whose communicators do not outlast the solve
        return JumpTerm(jumps, support, plan.v, plan.variance, partition)
    return plan.reuse(name, plan.x, lambda: JumpTerm(jumps, support, plan.v, plan.variance, partition))


def knocked_value(problem: Problem, tau: np.ndarray | float) -> np.ndarray:
    """The u of a path that jumps across a barrier."""
    return problem.rebate / problem.unit * np.exp(problem.growth(tau))


@kernel
def _thinned(nodes: np.ndarray, spacing: float) -> np.ndarray:
    """The ends, and as few of the nodes between as leave no gap above `spacing` that the mesh does not have."""
    kept, count = nodes.copy(), 1
    for n in range(1, nodes.size - 1):
        if nodes[n + 1] - kept[count - 1] > spacing:
            kept[count], count = nodes[n], count + 1
    if count > 2 and nodes[-1] - kept[count - 1] < spacing / 4:  # a sliver would spoil the interpolation
        count -= 1
    kept[count] = nodes[-1]
    return kept[: count + 1].copy()


def _extended(nodes: np.ndarray, below: float, above: float) -> np.ndarray:
    """With more nodes over these distances beyond the ends. They close up as the mesh does."""
    mean = (nodes[-1] - nodes[0]) / (nodes.size - 1)

    def distances(reach: float, spacing: float) -> np.ndarray:
        spacing = max(spacing, mean / 2)
        length = max(_THINNING, 4 * spacing)
        step = math.log1p(spacing / length)
        return length * np.expm1(step * np.arange(1, math.ceil(math.log1p(reach / length) / step) + 1))

    lower, upper = distances(below, nodes[1] - nodes[0]), distances(above, nodes[-1] - nodes[-2])
    return np.concatenate([nodes[0] - lower[::-1], nodes, nodes[-1] + upper])


def _nodes(at: np.ndarray) -> Nodes:
    near = np.lib.stride_tricks.sliding_window_view(at, SHEAR_WINDOW)
    return Nodes(at, 1 / (near[:, :, None] - near[:, None, :] + np.eye(SHEAR_WINDOW)).prod(axis=2))


def _interpolation(nodes: np.ndarray, points: np.ndarray) -> Windows:
    count = min(MOST_NODES, nodes.size)
    first, table = windows(nodes, points, count, True, NO_BREAKS)
    return Windows(first, count * np.arange(points.size + 1), table[:, VALUE].flatten())


def _recurrence(v: np.ndarray, mean: float, partition: Partition) -> Recurrence:
    """Across each cell the rows are interpolated, by as many as the ghosts allow. Above the top they are constant."""
    rows, count = np.arange(v.size)[partition.rows], 2 * partition.ghosts
    cells = np.append(np.diff(v), 0.0)[rows]
    reach = np.minimum(cells, _MEANS * mean)[:, None]
    z = reach * (np.arange(_PIECES)[:, None] + (_AT + 1) / 2).ravel() / _PIECES
    masses = reach * np.tile(_WEIGHT / 2, _PIECES) / _PIECES * np.exp(-z / mean) / mean
    top = rows == v.size - 1
    masses[top] = 1 / z.shape[1]
    first, table = windows(v, (v[rows, None] + z).ravel(), count, False, NO_BREAKS)
    weights = np.einsum("jg,jgm->jm", masses, table[:, VALUE].reshape(*z.shape, count))
    first = first.reshape(z.shape)[:, -1] - rows[0] + partition.ghosts
    return Recurrence(first, weights, np.where(top, 0.0, np.exp(-cells / mean)))
