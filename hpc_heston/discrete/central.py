"""Central differences of order 2, 4 or 6 for an equation's terms, as one table of weights for each axis.

The tables hold the operator in the separated form that ADI needs,

    A = (STEADY(x) + level(v) SCALED(x)) + ALONG_V(v) + ACROSS_X(x) ACROSS_V(v).

The end nodes in x get zero rows: their values are prescribed. At v = 0 the equation itself holds, one-sided. At a
truncated end in v the second derivatives are dropped, and so is the drift if it points out of the domain.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from hpc_heston.discrete.stencil import CURVATURE, HIGHEST, MOST_NODES, SLOPE, fit_exponential, lagrange
from hpc_heston.equation.terms import U_V, U_VV, U_X, U_XV, U_XX, Term, Terms
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.kernel import kernel

# Rows of the spot table: the terms free of v, those that scale with a power of v, and the x-part of the mixed term.
STEADY, SCALED, ACROSS_X = range(3)
# Rows of the variance table: all terms in v alone, and the v-part of the mixed term.
ALONG_V, ACROSS_V = range(2)
# Rows of `spot_weights`. The first two are exact for the spot itself; the others are a polynomial's.
_SLOPE, _CURVATURE, _PLAIN_SLOPE, _HIGHEST = range(4)
# Rows of `spot_factors`.
_STEADY_X, _STEADY_XX, _SCALED_X, _SCALED_XX, _MIXED = range(5)

# Central differences leave a sawtooth undamped where convection dominates. This share of the upwind-biased stencil
# damps it within a few cells, and is off wherever the cell Peclet number is under 2.
_UPWIND_SHARE = 0.2
# With more cells than this in v the bias fades, so that it costs no order.
_FADING_CELLS = 24


class Separated(NamedTuple):
    """An equation's terms, sorted by the table that they go into."""

    constants: np.ndarray  # the part of `spot_factors` that does not depend on the spot
    in_spot: tuple[tuple[int, float, Callable[[np.ndarray], np.ndarray]], ...]  # the rest: row, coefficient, factor
    level_power: float  # level(v) is v to this power
    derivatives: np.ndarray  # of the terms that have one in v
    coefficients: np.ndarray
    powers: np.ndarray


@lru_cache(maxsize=16)
def separate(terms: Terms) -> Separated:
    along_x = [term for term in terms if term.derivative in (U_X, U_XX)]
    in_v = [term for term in terms if term.derivative in (U_V, U_VV, U_XV)]
    powers = {term.power for term in along_x} - {0}
    across = {term.in_spot for term in in_v if term.derivative == U_XV}
    tangled = any(term.in_spot for term in in_v if term.derivative != U_XV)
    if len(powers) > 1 or len(across) > 1 or tangled or len(along_x) + len(in_v) < len(terms):
        raise InputError(
            "model",
            "its equation does not separate; the terms in x may use one power of v besides 0, the mixed terms one "
            "factor in the spot, and those in v none",
        )
    rows = {(U_X, False): _STEADY_X, (U_XX, False): _STEADY_XX, (U_X, True): _SCALED_X, (U_XX, True): _SCALED_XX}
    in_x = [(rows[term.derivative, term.power != 0], term) for term in along_x]
    in_x += [(_MIXED, Term(U_XV, 1.0, in_spot=factor)) for factor in across]
    constants = np.zeros((_MIXED + 1, 1))
    for row, term in in_x:
        constants[row] += term.coefficient if term.in_spot is None else 0.0
    return Separated(
        constants,
        tuple((row, term.coefficient, term.in_spot) for row, term in in_x if term.in_spot is not None),
        float(max(powers, default=1)),
        np.array([term.derivative for term in in_v], np.int64),
        np.array([term.coefficient for term in in_v], float),
        np.array([term.power for term in in_v], float),
    )


def spot_factors(parts: Separated, spots: Callable[[], np.ndarray]) -> np.ndarray:
    """The factors in x, [row, node]. If they do not depend on the spot there is one column, and no call of `spots`."""
    if not parts.in_spot:
        return parts.constants
    nodes = spots()
    factors = np.repeat(parts.constants, nodes.size, axis=1)
    for row, coefficient, in_spot in parts.in_spot:
        factors[row] += coefficient * in_spot(nodes)
    return factors


