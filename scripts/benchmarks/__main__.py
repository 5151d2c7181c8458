"""Run the named benchmarks, or all of them, and print their tables in Markdown."""

from __future__ import annotations

import argparse
import platform
from pathlib import Path

import chain
import contracts
import fourier
import grids
import jumps
import race
import startup
import traffic
import unsplit

PARTS = {
    "race": race.race,
    "contracts": contracts.contracts,
    "chain": chain.chain,
    "strikes": fourier.strikes,
    "calibration": fourier.calibration,
    "steps": grids.steps,
    "memory": grids.memory,
    "ranks": grids.ranks,
    "unsplit": unsplit.unsplit,
    "jumps": jumps.jumps,
    "startup": startup.startup,
    "traffic": traffic.traffic,
}

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("names", nargs="*", metavar="PART", help=", ".join(PARTS))
parser.add_argument("--figure", type=Path, metavar="FOLDER", help="draw work-precision.png there; alone, do no more")
given = parser.parse_args()
if unknown := set(given.names) - set(PARTS):
    parser.error(f"'{unknown.pop()}' is not a benchmark; use {', '.join(PARTS)}")
if given.figure and not given.figure.is_dir():
    parser.error(f"--figure: there is no folder {given.figure}")
cpu = Path("/proc/cpuinfo")
models = (
    [line.partition(":")[2].strip() for line in cpu.read_text().splitlines() if "model name" in line]
    if cpu.exists()
    else []
)
print(f"{len(models)} x {models[0]}" if models else platform.machine(), f"with Python {platform.python_version()}")
for name in given.names or ([] if given.figure else PARTS):
    print(f"\n## {name}\n", flush=True)
    PARTS[name]()
if given.figure:
    race.precision(given.figure)
