"""The reduced system that joins five-band line solves across a chain of ranks.

Each rank solves its piece of every line as if the rest were zero. The piece's *tips*, its first two unknowns a and its
last two b, are then off by a *coupling* times its *ends*, the two unknowns l before it and the two r after it:

    a = a0 + Wa l + Va r,      b = b0 + Wb l + Vb r.

Two neighbouring pieces make one of the same form, once the unknowns where they meet are eliminated. The chain is halved
until single ranks are left. Going up that tree, each rank trades tips with one of the other half, and both merge them.
The whole line has no ends, and each rank finds its own by going down again alone. A solve thus takes log2(ranks)
rounds of at most four numbers a line, and leaves nothing out. Couplings go up the same way when the matrix changes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_heston.methods.adi.chain import Chain
from hpc_heston.methods.adi.layout import aligned
from hpc_heston.runtime.kernel import inlined, inner_kernel
from hpc_heston.runtime.requests import start, wait
from hpc_heston.runtime.simd import LANES, load, pointer, splat, store

# The share of a line's response to its ends that may be left out. It acts on a step's increments, which add up to about
# the strike over a whole solve.
NEGLIGIBLE = 1e-12
_FLUSH = 1e-30  # adding it and taking it away again keeps products of couplings out of the subnormal range
_LEFT, _RIGHT = range(2)
_FIRST, _LAST = 0, 2  # where a pair starts among the four tips, or the four ends


class Tree(NamedTuple):
    """The pieces that this rank is in, from its own up, each with the half that it is merged with."""

    couplings: np.ndarray  # [level, _LEFT or _RIGHT, 4 * tip + end, line]; one vector of lines may serve for all
    tips: np.ndarray  # [level, _LEFT or _RIGHT, tip, line]
    sides: np.ndarray  # by level: the half that this rank is in
    coupling_requests: np.ndarray  # [level, message]
    tip_requests: np.ndarray
    status: int
    ends: np.ndarray  # [end, line]


class Interface:
    """Fill `coupling` [tip, end, line] and `factorise` the `tree`. Then fill `tips` and `solve` it for the `ends`.

    The number of `lines` is a multiple of `LANES`. If they are `alike`, one vector of couplings serves for all.
    """

    def __init__(self, chain: Chain, lines: int, alike: bool) -> None:
        halves = _halves(chain.place, 0, chain.length)
        levels, width = len(halves) + 1, LANES if alike else lines
        couplings = aligned(levels * 32 * width).reshape(levels, 2, 16, width)
        tips, self.ends = aligned(levels * 8 * lines).reshape(levels, 2, 4, lines), aligned(4 * lines).reshape(4, lines)
        sides = np.array([*(chain.place >= middle for _, middle, _ in halves), _LEFT])
        coupling_requests, tip_requests = [], []
        for level, (low, middle, high) in enumerate(halves):
            # Nothing depends on the tips at the very ends of the lines.
            left = tips[level, _LEFT, _FIRST if low else _LAST :]
            right = tips[level, _RIGHT, : _LAST if high == chain.length else None]
            coupling_requests.append(_trade(chain, low, middle, high, *couplings[level]))
            tip_requests.append(_trade(chain, low, middle, high, left, right))
        requests = np.array(coupling_requests), np.array(tip_requests)
        self.tree = Tree(couplings, tips, sides, *requests, chain.status, self.ends)
        self.coupling, self.tips = couplings[0, sides[0]].reshape(4, 4, width), tips[0, sides[0]]


def _halves(place: int, low: int, high: int) -> list[tuple[int, int, int]]:
    """The start, middle and end of each run of places that holds `place`, from the shortest up."""
    if high - low == 1:
        return []
    middle = (low + high + 1) // 2
    return [*(_halves(place, low, middle) if place < middle else _halves(place, middle, high)), (low, middle, high)]


def _trade(chain: Chain, low: int, middle: int, high: int, left: np.ndarray, right: np.ndarray) -> tuple[int, int, int]:
    """The requests by which all ranks of both halves get the other's array. If one is left over, the last serves it."""
    place, spare = chain.place, middle - 1 if middle - low > high - middle else -1
    if place < middle:
        partner = min(place - low + middle, high - 1)
        return chain.receive(right, partner, 0), chain.send(left, -1 if place == spare else partner, 0), 0
    partner, second = place - middle + low, spare if place == high - 1 else -1
    return chain.receive(left, partner, 0), chain.send(right, partner, 0), chain.send(right, second, 0)


