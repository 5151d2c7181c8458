"""A seeded campaign of faults, at random moments of `run`, `study` and `price -o`.

    .venv/bin/python scripts/faults [--trials 300] [--seed 0] [--first 0]

Each trial must end within a time limit, say nothing false, and give the answer of an undisturbed run once it is run
again. Prints a line for each trial and a count of the outcomes, and exits with 1 if any trial failed. The seed and a
trial's number fix its command, ranks, fault and moment; `--first N --trials 1` repeats trial N.
"""

from __future__ import annotations

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from injuries import FAULTS  # noqa: E402
from trial import Bench, Failure  # noqa: E402
from workloads import WORKLOADS  # noqa: E402


def campaign(folder: Path, seed: int, numbers: range) -> bool:
    bench, outcomes = Bench(folder), Counter[tuple[str, str]]()
    pairs = [(workload, fault) for fault in FAULTS for workload in WORKLOADS]
    random.Random(seed).shuffle(pairs)
    for number in numbers:
        workload, fault = pairs[number % len(pairs)]
        try:
            outcome, detail = bench.trial(workload, fault, random.Random(f"{seed} {number}")), ""
        except Failure as failure:
            outcome, detail = "FAILED", f": {failure}"
        outcomes[fault.name, outcome] += 1
        print(f"{number:4} {workload.name:6} {fault.name:14} {outcome}{detail}", flush=True)
    print()
    for (name, outcome), count in sorted(outcomes.items()):
        print(f"{name:14} {outcome:10} {count:4}")
    failed = sum(count for (_, outcome), count in outcomes.items() if outcome == "FAILED")
    minutes = (os.times().children_user + os.times().children_system + os.times().user) / 60
    print(f"{failed} of {len(numbers)} trials failed, with seed {seed}, in {minutes:.1f} CPU minutes")
    return not failed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first trial")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the folder and the processes are cleared away
    if given.inside:
        return not campaign(given.inside, given.seed, range(given.first, given.first + given.trials))
    # With mounts and processes of its own, so that the disk that it fills is its own and nothing outlives it.
    apart = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    apart += ["--map-root-user"] * (os.geteuid() != 0)
    with tempfile.TemporaryDirectory(prefix="faults-") as folder:
        return subprocess.run([*apart, sys.executable, *sys.argv, "--inside", folder]).returncode


sys.exit(main())
