"""The mesh-ratio condition and Gershgorin's discs, from the two axes alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_heston.equation.problem import Problem
from hpc_heston.methods.papers.shared import instants
from hpc_heston.methods.papers.updownwind.stencil import weights

ROUNDING = 1e-9  # of a ratio of steps, or of a weight against the diagonal


def ratio_limits(problem: Problem) -> tuple[float, float]:
    """The least and the greatest k / h that (23) and (26) allow at all times: |rho| sigma and sigma / |rho|."""
    crossed = [now for now in instants(problem) if now.rho * now.sigma]
    return (
        max((abs(now.rho) * now.sigma for now in crossed), default=0.0),
        min((now.sigma / abs(now.rho) for now in crossed), default=math.inf),
    )


def ratios(x: np.ndarray, v: np.ndarray) -> tuple[float, float]:
    """The least and the greatest k / h of a mesh."""
    h, k = np.diff(x), np.diff(v)
    return k.min() / h.max(), k.max() / h.min()


def keeps_ratio(problem: Problem, x: np.ndarray, v: np.ndarray) -> bool:
    (least, most), (low, high) = ratio_limits(problem), ratios(x, v)
    return least * (1 - ROUNDING) <= low and high <= most * (1 + ROUNDING)


class Discs(NamedTuple):
    """Gershgorin's discs of the operator over the option's life, as rates per year."""

    right: float  # how far they reach past the imaginary axis; 0 is Theorem 1
    left: float  # how far they reach the other way
    diagonal: float  # their farthest centre
    negative_rows: int  # variance nodes with a negative weight off the diagonal


def discs(problem: Problem, x: np.ndarray, v: np.ndarray, neumann: bool) -> Discs:
    """Within a row each weight's sign follows one gap in x, or the sum of two, so a few columns decide all signs.

    The three rates are those of the same columns. On an even mesh in x there are no others.
    """
    h = np.diff(x)
    measures = h[:-1], h[1:], h[:-1] + h[1:], h[:-1] * h[1:]
    columns = 1 + np.unique([pick(measure) for measure in measures for pick in (np.argmin, np.argmax)])
    extremes, negative = np.zeros(3), np.zeros(v.size, dtype=bool)
    for now in instants(problem):
        taps = weights(problem, now, x, v, neumann, columns=columns)
        centre = -taps.pop((0, 0))
        others = np.array(list(taps.values()))
        deficit = -2 * np.where(others < -ROUNDING * centre, others, 0.0).sum(axis=0)
        extremes = np.maximum(extremes, [deficit.max(), (2 * centre + deficit).max(), centre.max()])
        negative |= deficit.any(axis=1)
    right, left, diagonal = extremes.tolist()
    return Discs(right, left, diagonal, int(negative.sum()))


def positivity_notes(problem: Problem, x: np.ndarray, v: np.ndarray, found: Discs) -> tuple[str, ...]:
    if keeps_ratio(problem, x, v):
        return ()
    (least, most), (low, high) = ratio_limits(problem), ratios(x, v)
    seen = f"{low:.3g}" if high <= low * (1 + 1e-6) else f"{low:.3g} to {high:.3g}"
    allowed = f"outside {least:.3g} to {most:.3g}" if least <= most else "and no ratio suits the model at all times"
    effect = "no weight is negative all the same"
    if found.negative_rows:
        effect = (
            f"a weight is negative in {found.negative_rows} of its {v.size} rows, so Gershgorin's discs reach "
            f"{found.right:.3g} past the imaginary axis and prices near 0 may dip below it"
        )
    return (
        f"the mesh breaks the paper's mesh-ratio condition: variance step over log-spot step is {seen}, {allowed}; "
        f"{effect}",
    )
