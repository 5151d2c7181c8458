"""How well `solve` knows its own error, on random cases, against truths that need no grid.

    .venv/bin/python scripts/solve_error_record.py [--scale 1] [--seed 0] [FAMILY ...]

Each case is read at a few points about the one that it was solved for. A point is judged only if its truth is three
times as precise as the estimate. Exits with 1 if, over all families, under 99% of the prices or of the Greeks are
within their errors, or if the median of the estimate over the true error is above 15.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hpc_heston as hh
from hpc_heston.analytic.european import closed_form_quote
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.post.snapshots import at_time
from hpc_heston.solver.cost import stepping_seconds
from hpc_heston.solver.job import Job

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import draws  # noqa: E402

NAMES = ("price", "delta", "gamma", "vega", "decay")
ERRORS = ("error", *(f"{name}_error" for name in NAMES[1:]))
GRIDS = ((257, 129, 256), (129, 65, 64), (65, 33, 32), (200, 100, 30), (100, 50, 200), (257, 40, 100), (41, 21, 20))
SMALL_GRIDS = ((65, 33, 32), (97, 49, 24), (80, 40, 50))
FOURIER_DOUBT = 1e-9  # in currency, on a strike of 100


class Case(NamedTuple):
    model: hh.Heston
    option: hh.Option
    spot: float
    v0: float
    grid: hh.Grid
    settings: dict[str, Any]
    truth: Callable[..., tuple[np.ndarray, Any]]  # at spots and variances: [quantity, point], and the price's doubt
    time: float = 0.0


def fourier(model, option, spots, variances):
    quote = closed_form_quote(model, option, spots, variances)
    return np.array([getattr(quote, name) for name in NAMES]), FOURIER_DOUBT


def integral_equation(model, option, spots, variances):
    quote = hh.reference(model, option, spots, variances, tol=1e-7)
    return quote.price[None], quote.error


def reflection(model, option, spots, variances):
    """With rho = 0 and no carry, put-call symmetry gives a barrier on the far side of the strike from the money."""
    wall, plain = option.barrier_low or option.barrier_high, hh.Option(option.type, option.strike, option.maturity)
    knocked_in = spots / wall * hh.closed_form(model, plain, wall**2 / spots, variances)
    price = knocked_in if option.knock == "in" else hh.closed_form(model, plain, spots, variances) - knocked_in
    alive = spots > wall if option.barrier_low else spots < wall
    return np.where(alive, price, np.nan)[None], FOURIER_DOUBT


def put_spread(model, option, spots, variances):
    """A put with a dividend at maturity is a spread of two puts."""
    ((_, amount),) = option.cash_dividends
    high, low = (hh.Option("put", strike, option.maturity) for strike in (option.strike + amount, amount))
    return fourier(model, high, spots, variances)[0] - fourier(model, low, spots, variances)[0], FOURIER_DOUBT


def deviation(case: Case) -> float:
    return min(math.sqrt((case.option.maturity - case.time) * (case.v0 + case.model.theta) / 2), 0.5)


def plain(count, seed, grids=GRIDS, variants=({},), kind="european") -> Iterator[Case]:
    cases = draws.europeans(count, seed) if kind == "european" else draws.contracts(kind, count, seed)
    for n, drawn in enumerate(cases):
        yield Case(*drawn, hh.Grid(*grids[n % len(grids)]), variants[n % len(variants)], fourier)


def snapshots(count, seed) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for case in plain(count, seed):
        case = case._replace(time=case.option.maturity * (1 - 10 ** random.uniform(-3, -0.3)))
        yield case._replace(spot=100 * math.exp(random.uniform(-1, 1) * deviation(case)))


def close_ends(count, seed) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for n, case in enumerate(plain(count, seed)):
        reach = math.exp(random.uniform(0.8, 3) * deviation(case))
        ends = (
            {"spot_max": max(case.spot, 100) * reach},
            {"spot_min": min(case.spot, 100) / reach},
            {"variance_max": case.v0 * random.uniform(1.6, 5)},
            {"variance_min": case.v0 * random.uniform(0.05, 0.6)},
        )
        yield case._replace(grid=case.grid.replace(**ends[n % len(ends)]))


def barriers(count, seed) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for case in plain(count, seed):
        reach = math.exp(random.uniform(0.1, 1.5) * deviation(case))
        low, high = min(case.spot, 100) / reach, max(case.spot, 100) * reach
        wall = {"barrier_low": low} if case.option.type == "call" else {"barrier_high": high}
        option = case.option.replace(knock=str(random.choice(["in", "out"])), **wall)
        yield case._replace(
            model=case.model.replace(rho=0, dividend_yield=case.model.rate), option=option, truth=reflection
        )


def dividends(count, seed) -> Iterator[Case]:
    for case in plain(count, seed):
        option = case.option.replace(type="put", cash_dividends=[(case.option.maturity, 3.0)])
        yield case._replace(option=option, truth=put_spread)


def jumping(count, seed) -> Iterator[Case]:
    for case in plain(count, seed, GRIDS[1:]):
        yield case._replace(model=case.model.replace(jump_intensity=0.5, jump_mean=-0.15, jump_std=0.2))


def americans(count, seed) -> Iterator[Case]:
    """Each truth serves several grids and methods."""
    solves = [(grid, {}) for grid in GRIDS] + [
        (GRIDS[1], {"early_exercise": rule}) for rule in ("splitting", "penalty")
    ]
    solves += [(SMALL_GRIDS[0], {"method": "implicit"}), ((65,), {"method": "canonical-etd", "lattice": "free"})]
    for model, option, v0 in draws.americans(count, seed):
        known: dict[bytes, Any] = {}

        def truth(model, option, spots, variances, known=known):
            if spots.tobytes() not in known:
                known[spots.tobytes()] = integral_equation(model, option, spots, variances)
            return known[spots.tobytes()]

        for grid, settings in solves:
            yield Case(model, option, 100.0, v0, hh.Grid(*grid), settings, truth)


def papers(count, seed, method, grids) -> Iterator[Case]:
    """On models mild enough for an even mesh, and without those whose tied steps would take many seconds."""
    for n, (model, option, v0) in enumerate(draws.americans(count, seed)):
        grid = hh.Grid(*grids[n % len(grids)])
        option = option.replace(exercise="european")
        job = Job(model, option, grid, Output(spots=[100], variances=[v0]), make_method({"name": method}))
        if stepping_seconds(job, job.method.plan(job)) < 3:
            yield Case(model, option, 100.0, v0, grid, {"method": method}, fourier)


SCHEMES = ({"order": 2}, {"order": 6}, {"scheme": "douglas"}, {"scheme": "modified-craig-sneyd"})
UNSPLIT = ({"method": "implicit"}, {"method": "implicit", "scheme": "bdf2", "order": 2})
TS = ({"method": "ts", "step_tolerance": 1e-5}, {"method": "ts", "scheme": "bdf", "adaptive": False})
# name: its cases, and how many
FAMILIES: dict[str, tuple[Callable[..., Iterator[Case]], int]] = {
    "european": (plain, 140),
    "schemes": (partial(plain, variants=SCHEMES), 84),
    "digital": (partial(plain, kind="digital"), 70),
    "barrier": (barriers, 70),
    "dividend": (dividends, 35),
    "snapshot": (snapshots, 105),
    "close-end": (close_ends, 112),
    "american": (americans, 8),
    "implicit": (partial(plain, grids=SMALL_GRIDS, variants=UNSPLIT), 18),
    "ts": (partial(plain, grids=SMALL_GRIDS, variants=TS), 8),
    "compact": (partial(papers, method="compact", grids=((97,), (129,), (150,))), 12),
    "updownwind": (partial(papers, method="updownwind", grids=((129, 65), (100, 60))), 12),
    "canonical-explicit": (partial(papers, method="canonical-explicit", grids=((97,), (150,))), 16),
    "canonical-etd": (partial(papers, method="canonical-etd", grids=((97,), (150,))), 16),
    "bates": (jumping, 24),
}


def measure(case: Case) -> tuple[np.ndarray, np.ndarray] | None:
    """The true and the estimated errors, [quantity, point]: NaN if not judged, and None with no estimate."""
    spots = case.spot * np.exp(np.tile([-0.7, -0.3, 0, 0.3, 0.7], 2) * deviation(case))
    variances = case.v0 * np.repeat([1.0, 1.5], 5)
    where = {"spots": [case.spot], "variances": [case.v0], "snapshots": [case.time] if case.time else []}
    solution = at_time(
        hh.solve(case.model, case.option, case.grid, progress=False, **where, **case.settings), case.time
    )
    spots, variances = np.clip(spots, *solution.spot[[0, -1]]), np.clip(variances, *solution.variance[[0, -1]])
    if (quote := solution.at(spots, variances)).error is None:
        return None
    truth, doubt = case.truth(case.model, solution.option, spots, variances)
    misses, bounds = np.full((2, len(NAMES), spots.size), np.nan)
    for row, exact in enumerate(truth):
        misses[row], bounds[row] = np.abs(getattr(quote, NAMES[row]) - exact), getattr(quote, ERRORS[row])
    misses[:, bounds[0] < 3 * doubt] = np.nan
    return misses, bounds


def summary(name: str, results: list[Any], seconds: float) -> bool:
    misses, bounds = (np.hstack(part) for part in zip(*filter(None, results), strict=True))
    with np.errstate(all="ignore"):
        ratios = bounds / misses
    price, greeks = (part[~np.isnan(part)] for part in (ratios[0], ratios[1:]))
    cells = [
        name,
        len(results),
        results.count(None),
        price.size,
        f"{np.mean(price >= 1):.1%}",
        f"{np.median(price):.1f}",
    ]
    cells += [f"{1 / price.min():.2f}"]
    cells += [f"{np.mean(greeks >= 1):.1%}", f"{np.median(greeks):.1f}"] if greeks.size else ["", ""]
    print("|", " | ".join(map(str, [*cells, f"{seconds:.0f}"])), "|", flush=True)
    return all(np.mean(part >= 1) >= 0.99 and np.median(part) <= 15 for part in (price, greeks) if part.size)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual number of cases")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown family {unknown.pop()}")
    warnings.simplefilter("ignore", hh.HestonWarning)
    print(
        "| Family | Solves | No estimate | Prices | Within `error` | Median `error` / true | Worst true / `error` "
        "| Greeks within | Their median | CPU s |\n" + "|---" * 10 + "|"
    )
    everything = []
    for name in arguments.families or FAMILIES:
        (cases, count), start = FAMILIES[name], time.process_time()
        seed = 100 * arguments.seed + list(FAMILIES).index(name)
        results = [measure(case) for case in cases(math.ceil(count * arguments.scale), seed)]
        summary(name, results, time.process_time() - start)
        everything += results
    return 0 if summary("all", everything, time.process_time()) else 1


if __name__ == "__main__":
    sys.exit(main())
