"""The reduced system that joins five-band line solves across a chain of ranks.

Each rank solves its piece of every line as if the rest were zero. With `a` its first two unknowns and `b` its last two,

    a[p] = a0[p] + Wa b[p-1] + Va a[p+1],      b[p] = b0[p] + Wb b[p-1] + Vb a[p+1].

Block elimination, done once, leaves one linear recurrence up the chain and one down. Each runs by recursive doubling,
so a solve sends at most 2 + 2 log2(ranks) messages of two numbers a line, and two where the coupling dies within a
block. Arrays are [2, line] and matrices [line, 2, 2]; one matrix may serve all lines.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_heston.runtime.kernel import kernel

# Couplings act on a step's increments, which add up to about the strike over a whole solve.
NEGLIGIBLE = 1e-12


@kernel
def _add_product(total: np.ndarray, matrix: np.ndarray, vector: np.ndarray) -> None:
    stride = 1 if matrix.shape[0] > 1 else 0
    for line in range(total.shape[1]):
        for row in range(2):
            n = line * stride
            total[row, line] += matrix[n, row, 0] * vector[0, line] + matrix[n, row, 1] * vector[1, line]


class Chain:
    """This rank's `place` among `length` ranks that are `stride` apart in `comm`."""

    def __init__(self, comm: Any, place: int, length: int, stride: int) -> None:
        self.comm, self.place, self.length, self.stride = comm, place, length, stride

    def rank(self, offset: int) -> int:
        return self.comm.rank + offset * self.stride if 0 <= self.place + offset < self.length else MPI.PROC_NULL

    def shift(self, outgoing: np.ndarray, incoming: np.ndarray, offset: int) -> np.ndarray:
        """Send to the rank `offset` further on, and receive from as far back: zeros if there is none."""
        source = self.rank(-offset)
        if source == MPI.PROC_NULL:
            incoming.fill(0.0)
        self.comm.Sendrecv([outgoing, MPI.DOUBLE], self.rank(offset), 0, [incoming, MPI.DOUBLE], source, 0)
        return incoming


class _Recurrence:
    """f[p] = c[p] + M[p] f[p - direction]. Gives each rank its predecessor's f."""

    def __init__(self, chain: Chain, matrix: np.ndarray, direction: int, lines: int) -> None:
        self._chain, self._direction = chain, direction
        self._result, self._received = np.zeros((2, lines)), np.zeros((2, lines))
        self._rounds: list[np.ndarray] = []
        matrix = chain.shift(matrix, np.empty_like(matrix), direction)
        while (
            2 ** len(self._rounds) < chain.length - 1 and chain.comm.allreduce(abs(matrix).max(), MPI.MAX) > NEGLIGIBLE
        ):
            further = chain.shift(matrix, np.empty_like(matrix), direction * 2 ** len(self._rounds))
            self._rounds.append(matrix)
            matrix = matrix @ further

    def run(self, constant: np.ndarray) -> np.ndarray:
        result = self._chain.shift(constant, self._result, self._direction)
        for number, matrix in enumerate(self._rounds):
            _add_product(result, matrix, self._chain.shift(result, self._received, self._direction << number))
        return result


class Interface:
    """`coupling[line]` is [[Wa, Va], [Wb, Vb]]. Making one and solving with it are collective."""

    def __init__(self, chain: Chain, coupling: np.ndarray, lines: int) -> None:
        wa, va, wb, vb = (coupling[:, j : j + 2, i : i + 2].copy() for j in (0, 2) for i in (0, 2))
        # With everything below eliminated, b[p-1] = f[p-1] + G a[p].
        self._g = np.zeros_like(wa)
        chain.comm.Recv([self._g, MPI.DOUBLE], chain.rank(-1), 0)
        self._d = np.linalg.inv(np.eye(2) - wa @ self._g)
        self._through = wb @ self._g @ self._d
        chain.comm.Send([vb + self._through @ va, MPI.DOUBLE], chain.rank(1), 0)
        self._from_below, self._from_above = self._d @ wa, self._d @ va
        self._up = _Recurrence(chain, wb + self._through @ wa, 1, lines)
        self._down = _Recurrence(chain, self._from_above, -1, lines)
        self._first = np.zeros((2, lines))

    def solve(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a0 and b0, which is overwritten, the two true unknowns before this rank's piece and the two after."""
        _add_product(last, self._through, first)
        before = self._up.run(last)
        self._first.fill(0.0)
        _add_product(self._first, self._d, first)
        _add_product(self._first, self._from_below, before)
        after = self._down.run(self._first)
        _add_product(self._first, self._from_above, after)
        _add_product(before, self._g, self._first)
        return before, after
