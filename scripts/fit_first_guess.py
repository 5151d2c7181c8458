"""Fit the table from which `price` guesses its first grid, and write it to hpc_heston/pricing/fits.py.

    .venv/bin/python scripts/fit_first_guess.py [--cases 150]

For random models and contracts it makes the first pass, and takes each direction's estimated error back to a unit
spacing by the regime's order. The logarithms are then fitted to the features by least squares.
"""

from __future__ import annotations

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from hpc_heston.discrete.domain import choose_legs
from hpc_heston.inputs.option import is_plain
from hpc_heston.inputs.quote import PRICE
from hpc_heston.pricing import fits
from hpc_heston.pricing.control import measure
from hpc_heston.pricing.features import Features, features
from hpc_heston.pricing.guess import REGIMES, guess, regime_of
from hpc_heston.pricing.refinement import target_of
from hpc_heston.pricing.sampler import Sampler
from hpc_heston.runtime.team import ALONE

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import draws  # noqa: E402

SEED = 11
# An error this far under the tolerance, as of an option that is exercised at once, says nothing about the rest.
NEGLIGIBLE = 1e-4
MOST_WORK = 5e6
HEADER = '''"""For each regime and each of the `Features`: its weight in the log of the error in x, in v and in time.

That error is for a unit spacing, or for one step. scripts/fit_first_guess.py writes this file.
"""

FITS = {'''


def drawn(count: int) -> list[tuple[tuple, float]]:
    """Cases, each with its tolerance."""
    random = np.random.default_rng(SEED)
    cases = [(case, 10 ** random.uniform(-6.5, -5)) for case in draws.europeans(10 * count, SEED)]
    for kind in ("digital", "bermudan", "barrier", "dividends"):
        cases += [(case, 1e-5) for case in draws.contracts(kind, count, SEED) if case[1].exercise != "american"]
    for model, option, v0 in draws.americans(3 * count, SEED):
        spot = option.strike * np.exp(random.uniform(-1, 1) * np.sqrt(v0 * option.maturity))
        cases.append(((model, option, spot, v0), 1e-5))
    for (model, option, _, v0), tol in cases[::5]:  # strips of spots, as an option chain has
        if is_plain(option):
            reach = random.uniform(0.5, 2.5) * np.sqrt((v0 + model.theta) / 2 * min(option.maturity, 2))
            strip = option.strike * np.exp(np.linspace(-reach, reach, random.integers(3, 40)))
            cases.append(((model, option, strip, v0), tol))
    return cases


def observations(count: int) -> dict[str, list[tuple[Features, np.ndarray]]]:
    seen = defaultdict(list)
    for (model, option, spot, v0), tol in drawn(count):
        legs = choose_legs(model, option if option.exercise != "european" else option.replace(type="put"), [v0])
        target = target_of(legs[0], np.atleast_1d(spot), np.full(np.size(spot), v0), tol)
        sampler = Sampler(legs, [target], ALONE)
        first = guess([target], target.domain, tol, sampler.gaps)
        if sampler.cost(first.requests) > MOST_WORK:
            continue
        errors, base = measure(sampler, first).parts[:, PRICE].max(axis=1) / sampler.unit, first.base
        spacings = base.x.length() / (base.columns - 1), base.v.length() / (base.rows - 1), 1 / (2 * base.steps)
        if NEGLIGIBLE * tol < errors.min() <= errors.max() < np.inf:
            logs = np.log(errors) - np.array(first.regime.orders) * np.log(spacings)
            seen[regime_of(target)].append((features(target, sampler.gaps), logs))
    return seen


def main(count: int) -> None:
    seen, lines = observations(count), [HEADER]
    for name in REGIMES:
        traits, logs = (np.array(column) for column in zip(*seen[name], strict=True))
        fit = np.linalg.lstsq(traits, logs, rcond=None)[0].round(1) + 0.0
        print(f"{name}: {len(traits)} cases, scatter {np.std(traits @ fit - logs, axis=0).round(2)}")
        rows = [
            f"        {tuple(row)},  # {feature}" for row, feature in zip(fit.tolist(), Features._fields, strict=True)
        ]
        lines += [f'    "{name}": (', *rows, "    ),"]
    Path(fits.__file__).write_text("\n".join([*lines, "}\n"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=150)
    main(parser.parse_args().cases)
