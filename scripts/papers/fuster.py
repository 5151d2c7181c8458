"""Tables 2 to 4 and Figures 6 to 10 of Fuster Valls's thesis. See docs/papers/fuster.md."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import hpc_heston as hh
from hpc_heston.post.drawing import draw_surface
from hpc_heston.post.figures import SPOT, figure, line_style, save_figure
from hpc_heston.studies.markup import markdown

JOBS = Path(__file__).resolve().parents[2] / "jobs" / "fuster"
NAMES = ("table2", "table3", "table4", "table4_stable", "greeks", "unstable")
SPOTS, VARIANCES = (8, 9, 10, 11, 12), (0.0625, 0.25)
TABLE_2 = ((1.9941, 1.1020, 0.5139, 0.2122, 0.0843), (2.0744, 1.3291, 0.7920, 0.4467, 0.2437))
TABLE_3 = ((2.0022, 1.1382, 0.5163, 0.1573, 0.0317), (2.1160, 1.3665, 0.7937, 0.4062, 0.1803))
TABLE_4 = (2.87874, 0.613901, 0.108354, 0.0196251)


def reproduce(folder: Path) -> None:
    studies = {name: hh.study(JOBS / f"{name}.toml", folder / f"{name}.h5", force=True) for name in NAMES}
    unstable = studies["unstable"].solution(0)
    sections = {
        "Table 2": _prices(studies["table2"], TABLE_2),
        "Table 3": _prices(studies["table3"], TABLE_3),
        "Table 4": _differences(studies["table4"], TABLE_4),
        "Table 4 within the bound (113)": _differences(studies["table4_stable"], ()),
        "Figure 10": f"The largest value on the mesh is {unstable.read().max():.4f}.\n",
    }
    text = "\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)
    _draw_surfaces(folder / "surfaces.png", *(studies[name].solution(0) for name in ("table2", "table3", "greeks")))
    _draw_steps(folder / "steps.png", studies["table4"], studies["table4_stable"], unstable)


def _as_in_thesis(solution: hh.Solution) -> np.ndarray:
    """Linear in the variance and a cubic spline in the spot. Unlike `at`, this leaves a price under the payoff."""
    columns = solution.read().T
    rows = ([np.interp(v0, solution.variance, column) for column in columns] for v0 in VARIANCES)
    return np.array([CubicSpline(solution.spot, row)(SPOTS) for row in rows])


def _prices(study: hh.Study, printed: tuple[tuple[float, ...], ...]) -> str:
    given = study.solution(0).model, study.solution(0).option
    found = {"printed": np.array(printed)}
    found |= {row["label"]: _as_in_thesis(study.solution(n)) for n, row in enumerate(study.rows)}
    defaults = hh.solve(*given, method="canonical-etd", spots=SPOTS, variances=VARIANCES, progress=False)
    found["defaults"] = defaults.at(*np.meshgrid(SPOTS, VARIANCES)).price
    found["reference"] = hh.reference(*given, *np.meshgrid(SPOTS, VARIANCES), tol=1e-7).price
    rows = [
        [f"{v0:g}", label, *(f"{price:.4f}" for price in prices[n])]
        for n, v0 in enumerate(VARIANCES)
        for label, prices in found.items()
    ]
    return markdown(["v", "", *(f"S = {spot}" for spot in SPOTS)], rows)


def _differences(study: hh.Study, printed: tuple[float, ...]) -> str:
    """The thesis puts the difference between two steps beside the shorter."""
    rows = []
    for n, (coarse, fine) in enumerate(zip(study.rows, study.rows[1:], strict=False)):
        order = f"{np.log2(study.rows[n - 1]['max_error'] / coarse['max_error']):.2f}" if n else ""
        theirs = f"{printed[n]:g}" if n < len(printed) else ""
        rows.append([f"{fine['time_step']:.6g}", theirs, f"{coarse['max_error']:.6g}", order])
    return markdown(["k", "printed difference", "ours", "our order"], rows)


def _draw_surfaces(path: Path, low: hh.Solution, high: hh.Solution, greeks: hh.Solution) -> None:
    panels = (
        (low, "value", "Price", r"Figure 6: $\rho = 0.1$"),
        (high, "value", "Price", r"Figure 7: $\rho = 0.7$"),
        (greeks, "delta", "Delta", "Figure 8"),
        (greeks, "vega", "Vega", "Figure 9"),
    )
    with figure(2, 2, three_d=range(4)) as (fig, axes):
        for panel, (solution, name, label, title) in zip(axes, panels, strict=True):
            # The edges are held at the payoff, so differences that touch them would dwarf the rest.
            near, rows = solution.spot <= 20, slice(None) if name == "value" else slice(3, -3)
            draw_surface(panel, solution.spot[near], solution.variance[rows], solution.read(name)[rows, near], label)
            panel.set_title(title)
    save_figure(fig, path, force=True)


def _draw_steps(path: Path, long: hh.Study, short: hh.Study, unstable: hh.Solution) -> None:
    with figure(1, 2) as (fig, (left, right)):
        for n, (study, label) in enumerate(((long, "past (113)"), (short, "within (113)"))):
            steps, differences = ([row[key] for row in study.rows] for key in ("time_step", "max_error"))
            left.loglog(steps[1:], differences[:-1], label=label, **line_style(n, marker=True))
        left.loglog(0.0625 / 2.0 ** np.arange(4), TABLE_4, "kx", markersize=8, label="printed")
        left.set(title="Table 4", xlabel="Time step $k$", ylabel=r"$\max |P_{2k} - P_k|$")
        left.legend()

        near, row = unstable.spot <= 16, np.abs(unstable.variance - 0.25).argmin()
        for n, (solution, label) in enumerate(((unstable, "$k = 0.125$"), (short.solution(0), "$k = 0.00005$"))):
            right.plot(solution.spot[near], solution.read()[row, near], label=label, **line_style(n))
        right.axhline(10, color="0.5", linewidth=0.7)
        right.set(title="Figure 10, at $v = 0.25$", xlabel=SPOT, ylabel="Price")
        right.legend()
    save_figure(fig, path, force=True)
