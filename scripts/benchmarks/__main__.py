"""Run the named benchmarks, or all of them, and print their tables in Markdown."""

from __future__ import annotations

import platform
import sys
from pathlib import Path

import contracts
import fourier
import grids
import jumps
import race
import startup
import traffic

PARTS = {
    "race": race.race,
    "contracts": contracts.contracts,
    "strikes": fourier.strikes,
    "calibration": fourier.calibration,
    "steps": grids.steps,
    "memory": grids.memory,
    "ranks": grids.ranks,
    "jumps": jumps.jumps,
    "startup": startup.startup,
    "traffic": traffic.traffic,
    "precision": race.precision,
}

names = sys.argv[1:] or list(PARTS)
if unknown := set(names) - set(PARTS):
    print(f"error: '{unknown.pop()}' is not a benchmark; use {', '.join(PARTS)}", file=sys.stderr)
    sys.exit(2)
cpu = Path("/proc/cpuinfo")
models = (
    [line.partition(":")[2].strip() for line in cpu.read_text().splitlines() if "model name" in line]
    if cpu.exists()
    else []
)
print(f"{len(models)} x {models[0]}" if models else platform.machine(), f"with Python {platform.python_version()}")
for name in names:
    print(f"\n## {name}\n", flush=True)
    PARTS[name]()
