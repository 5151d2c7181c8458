"""Time to a given accuracy, against QuantLib."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from measuring import Case, cases, fastest, table
from rival import quantlib_price

import hpc_heston as hh


def race() -> None:
    race_cases(cases(), lambda option: option.exercise.capitalize())


def race_cases(raced: Sequence[Case], kind: Callable[[hh.Option], str]) -> None:
    """`price`, which finds its own grids and estimates its error, against QuantLib on its best grid.

    A geometric mean follows for each `kind` of option. It leaves out the cases where the search found no grid for
    QuantLib, whose ratios are lower bounds.
    """
    rows, ratios = [], defaultdict(list)
    for case in raced:
        option = case.given[1]
        theirs, their_price = fastest(partial(quantlib_price, *case.given, case.quantlib_grid), least=2)
        ours, quote = fastest(partial(hh.price, *case.given, tol=case.tolerance))
        their_error, our_error = (abs(price - case.reference) / option.strike for price in (their_price, quote.price))
        if our_error > case.tolerance or quote.status != "ok":
            raise SystemExit(f"{case.name}: price missed its tolerance, with an error of {our_error:.1e}")
        if case.quantlib_reaches:
            if their_error > 1.2 * case.tolerance:
                raise SystemExit(f"{case.name}: QuantLib's stored grid has an error of {their_error:.1e}")
            ratios[kind(option)].append(theirs / ours)
        ratio = "over " * (not case.quantlib_reaches) + _figure(theirs / ours)
        errors = (f"{error:.1e}" for error in (their_error, our_error, quote.error / option.strike))
        rows.append((case.name, f"{case.tolerance:g}", _figure(1e3 * theirs), f"{1e3 * ours:.2f}", ratio, *errors))
    table(("Case", "tol", "QuantLib ms", "`price` ms", "Ratio", "QuantLib's error", "Our error", "Our bound"), rows)
    for name, found in ratios.items():
        print(f"- {name}: {_figure(geometric_mean(found))} times, the geometric mean of {len(found)}", flush=True)


def _figure(number: float) -> str:
    return f"{number:.0f}" if number >= 10 else f"{number:.1f}"


def precision(folder: Path) -> None:
    """Error against time for a European and an American case, along each side's refinement."""
    from hpc_heston.post.figures import figure, line_style, save_figure

    path = folder / "work-precision.png"
    chosen = [case for case in cases() if case.name in ("hout-foulon-1", "ikonen-toivanen")]
    with figure(1, 2) as (drawing, axes):
        for case, plot in zip(chosen, axes, strict=True):
            option = case.given[1]
            european = option.exercise == "european"
            truth = hh.reference(*case.given).price
            grids = [
                tuple(max(round(n * scale), 6) for n in case.quantlib_grid) for scale in (1 / 8, 1 / 4, 1 / 2, 1, 1.5)
            ]
            theirs = [fastest(partial(quantlib_price, *case.given, grid), 0.2, 1) for grid in grids]
            tolerances = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8) if european else (1e-4, 1e-5, 3e-6, 1e-6, 3e-7)
            ours = [fastest(partial(hh.price, *case.given, tol=tol), 0.2) for tol in tolerances]
            for style, label, points in (
                (0, "hpc_heston: true error", [(time, abs(quote.price - truth)) for time, quote in ours]),
                (2, "hpc_heston: stated bound", [(time, quote.error) for time, quote in ours]),
                (1, "QuantLib: true error", [(time, abs(price - truth)) for time, price in theirs]),
            ):
                times, errors = zip(*points, strict=True)
                plot.loglog(times, [error / option.strike for error in errors], label=label, **line_style(style, True))
            title = f"{option.exercise.capitalize()} {option.type} ({case.name})"
            plot.set(xlabel="Seconds on one core", ylabel="Error / strike", title=title)
        axes[0].legend()
    save_figure(drawing, path, True)
    print(f"drew {path}")