@inner_kernel
def factorise(tree: Tree) -> None:
    """Collective."""
    width, none = tree.couplings.shape[3], (splat(0.0), splat(0.0))
    for level in range(tree.tip_requests.shape[0]):
        _complete(tree.coupling_requests[level], tree.status)
        for i in range(0, width, LANES):
            left, right = _couplings(tree, level, i)
            merged = pointer(tree.couplings[level + 1, tree.sides[level + 1]], i)
            for end in range(4):  # the tips' response to each outer end in turn
                half = left if end < _LAST else right
                first, last = _column(half, _FIRST, end), _column(half, _LAST, end)
                if end < _LAST:
                    first, last = _merge(left, right, first, last, none, none)
                else:
                    first, last = _merge(left, right, none, none, first, last)
                for tip, response in enumerate(first + last):
                    store(merged, (4 * tip + end) * width, response + _FLUSH - _FLUSH)


@inner_kernel
def solve(tree: Tree) -> None:
    """Collective."""
    levels, lines, ends = tree.tip_requests.shape[0], tree.ends.shape[1], tree.ends
    for level in range(levels):
        _complete(tree.tip_requests[level], tree.status)
        one, two, merged = (
            tree.tips[level, _LEFT],
            tree.tips[level, _RIGHT],
            tree.tips[level + 1, tree.sides[level + 1]],
        )
        for i in range(0, lines if level + 1 < levels else 0, LANES):
            left, right = _couplings(tree, level, i)
            first, last = _merge(
                left, right, _pair(one, _FIRST, i), _pair(one, _LAST, i), _pair(two, _FIRST, i), _pair(two, _LAST, i)
            )
            _put(merged, i, first, last)
    for i in range(0, lines, LANES):
        _put(ends, i, (splat(0.0), splat(0.0)), (splat(0.0), splat(0.0)))
    for level in range(levels - 1, -1, -1):
        one, two = tree.tips[level, _LEFT], tree.tips[level, _RIGHT]
        for i in range(0, lines, LANES):
            (left, right), before, after = _couplings(tree, level, i), _pair(ends, _FIRST, i), _pair(ends, _LAST, i)
            last = _plus(_pair(one, _LAST, i), left, _LAST, _FIRST, before)
            first = _plus(_pair(two, _FIRST, i), right, _FIRST, _LAST, after)
            last, first = _meet(left, right, last, first)
            if tree.sides[level] == _LEFT:
                _put(ends, i, before, first)
            else:
                _put(ends, i, last, after)


@inlined
def _complete(requests: np.ndarray, status: int) -> None:
    for request in requests:
        start(request)
    for request in requests:
        wait(request, status)


# Below, a pair is a tuple of two vectors of lines, and a coupling is a pointer with the stride of its sixteen entries.


@inlined
def _merge(left: Any, right: Any, left_first: Any, left_last: Any, right_first: Any, right_last: Any) -> Any:
    """The tips of two pieces together, from their own."""
    last, first = _meet(left, right, left_last, right_first)
    return _plus(left_first, left, _FIRST, _LAST, first), _plus(right_last, right, _LAST, _FIRST, last)


@inlined
def _meet(left: Any, right: Any, last: Any, first: Any) -> Any:
    """The left piece's b and the right one's a, once each has the other for an end."""
    zero, less = splat(0.0), splat(-1.0)
    # The columns of Vb Wa - I, and Cramer's rule.
    p, r = _plus((less, zero), left, _LAST, _LAST, _column(right, _FIRST, 0))
    q, s = _plus((zero, less), left, _LAST, _LAST, _column(right, _FIRST, 1))
    (one, two), scale = _plus(last, left, _LAST, _LAST, first), 1.0 / (q * r - p * s)
    last = (s * one - q * two) * scale, (p * two - r * one) * scale
    return last, _plus(first, right, _FIRST, _FIRST, last)


@inlined
def _plus(total: Any, coupling: Any, tips: int, ends: int, pair: Any) -> Any:
    """`total` plus the response of a pair of `tips` to a `pair` of `ends`."""
    one, two = _column(coupling, tips, ends), _column(coupling, tips, ends + 1)
    return total[0] + one[0] * pair[0] + two[0] * pair[1], total[1] + one[1] * pair[0] + two[1] * pair[1]


@inlined
def _column(coupling: Any, tips: int, end: int) -> Any:
    entries, stride = coupling
    return load(entries, (4 * tips + end) * stride), load(entries, (4 * tips + 4 + end) * stride)


@inlined
def _couplings(tree: Tree, level: int, line: int) -> Any:
    width = tree.couplings.shape[3]
    left = pointer(tree.couplings, 32 * level * width + (line if width > LANES else 0))
    return (left, width), (pointer(left, 16 * width), width)


@inlined
def _pair(rows: np.ndarray, row: int, line: int) -> Any:
    return load(rows, row * rows.shape[1] + line), load(rows, (row + 1) * rows.shape[1] + line)


@inlined
def _put(rows: np.ndarray, line: int, first: Any, last: Any) -> None:
    for row, vector in enumerate(first + last):
        store(rows, row * rows.shape[1] + line, vector)
