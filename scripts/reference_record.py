"""How well `reference` knows its own error for American options, on random models.

    .venv/bin/python scripts/reference_record.py [--cases 12] [--seed 0] [--tol 1e-6 1e-8] [--verbose]

There are `--cases` ordinary models, from tests/draws.py, and as many from far wider ranges. Each takes about 15 s, and
is priced at five spots, from beside the exercise boundary to out of the money. Each tolerance is judged twice. A solve
at a tenth of the last, where its own error is small enough, shows whether the estimate keeps up with the convergence.
The PDE, which shares no numerics, shows whether the limit is right. Exits with 1 if under 99% of the errors are within
their estimates by the first, or under 95% by the second.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hpc_heston as hh
from hpc_heston.analytic.reference import Reference

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from draws import americans

PDE_TOLERANCE, PDE_WORK = 1e-7, 3e8


class Outcome(NamedTuple):
    """One model at one tolerance: the quote, and the CPU seconds up to it."""

    quote: hh.Quote
    seconds: float


class Case(NamedTuple):
    outcomes: dict[float, Outcome]
    finest: hh.Quote
    pde: hh.Quote


def wide(count: int, seed: int) -> Iterator[tuple[hh.Heston, hh.Option, float]]:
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


def ordinary(count: int, seed: int) -> Iterator[tuple[hh.Heston, hh.Option, float]]:
    return ((model, option.replace(strike=1), v0) for model, option, v0 in americans(count, seed))


def run(model: hh.Heston, option: hh.Option, v0: float, tolerances: list[float]) -> Case:
    """A tighter tolerance goes on from the resolutions of a looser one, just as a new call would pass through them."""
    truth, start = Reference(model, option, 0.1), time.process_time()
    edge = np.clip(math.log(truth.boundary(v0)), -2, 2)
    outwards = min(math.sqrt(option.maturity * v0), 0.5) * (1 if option.type == "put" else -1)
    spots = np.exp([0.95 * edge, 0.75 * edge, 0.4 * edge, 0, outwards])
    outcomes = {
        tol: Outcome(truth.quote(spots, v0, tol=tol), time.process_time() - start)
        for tol in sorted(tolerances, reverse=True)
    }
    finest = truth.quote(spots, v0, tol=min(tolerances) / 10)
    return Case(outcomes, finest, hh.price(model, option, spots, v0, tol=PDE_TOLERANCE, max_work=PDE_WORK))


def joined(quotes: Sequence[hh.Quote]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([quote.price for quote in quotes]), np.concatenate([quote.error for quote in quotes])


def table(name: str, cases: list[Case]) -> bool:
    """Print a row for each tolerance, and say whether the errors held."""
    (finest, doubt), (pde, pde_error) = joined([case.finest for case in cases]), joined([case.pde for case in cases])
    sound = True
    for tol in cases[0].outcomes:
        quotes, seconds = zip(*(case.outcomes[tol] for case in cases), strict=True)
        price, error = joined(quotes)
        ratios = (abs(price - finest) / error)[(doubt < error / 2) & (price != finest)]
        agrees = abs(price - pde) <= error + pde_error
        print(
            f"| {name} | {tol:g} | {sum(quote.error.max() <= tol for quote in quotes)} of {len(cases)} "
            f"| {np.sum(error <= tol)} of {error.size} | {np.sum(ratios <= 1)} of {ratios.size} "
            f"| {ratios.max(initial=0):.2f} | {agrees.sum()} of {agrees.size} "
            f"| {np.median(seconds):.1f} | {max(seconds):.1f} |"
        )
        sound &= np.sum(ratios <= 1) >= 0.99 * ratios.size and agrees.mean() >= 0.95
    return sound


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-5, 1e-6, 1e-7, 1e-8])
    parser.add_argument("--verbose", action="store_true", help="print a line for each model")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hh.HestonWarning)
    hh.reference(hh.Heston(1, 0.04, 0, 0, 0.05), hh.Option("put", 1, 1, "american"), 1, 0.04, 0.1)  # loads the kernels
    groups: dict[str, list[Case]] = {"ordinary": [], "wide": []}
    for draws in (ordinary, wide):
        for model, option, v0 in draws(arguments.cases, arguments.seed):
            groups[draws.__name__].append(case := run(model, option, v0, arguments.tol))
            if arguments.verbose:
                steps = (
                    f"{abs(quote.price - case.finest.price).max():.0e} ({quote.error.max():.0e}) {seconds:.1f} s"
                    for quote, seconds in case.outcomes.values()
                )
                pde = f"PDE {abs(case.pde.price - case.finest.price).max():.0e} ({case.pde.error.max():.0e})"
                print(model, option, v0, *steps, pde, sep="; ", flush=True)
    print("| Draws | `tol` | Models ok | Prices ok | Within `error` of a finer solve | Worst true / `error` ", end="")
    print("| Within both errors of the PDE | Median s | Most s |\n" + "|---" * 9 + "|")
    sound = [table(name, cases) for name, cases in groups.items()]
    gaps = np.concatenate([abs(case.pde.price - case.finest.price) for cases in groups.values() for case in cases])
    print(
        f"\nThe finest solve and the PDE differ by {np.median(gaps):.0e} in the median, and {gaps.max():.0e} at most."
    )
    return 0 if all(sound) else 1


if __name__ == "__main__":
    sys.exit(main())
