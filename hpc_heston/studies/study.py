"""`Study`: a study file with its tables and plots."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from hpc_heston.post.figures import save_figure
from hpc_heston.results.study_file import StudyFile
from hpc_heston.runtime.paths import user_path
from hpc_heston.studies.plots import plot_study
from hpc_heston.studies.report import as_html, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study(StudyFile):
    """A study file, opened. Nothing here is collective.

    rows     a dictionary for each level of each series, coarse to fine; a figure that does not exist is NaN
    prices   one for each level at each of the job's spots and variances
    answers  one for each series at each of those points: the best `price`, and the `error` within which it lies
    info     the job, the library versions and the study's digest
    """

    def _repr_html_(self) -> str:
        return as_html(self)

    def table(self, format: str = "table", which: str = "errors") -> str:
        """The "errors", "rates", "prices" or "answers" as "table", "csv", "json", "markdown" or "latex"."""
        return render(self, format, which)

    def plot(
        self, kind: str = "convergence", path: str | os.PathLike[str] | None = None, *, force: bool = False
    ) -> Figure:
        """A Matplotlib figure of the kind "convergence", "work", "error" or "rate"; saved if `path` is given."""
        made = plot_study(self, kind)
        if path is not None:
            save_figure(made, user_path(path), force, "path")
        return made
