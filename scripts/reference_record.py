"""How well `reference` knows its own error for American options, on random models.

    .venv/bin/python scripts/reference_record.py [--cases 40] [--seed 0] [--tol 1e-6 1e-8] [--verbose]

Each model is priced at five spots, from beside the exercise boundary to out of the money. The first table compares each
tolerance with a solve at a tenth of the last, where that solve's own error is small enough to judge. That shows whether
the estimate keeps up with the convergence. The second compares with the PDE, which shares no numerics, and so shows
whether the limit is right. Exits with 1 if under 99% of the errors are within their estimates in the first table, or
under 95% in the second.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import hpc_heston as hh
from hpc_heston.analytic.reference import Reference

PDE_TOLERANCE = 1e-6


class Outcome(NamedTuple):
    """One model at one tolerance: the quote, and the CPU seconds up to it."""

    quote: hh.Quote
    seconds: float


def draws(count: int, seed: int) -> Iterator[tuple[hh.Heston, hh.Option, float]]:
    """(model, option, v0), with the strike 1. A third are calls."""
    random = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    for _ in range(count):
        model = hh.Heston(
            kappa=spread(0.2, 8),
            theta=spread(0.005, 0.5),
            sigma=random.uniform(0.05, 1.5),
            rho=random.uniform(-0.95, 0.7),
            rate=random.uniform(0, 0.1),
            dividend_yield=random.uniform(0, 0.05),
        )
        kind = "call" if random.uniform() < 1 / 3 else "put"
        yield model, hh.Option(kind, 1, spread(0.01, 5), "american"), spread(0.005, 0.5)


def spots(model: hh.Heston, option: hh.Option, v0: float) -> np.ndarray:
    edge = np.clip(math.log(Reference(model, option, 0.1).boundary(v0)), -2, 2)
    outwards = min(math.sqrt(option.maturity * v0), 0.5) * (1 if option.type == "put" else -1)
    return np.exp([0.95 * edge, 0.75 * edge, 0.4 * edge, 0, outwards])


def outcomes(
    model: hh.Heston, option: hh.Option, at: np.ndarray, v0: float, tolerances: list[float]
) -> dict[float, Outcome]:
    """A tighter tolerance goes on from the resolutions of a looser one, just as a new call would pass through them."""
    truth, start = Reference(model, option), time.process_time()
    return {
        tol: Outcome(truth.quote(at, v0, tol=tol), time.process_time() - start)
        for tol in (*sorted(tolerances, reverse=True), min(tolerances) / 10)
    }


def self_table(cases: list[dict[float, Outcome]]) -> bool:
    print("| tol | Prices judged | Status ok | Within `error` | Worst true / `error` | Median `error` / true ", end="")
    print("| Median s | 90th percentile s |\n" + "|---" * 8 + "|")
    best = [case[min(case)].quote for case in cases]
    truth, doubt = np.concatenate([q.price for q in best]), np.concatenate([q.error for q in best])
    sound = True
    for tol in list(cases[0])[:-1]:
        quotes, seconds = zip(*(case[tol] for case in cases), strict=True)
        miss, error = abs(np.concatenate([q.price for q in quotes]) - truth), np.concatenate([q.error for q in quotes])
        judged = (doubt < error / 2) & (miss > 0)
        ratio = (miss / error)[judged]
        print(
            f"| {tol:g} | {judged.sum()} | {np.mean(error <= tol):.1%} | {np.mean(ratio <= 1):.1%} | {ratio.max():.2f} "
            f"| {1 / np.median(ratio):.0f} | {np.median(seconds):.1f} | {np.quantile(seconds, 0.9):.1f} |"
        )
        sound &= np.mean(ratio <= 1) >= 0.99
    return sound


def pde_table(pairs: list[tuple[hh.Quote, hh.Quote]]) -> bool:
    gap = np.concatenate([abs(ours.price - pde.price) for ours, pde in pairs])
    held = np.mean(gap <= np.concatenate([ours.error + pde.error for ours, pde in pairs]))
    print("\n| PDE's tol | Prices | Within both errors | Median difference | Largest |\n" + "|---" * 5 + "|")
    print(f"| {PDE_TOLERANCE:g} | {gap.size} | {held:.1%} | {np.median(gap):.0e} | {gap.max():.0e} |")
    return held >= 0.95


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-5, 1e-6, 1e-7, 1e-8])
    parser.add_argument("--verbose", action="store_true", help="print a line for each model")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hh.HestonWarning)
    cases, pairs = [], []
    for model, option, v0 in draws(arguments.cases, arguments.seed):
        at = spots(model, option, v0)
        cases.append(case := outcomes(model, option, at, v0, arguments.tol))
        best, pde = case[min(case)].quote, hh.price(model, option, at, v0, tol=PDE_TOLERANCE, max_work=1e8)
        pairs.append((best, pde))
        if arguments.verbose:
            steps = (
                f"{abs(quote.price - best.price).max():.0e} ({quote.error.max():.0e}) {seconds:.1f} s"
                for quote, seconds in case.values()
            )
            print(model, option, v0, *steps, f"PDE {abs(pde.price - best.price).max():.0e}", sep="; ", flush=True)
    return 0 if self_table(cases) & pde_table(pairs) else 1


if __name__ == "__main__":
    sys.exit(main())
