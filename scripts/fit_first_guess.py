"""Fit the table from which `price` guesses its first grid, and print it for hpc_heston/pricing/guess.py.

    .venv/bin/python scripts/fit_first_guess.py [--cases 60]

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
from hpc_heston.inputs.quote import PRICE
from hpc_heston.pricing.control import measure
from hpc_heston.pricing.guess import features, guess, regime_of
from hpc_heston.pricing.refinement import Effort, set_up
from hpc_heston.runtime.team import ALONE

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import draws  # noqa: E402

SEED = 11
# An error this far under the tolerance, as of an option that is exercised at once, says nothing about the rest.
NEGLIGIBLE = 1e-4


def main(count: int) -> None:
    drawn = [(case, 1e-6) for case in draws.europeans(8 * count, SEED)]
    for kind in ("bermudan", "barrier", "dividends"):
        drawn += [(case, 1e-5) for case in draws.contracts(kind, count, SEED) if case[1].exercise != "american"]
    random = np.random.default_rng(SEED)
    for model, option, v0 in draws.americans(2 * count, SEED):
        spot = option.strike * np.exp(random.uniform(-0.8, 0.8) * np.sqrt(v0 * option.maturity))
        drawn.append(((model, option, spot, v0), 1e-5))
    seen = defaultdict(list)
    for (model, option, spot, v0), tol in drawn:
        problems = choose_legs(model, option if option.exercise != "european" else option.replace(type="put"), [v0])
        domain, sampler = set_up(problems, np.array([spot]), np.array([v0]), Effort(tol, np.inf, ALONE))
        regime, base = guess(problems[0], domain, tol, sampler.gaps)
        errors = measure(sampler, base, regime)[1][:, PRICE, 0] / problems[0].unit
        spacings = base.x.length() / (base.columns - 1), base.v.length() / (base.rows - 1), 1 / (2 * base.steps)
        if NEGLIGIBLE * tol < errors.min() <= errors.max() < np.inf:
            logs = np.log(errors) - np.array(regime.orders) * np.log(spacings)
            seen[regime_of(problems[0], domain)].append((features(problems[0], domain), logs))
    for name, rows in seen.items():
        traits, logs = (np.array(column) for column in zip(*rows, strict=True))
        fit = np.linalg.lstsq(traits, logs, rcond=None)[0]
        table = tuple(tuple(row) for row in (fit.T.round(1) + 0.0).tolist())
        print(f'    "{name}": {table},  # {len(rows)} cases, scatter {np.std(traits @ fit - logs, axis=0).round(1)}')


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=60)
    main(parser.parse_args().cases)
