"""What jumps cost: a step, memory, and the time to a given accuracy against QuantLib's Bates engine."""

from __future__ import annotations

import math

from measuring import cases, child, peak_resident, table

import hpc_heston as hh

HESTON, PUT = hh.Heston(2, 0.04, 0.25, -0.5, 0.03), hh.Option("put", 100, 0.5)
BATES = HESTON.replace(jump_intensity=0.2, jump_mean=-0.5, jump_std=0.4)
MODELS = {"Heston": HESTON, "Bates": BATES, "SVCJ": BATES.replace(variance_jump_mean=0.05, jump_correlation=-0.4)}
SIZES = ((513, 257), (1025, 513), (2049, 1025))


def jumps() -> None:
    from race import race_cases  # here, so that the children that measure memory do not load QuantLib

    _steps()
    _memory()
    race_cases(cases("race_jumps"), lambda option: "Bates")


def _stepping(model: hh.Heston, size: tuple[int, int]) -> float:
    """Seconds for a point and step."""
    steps = max(2**24 // math.prod(size), 16)
    solution = hh.solve(model, PUT, hh.Grid(*size, steps), progress=False, error=False)
    return solution.info["timings"]["stepping"] / (math.prod(size) * steps)


def _steps() -> None:
    times = {(name, size): min(_stepping(MODELS[name], size) for _ in range(2)) for size in SIZES for name in MODELS}
    rows = [(f"{size[0]} × {size[1]}", *(f"{1e9 * times[name, size]:.1f}" for name in MODELS)) for size in SIZES]
    table(("Grid", *(f"{name}, ns" for name in MODELS)), rows)
    small, large = SIZES[0], SIZES[-1]
    ratio, growth = times["Bates", large] / times["Heston", large], times["Bates", large] / times["Bates", small]
    print(f"- A Bates step over a Heston step at 2049 × 1025: {ratio:.2f}")
    print(f"- Its growth for a point from 513 × 257: {growth:.2f}")


def peak_bytes(name: str) -> float:
    """In a child: the growth of the resident set over a solve of an American option with its Greeks, for each point."""

    def peak(size: tuple[int, int]) -> int:
        hh.solve(MODELS[name], PUT.replace(exercise="american"), hh.Grid(*size, 4), greeks=True, progress=False)
        return peak_resident()

    libraries = peak((33, 17))
    return (peak(SIZES[-1]) - libraries) / math.prod(SIZES[-1])


def _memory() -> None:
    for name in ("Bates", "SVCJ"):
        print(f"- Peak memory of {name} at 2049 × 1025: {child('jumps', 'peak_bytes', name):.0f} bytes a point")
    print(flush=True)
