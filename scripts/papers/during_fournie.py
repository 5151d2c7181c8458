"""The experiments of Düring and Fournié (2010). See docs/papers/during-fournie.md."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import hpc_heston as hh
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.inputs.model import coefficients
from hpc_heston.methods.base import Stepper
from hpc_heston.methods.papers.compact.fourier import amplification, symbol
from hpc_heston.methods.papers.compact.method import RawStepper
from hpc_heston.methods.petsc.implicit.method import Implicit
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.post.drawing import draw_map, draw_surface
from hpc_heston.post.figures import SPOT, figure, line_style, save_figure
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.team import ALONE
from hpc_heston.solver.job import Job
from hpc_heston.solver.run import prepare, run_job
from hpc_heston.studies.markup import markdown

JOBS = Path(__file__).resolve().parents[2] / "jobs" / "during_fournie"
NAMES = ("convergence", "stability", "american")


class _RawSecondOrder(Implicit):
    """The paper's rival for a payoff that is not smoothed, which `implicit` does not offer."""

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> Stepper:
        return RawStepper(Central(problem, plan, partition, 2), self)


def reproduce(folder: Path) -> None:
    convergence, stability, american = (hh.study(JOBS / f"{n}.toml", folder / f"{n}.h5", force=True) for n in NAMES)
    sections = {
        "Figures 1 and 2": convergence.table("markdown", "errors"),
        "The largest error from the raw payoff": _raw_errors(convergence),
        "Figure 3: the l2 error": _stability_table(stability),
        "The largest |G| - 1 of Crank-Nicolson at k/h² = 1": _amplification_table(stability.solution(0).model),
        "Figures 4 and 5": _prices(american),
    }
    text = "\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)
    _draw_errors(folder / "errors.png", convergence, stability)
    _draw_surfaces(folder / "surfaces.png", american)


def _raw_errors(study: hh.Study) -> str:
    rows = []
    for n, row in enumerate(study.rows):
        if row["label"].endswith("raw"):
            job = replace(Job.from_tables(study.solution(n).info["job"]), method=_RawSecondOrder())
            rival = run_job(job, prepare(job, ALONE), ALONE, progress=False)
            spots, variances, _ = study.error(n)
            where = spots, variances[:, None]
            error = np.abs(rival.at(*where).price - hh.closed_form(job.model, job.option, *where)).max()
            ours = row["max_error"]
            rows.append([f"{row['spot_step']:g}", f"{ours:.2e}", f"{error:.2e}", f"{error / ours:.2f}"])
    return markdown(["h", "compact", "second order", "ratio"], rows)