@register_jitable
def reach(order: int) -> int:
    """How many nodes a table's rows span on each side. Order 2 is padded, so that it shares the kernels of order 4."""
    return max(order // 2, 2)


@kernel
def _upwind_share(drift: float, diffusion: float, spacing: float) -> float:
    return _UPWIND_SHARE * (1 - 2 * diffusion / (abs(drift) * spacing)) if abs(drift) * spacing > 2 * diffusion else 0.0


@kernel
def spot_weights(x: np.ndarray, low: int, high: int, order: int) -> np.ndarray:
    """Differences [node, row, tap] centred on each node strictly between `low` and `high`, and zero elsewhere.

    They depend on the mesh alone, so a model that changes with time reuses them.
    """
    radius = reach(order)
    table = np.zeros((x.size, 4, 2 * radius + 1))
    weights = np.empty((4, MOST_NODES))
    for i in range(low + 1, high):
        start = max(i - order // 2, low)
        count = min(i + order // 2, high) + 1 - start
        tap = start - i + radius
        lagrange(x, start, count, x[i], weights)
        for m in range(count):
            table[i, _PLAIN_SLOPE, tap + m] = weights[SLOPE, m]
            table[i, _HIGHEST, tap + m] = weights[HIGHEST, m] if count == 2 * radius + 1 else 0.0
        fit_exponential(x, start, count, x[i], weights)
        for m in range(count):
            table[i, _SLOPE, tap + m], table[i, _CURVATURE, tap + m] = weights[SLOPE, m], weights[CURVATURE, m]
    return table


@kernel
def spot_table(x: np.ndarray, weights: np.ndarray, factors: np.ndarray, level: float) -> np.ndarray:
    """The weights [node, row, tap] of the terms. `level` is a typical one, to judge whether the drift dominates."""
    taps = weights.shape[2]
    table = np.zeros((x.size, 3, taps))
    for i in range(1, x.size - 1):
        here = min(i, factors.shape[1] - 1)
        drift, bias = factors[_STEADY_X, here], 0.0
        downwind = 0 if drift > 0 else taps - 1
        if weights[i, _HIGHEST, downwind] != 0:
            diffusion = factors[_STEADY_XX, here] + level * factors[_SCALED_XX, here]
            share = _upwind_share(drift, diffusion, (x[i + 1] - x[i - 1]) / 2)
            bias = -share * weights[i, _PLAIN_SLOPE, downwind] / weights[i, _HIGHEST, downwind]
        for m in range(taps):
            slope, curvature = weights[i, _SLOPE, m], weights[i, _CURVATURE, m]
            table[i, STEADY, m] = (
                drift * (slope + bias * weights[i, _HIGHEST, m]) + factors[_STEADY_XX, here] * curvature
            )
            table[i, SCALED, m] = factors[_SCALED_X, here] * slope + factors[_SCALED_XX, here] * curvature
            table[i, ACROSS_X, m] = factors[_MIXED, here] * weights[i, _PLAIN_SLOPE, m]
    return table


def variance_table(v: np.ndarray, order: int, parts: Separated, fading: bool = True) -> np.ndarray:
    """The weights [node, row, tap] of the terms. The taps of node j start at node max(j - reach, 0).

    With no vol-of-vol, convection dominates on any mesh. `fading` then shrinks the bias with the spacing.
    """
    strength = min(_FADING_CELLS / (v.size - 1), 1.0) if fading else 1.0
    return _variance_table(v, order, parts.derivatives, parts.coefficients, parts.powers, strength)


@kernel
def _variance_table(
    v: np.ndarray, order: int, derivatives: np.ndarray, coefficients: np.ndarray, powers: np.ndarray, strength: float
) -> np.ndarray:
    radius = reach(order)
    table = np.zeros((v.size, 2, 2 * radius + 1))
    weights, factors = np.empty((4, MOST_NODES)), np.empty(U_XV + 1)
    last = v.size - 1
    for j in range(v.size):
        start = max(min(j - order // 2, last - 2), 0)
        count = min(max(j + order // 2, min(order, 4)), last) + 1 - start
        lagrange(v, start, count, v[j], weights)
        factors[:] = 0.0
        for n in range(derivatives.size):
            factors[derivatives[n]] += coefficients[n] * (v[j] if powers[n] == 1 else v[j] ** powers[n])
        drift, diffusion, mixed, bias = factors[U_V], factors[U_VV], factors[U_XV], 0.0
        if j in (0, last):
            diffusion = mixed = 0.0
            drift = max(drift, 0.0) if j == 0 else min(drift, 0.0)
        elif count == 2 * radius + 1 and start == j - radius:
            downwind = 0 if drift > 0 else count - 1
            share = strength * _upwind_share(drift, diffusion, (v[j + 1] - v[j - 1]) / 2)
            bias = -share * weights[SLOPE, downwind] / weights[HIGHEST, downwind]
        tap = start - max(j - radius, 0)
        for m in range(count):
            slope = weights[SLOPE, m]
            table[j, ALONG_V, tap + m] = diffusion * weights[CURVATURE, m] + drift * (
                slope + bias * weights[HIGHEST, m]
            )
            table[j, ACROSS_V, tap + m] = mixed * slope
    return table
