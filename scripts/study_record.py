"""How often a study's own error bars hold, and its extrapolated prices gain, on random problems with no reference.

python scripts/study_record.py [--seed 1] [--problems 40]

Each problem is a ladder of 2, 3 and 4 levels from 33 x 17 points and 16 steps, judged by `hh.reference`.
"""

from __future__ import annotations

import argparse
import math
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import hpc_heston as hh
from hpc_heston.runtime.tables import print_table

SPOTS, STRIKE = [80.0, 92.0, 100.0, 120.0], 100.0
# Each with the most levels that it solves in a few seconds.
METHODS: list[tuple[dict[str, Any], int]] = [
    ({"name": "adi"}, 4),
    ({"name": "adi", "early_exercise": "splitting"}, 4),
    ({"name": "adi", "order": 2, "scheme": "douglas"}, 4),
    ({"name": "adi", "early_exercise": "penalty"}, 4),
]
SLOWER: list[tuple[dict[str, Any], int]] = [({"name": name}, 3) for name in ("implicit", "updownwind", "compact")]


def problem(random: np.random.Generator, exercise: str) -> dict[str, Any]:
    kappa, theta = random.uniform(0.5, 5), random.uniform(0.02, 0.2)
    feller = math.exp(random.uniform(math.log(0.3), math.log(6)))
    model = {"kappa": kappa, "theta": theta, "sigma": min(math.sqrt(2 * kappa * theta / feller), 1.2)}
    model |= {"rho": random.uniform(-0.9, 0.5), "rate": random.uniform(0.01, 0.1)}
    model["dividend_yield"] = random.uniform(0, 0.06)
    option = {"type": str(random.choice(["put", "put", "call"])), "strike": STRIKE, "exercise": exercise}
    option["maturity"] = math.exp(random.uniform(math.log(0.1), math.log(2)))
    return {"model": model, "option": option, "output": {"spots": SPOTS, "variances": [theta / 3, 1.5 * theta]}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--problems", type=int, default=40)
    asked = parser.parse_args()
    random = np.random.default_rng(asked.seed)
    warnings.simplefilter("ignore", hh.HestonWarning)
    shares: dict[tuple[str, int], list[float]] = defaultdict(list)  # true errors over their bars
    gains: dict[tuple[str, int], list[bool]] = defaultdict(list)
    for number in range(asked.problems):
        print(f"problem {number}", file=sys.stderr)
        exercise = ("european", "american")[number % 2]
        tables = problem(random, exercise)
        given = hh.Heston(**tables["model"]), hh.Option(**tables["option"])
        truth = hh.reference(*given, SPOTS, np.array(tables["output"]["variances"])[:, None], tol=1e-5)
        for method, most in [*METHODS, SLOWER[number % len(SLOWER)]]:
            if exercise == "european" and "early_exercise" in method:
                continue
            with tempfile.TemporaryDirectory() as folder:
                for levels in range(2, most + 1):
                    job = tables | {"method": method, "study": {"levels": levels, "reference": "none"}}
                    study = hh.study(job, Path(folder, "study.h5"), force=True, progress=False)
                    finest = [row for row in study.prices if row["level"] == levels - 1]
                    for answer, raw, price, doubt in zip(
                        study.answers, finest, truth.price.flat, truth.error.flat, strict=False
                    ):
                        miss, raw_miss = abs(answer["price"] - price), abs(raw["price"] - price)
                        shares[exercise, levels].append(max(miss - doubt, 0) / answer["error"])
                        if answer["source"] == "extrapolated" and abs(miss - raw_miss) > doubt:
                            gains[exercise, levels].append(miss < raw_miss)
                        if miss - doubt > answer["error"]:
                            print(f"problem {number}, {method}, {levels} levels: off by {miss:.1e} in", answer)
    rows = []
    for key, found in sorted(shares.items()):
        bars = np.array(found)[~np.isnan(found)]
        counts = len(found), bars.size, int((bars <= 1).sum())
        rows.append([*key, *counts, f"{np.median(bars):.2f}", f"{bars.max():.2f}", len(gains[key]), sum(gains[key])])
    columns = "exercise levels prices bars held median_share largest_share extrapolated closer"
    print_table(columns.split(), rows, "table")


if __name__ == "__main__":
    main()