def _plane(study: hh.Study, rho: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mesh ratios and the steps h, both rising, and the errors [h, ratio]."""
    rows = [row for row in study.rows if row["values"]["model.rho"] == rho]
    table = np.array([(row["time_step"] / row["spot_step"] ** 2, row["spot_step"], row["l2_error"]) for row in rows])
    ratios, steps, errors = table.reshape(-1, rows[-1]["level"] + 1, 3)[::-1, ::-1].T
    return ratios[0], steps[:, 0], errors


def _stability_table(study: hh.Study) -> str:
    rows = []
    for rho in (-0.5, 0.0):
        ratios, steps, errors = _plane(study, rho)
        rows += [[f"{rho:g}", f"{h:g}", *(f"{e:.2e}" for e in line)] for h, line in zip(steps, errors, strict=True)]
    return markdown(["rho", "h", *(f"k/h² = {ratio:.3g}" for ratio in ratios)], rows)


def _amplification_table(model: hh.Heston) -> str:
    steps = (0.2, 0.1, 0.05, 0.025)
    cases: dict[str, dict[str, Any]] = {
        "Table 1": {},
        "r = rho = 0": {"rate": 0, "rho": 0},
        "r = rho = 0, theta = 0.02": {"rate": 0, "rho": 0, "theta": 0.02},
    }
    rows = []
    for label, changes in cases.items():
        now = coefficients(model.replace(**changes), 0.0)
        rates = (symbol(now, now.rate, np.arange(now.sigma * h, 0.16, now.sigma * h), h, now.sigma * h) for h in steps)
        excess = (np.abs(amplification(one, h**2)).max() - 1 for one, h in zip(rates, steps, strict=True))
        rows.append([label, *(f"{round(value, 12) + 0:.2g}" for value in excess)])
    return markdown(["model", *(f"h = {h:g}" for h in steps)], rows)


def _prices(study: hh.Study) -> str:
    american, european = study.solution(0), study.solution(1)
    model, spots, variances = american.model, (90, 100, 110), (0.01, 0.04)
    truth = hh.reference(model, american.option, *np.meshgrid(spots, variances), tol=1e-7)
    rows = []
    for (v0, spot), reference in zip(product(variances, spots), truth.price.flat, strict=True):
        prices = [american.at(spot, v0).price, reference, european.at(spot, v0).price]
        prices.append(hh.closed_form(model, european.option, spot, v0))
        rows.append([f"{spot:g}", f"{v0:g}", *(f"{price:.4f}" for price in prices)])
    table = markdown(["S", "v", "American", "reference", "European", "closed form"], rows)
    return f"{table}\nPSOR takes {american.read('steps/psor_iterations').mean():.1f} sweeps a step.\n"


def _draw_errors(path: Path, convergence: hh.Study, stability: hh.Study) -> None:
    with figure(2, 2) as (fig, axes):
        norms = ("l2_error", "Figure 1: $l_2$ error"), ("max_error", "Figure 2: largest error")
        for panel, (norm, title) in zip(axes, norms, strict=False):
            for n in range(convergence.rows[-1]["series"] + 1):
                rows = [row for row in convergence.rows if row["series"] == n]
                steps, errors = ([row[key] for row in rows] for key in ("spot_step", norm))
                panel.loglog(steps, errors, label=rows[0]["label"], **line_style(n, marker=True))
            panel.set(title=title, xlabel="$h$", ylabel="Error")
            panel.set_xticks(steps, [f"{h:g}" for h in steps])
            panel.set_xticks([], minor=True)
        axes[0].set_ylim(bottom=1e-6)
        axes[0].legend(loc="lower right")
        planes = {rho: _plane(stability, rho) for rho in (-0.5, 0.0)}
        both = np.array([plane[2] for plane in planes.values()])
        for panel, (rho, (ratios, widths, plane)) in zip(axes[2:], planes.items(), strict=True):
            across, down, limits = np.arange(ratios.size), np.arange(widths.size), (both.min(), both.max())
            draw_map(panel, across, down, plane, "$l_2$ error", scale="log", limits=limits, names=("$k/h^2$", "$h$"))
            panel.set_xticks(across, [f"{ratio:.3g}" for ratio in ratios])
            panel.set_yticks(down, [f"{h:g}" for h in widths])
            panel.set_title(rf"Figure 3: $\rho = {rho:g}$")
    save_figure(fig, path, force=True)


def _draw_surfaces(path: Path, study: hh.Study) -> None:
    with figure(2, 2, three_d=[0, 1]) as (fig, axes):
        for n, title in enumerate(("Figure 4: American put", "Figure 5: European put")):
            solution = study.solution(n)
            near, low = (solution.spot >= 75) & (solution.spot <= 125), solution.variance <= 0.08
            spots = solution.spot[near]
            draw_surface(axes[n], spots, solution.variance[low], solution.read()[low][:, near], "Price")
            axes[n].set_title(title)
            for m, v0 in enumerate((0.01, 0.04)):
                axes[n + 2].plot(spots, solution.at(spots, v0).price, label=f"v = {v0}", **line_style(m))
            axes[n + 2].plot([75, 100, 125], [25, 0, 0], label="payoff", **line_style(2))
            axes[n + 2].set(xlabel=SPOT, ylabel="Price")
            axes[n + 2].legend()
    save_figure(fig, path, force=True)
