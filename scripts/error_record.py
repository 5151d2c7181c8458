"""How well `price` knows its own error, against the independent truths of tests/truths.py.

    .venv/bin/python scripts/error_record.py [--cases 10000] [--seed 0] [--search ROUNDS] [KIND ...]

It prints the table of docs/error-control.md, and each case whose error is too small. With --search it then climbs from
the worst cases of each kind towards a larger ratio of the true error to the stated one. It exits with 1 if a price
marked ok is beyond its tolerance, or fewer than 99.9% are within their error.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hpc_heston as hh
from hpc_heston.analytic.reference import Reference
from hpc_heston.inputs.quote import GREEKS

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import draws  # noqa: E402
import truths  # noqa: E402

TOLERANCES = (1e-4, 1e-5, 1e-6)
# Of the cases. An American truth takes seconds, and serves six spots at three tolerances. A chain has many prices.
SHARES = {"european": 0.33, "extreme": 0.03, "digital": 0.08, "bates": 0.07, "svcj": 0.03, "american": 0.045}
SHARES |= {"displaced": 0.02, "rough-leverage": 0.02, "chain": 0.02, "american-chain": 0.0015}
OTHERS_SHARE = 0.08


class Outcome(NamedTuple):
    ratio: float  # of the true error to the stated one
    beyond: float  # the true error over the tolerance, or 0 if the status is not ok
    ok: bool
    greeks: list[bool]  # whether each that has a truth is within its error
    seconds: float
    story: str


def judge(trial: Any, tol: float, max_work: float) -> list[Outcome]:
    """One outcome for each price of the trial."""
    start = time.process_time()
    story = f"{trial.model.model_dump(exclude_defaults=True)}, {trial.option.model_dump(exclude_defaults=True)}, "
    story += f"{np.asarray(trial.spot).tolist()}, {trial.v0!r}, {tol}, {np.asarray(trial.maturities).tolist()}"
    try:
        quote = hh.price(*trial[:4], tol, maturity=trial.maturities, max_work=max_work)
    except hh.SolveError:  # a refusal is no wrong number
        return [Outcome(math.nan, 0.0, False, [], time.process_time() - start, story)]
    seconds, distance = time.process_time() - start, np.abs(quote.price - trial.truth)
    known = [name for name in GREEKS if trial.greeks is not None and math.isfinite(getattr(trial.greeks, name))]
    greeks = [
        abs(getattr(quote, name) - getattr(trial.greeks, name)) <= getattr(quote, f"{name}_error") for name in known
    ]
    miss, ok = np.maximum(distance - trial.doubt, 0.0), np.asarray(quote.status) == "ok"
    ratios = np.where(miss > 0, miss, distance * (trial.doubt < quote.error)) / quote.error
    return [
        Outcome(ratio, beyond, met, greeks, seconds / ok.size, story)
        for ratio, beyond, met in np.broadcast(ratios, ok * miss / (tol * truths.STRIKE), ok)
    ]


def american_chains(count: int, seed: int) -> Iterator[tuple[Any, float]]:
    """Three maturities and six spots at once. Where the integral equation is in doubt, its error excuses ours."""
    random = np.random.default_rng([seed, 2])
    for n, (model, option, v0) in enumerate(draws.americans(count, seed + 1)):
        maturities = option.maturity * np.array([random.uniform(0.2, 0.5), random.uniform(0.5, 1), 1])
        spots = _american_spots(model, option.replace(maturity=maturities[1]), v0, random)
        quotes = [Reference(model, option.replace(maturity=years), 1e-7).quote(spots, v0) for years in maturities]
        truth, doubt = np.array([[quote.price, quote.error] for quote in quotes]).swapaxes(0, 1)
        yield truths.Trial(model, option, spots, v0, truth, doubt, maturities=maturities[:, None]), TOLERANCES[n % 2]


def _american_spots(model: hh.Heston, option: hh.Option, v0: float, random: np.random.Generator) -> np.ndarray:
    """From deep in the money to well out of it."""
    inward = math.sqrt(option.maturity * (v0 + model.theta) / 2) * (1 if option.type == "call" else -1)
    return option.strike * np.exp(inward * random.uniform(-1, 1.5, 6))


def american_trials(count: int, seed: int) -> Iterator[tuple[Any, float]]:
    """Six spots for each model, wherever the integral equation is accurate enough to judge."""
    random = np.random.default_rng(seed)
    for n, (model, option, v0) in enumerate(draws.americans(math.ceil(count / 18), seed)):
        model = model.replace(sigma=0, theta=v0) if n % 4 == 3 else model
        spots = _american_spots(model, option, v0, random)
        quote = Reference(model, option, 1e-7).quote(spots, v0)
        for spot, truth, doubt in zip(spots.tolist(), quote.price, quote.error, strict=True):
            for tol in TOLERANCES:
                if doubt <= tol * option.strike / 5:
                    yield truths.Trial(model, option, spot, v0, truth, doubt), tol


AMERICAN_KINDS = {"american": american_trials, "american-chain": american_chains}


def search(kind: str, rounds: int, seed: int, max_work: float) -> Outcome:
    """A random walk that keeps what is worse: half the rounds find a start, and half go on from it."""
    random, worst, point = np.random.default_rng([seed, 1]), None, None
    for turn in range(rounds):
        moved = random.random(truths.DIMENSIONS + 1)
        if turn >= rounds / 2 and point is not None:
            moved = np.clip(point + random.normal(0, 0.05, point.size) * (moved < 0.4), 0, 1)
        if (trial := truths.trial(kind, moved[1:])) is not None:
            outcome = max(judge(trial, 10 ** (-4 - 2 * moved[0]), max_work), key=lambda one: one.ratio)
            if outcome.ratio > (0 if worst is None else worst.ratio):
                worst, point = outcome, moved
    assert worst is not None
    return worst


def row(kind: str, outcomes: list[Outcome]) -> str:
    ratios, greeks = np.array([one.ratio for one in outcomes]), [held for one in outcomes for held in one.greeks]
    cells = [
        kind,
        len(outcomes),
        f"{np.mean([one.ok for one in outcomes]):.1%}",
        f"{1 - np.mean(ratios > 1):.2%}",
        f"{max(one.beyond for one in outcomes):.2f}",
        f"{1 / np.nanmedian(ratios):.0f}",
        f"{np.mean(greeks):.1%}" if greeks else "-",
        f"{1e3 * np.median([one.seconds for one in outcomes]):.0f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    kinds = [*truths.KINDS, *AMERICAN_KINDS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(kinds))
    parser.add_argument("--cases", type=int, default=10_000, help="of all kinds together")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--search", type=int, default=0, metavar="ROUNDS")
    parser.add_argument("--max-work", type=float, default=3e7)
    given = parser.parse_args()
    if unknown := set(given.kinds) - set(kinds):
        parser.error(f"unknown kind {unknown.pop()}")
    warnings.simplefilter("ignore", hh.HestonWarning)
    print("| Kind | Cases | Status ok | Within `error` | Worst ok / tol | Median `error` / true | Greeks within | ms |")
    print("|---" * 8 + "|")
    everything = []
    for kind in given.kinds or kinds:
        count = math.ceil(given.cases * SHARES.get(kind, OTHERS_SHARE))
        draw = AMERICAN_KINDS.get(kind, partial(truths.trials, kind))
        outcomes = [one for trial, tol in draw(count, given.seed) for one in judge(trial, tol, given.max_work)]
        print(row(kind, outcomes), flush=True)
        everything += outcomes
        for outcome in outcomes:
            if outcome.ratio > 1:
                print(f"{outcome.ratio:.1f} times its error: {outcome.story}", file=sys.stderr, flush=True)
        if given.search and kind in truths.KINDS:
            found = search(kind, given.search, given.seed, given.max_work)
            print(f"the search reached {found.ratio:.2f}: {found.story}", file=sys.stderr, flush=True)
    print(row("all", everything))
    return int(max(one.beyond for one in everything) > 1 or np.mean([one.ratio > 1 for one in everything]) > 1e-3)


if __name__ == "__main__":
    sys.exit(main())
