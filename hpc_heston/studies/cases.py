"""From the tables of a job file to the cases of its study."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpc_heston._version import __version__
from hpc_heston.inputs.jobfile import set_key
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest
from hpc_heston.solver.job import Job
from hpc_heston.studies import first_release
from hpc_heston.studies.keys import case_key, digest_of, label_of
from hpc_heston.studies.ladder import ladder
from hpc_heston.studies.settings import COUNTS, Settings

_MOST_CASES = 10_000
_VARIABLE = ("model", "option", "grid", "method", "output", "study")


@dataclass(frozen=True)
class Case:
    """One solve. `key` is a digest of all that its result depends on."""

    index: int
    name: str
    job: Job
    key: str

    def file(self, output: Path) -> Path:
        """Where the result is kept, for the study file `output`."""
        return case_folder(output) / f"{self.job.method.name}-{self.key}.h5"


@dataclass(frozen=True)
class Series:
    """A ladder: one variant at one point of the sweep. `reference` is a keyword, a result file or a case."""

    label: str
    values: dict[str, Any]
    settings: Settings
    levels: tuple[Case, ...]
    reference: str | Path | Case


@dataclass(frozen=True)
class Design:
    """What a study is to do. A solve that several series share is in `cases` once."""

    tables: Mapping[str, Any]
    series: tuple[Series, ...]
    cases: tuple[Case, ...]
    folder: Path

    def as_first_released(self) -> Design | None:
        """The same study with the defaults, keys and numbering of release 0.1.0, if those can describe it."""
        try:
            return design(self.tables, self.folder, first_release.VERSION)
        except InputError:
            return None

    def digest(self) -> str:
        """Equal for two studies only if they give the same table."""
        return digest_of(
            [
                [one.label, [case.key for case in one.levels], one.settings.spot_range, one.settings.variance_range]
                + [getattr(one.reference, "key", None) or Path(str(one.reference)).name]
                for one in self.series
            ]
        )


def case_folder(output: Path) -> Path:
    return output.parent / f"{output.name.removesuffix('.h5')}.cases"


def as_begun(planned: Design, output: Path) -> Design:
    """The study as release 0.1.0 designed it, if most of what is in its folder was begun by that release."""
    try:
        begun = {path.name.partition(".")[0] for path in case_folder(output).iterdir()}
    except OSError:
        return planned

    def traces(one: Design) -> int:
        return sum(case.file(output).stem in begun for case in one.cases)

    now = traces(planned)
    earlier = planned.as_first_released() if len(begun) > now else None
    return earlier if earlier and traces(earlier) > now else planned


def design(tables: Mapping[str, Any], folder: Path = Path(), version: str = __version__) -> Design:
    """Expand and check a study. A stored reference is named relative to `folder`. Nothing is solved or read."""
    whole = Settings._from_table("study", tables.get("study", {}))
    size = max(len(whole.variants), 1) * math.prod(map(len, whole.sweep.values())) * whole.level_count()
    if size > _MOST_CASES:
        raise InputError("study.sweep", f"makes {size:,} cases, past the limit of {_MOST_CASES:,}; split the study")
    known: dict[str, Case] = {}

    def case(tables: dict[str, Any], *name: str) -> Case:
        with _naming(*name):
            job = Job.from_tables(tables)
            job = first_release.with_its_defaults(job) if version == first_release.VERSION else job
        key = case_key(job, version)
        job = replace(job, output=job.output.replace(error=False))  # a study measures the true errors
        return known.setdefault(key, Case(len(known), _joined(*name), job, key))

    series = []
    for label, values, own in _combinations(tables, whole):
        with _naming(label):
            settings, job = Settings._from_table("study", own.get("study", {})), Job.from_tables(own)
        rungs = [_changed(own, changes, "study.levels") for changes in ladder(job, settings)]
        levels = tuple(case(rung, label, f"level {n}") for n, rung in enumerate(rungs))
        _check_order(levels)
        reference = settings.reference
        if isinstance(reference, dict):
            reference = case(_changed(rungs[-1], reference, "study.reference"), label, "reference")
        elif "/" in reference:
            reference = folder / reference
        series.append(Series(label, values, settings, levels, reference))
    return Design(tables, tuple(series), tuple(known.values()), folder)


def _combinations(tables: Mapping[str, Any], whole: Settings) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """For each series: its label, the values that set it apart, and its tables."""
    for variant in whole.variants or [{}]:
        changes = {key: value for key, value in variant.items() if key != "label"}
        title = {"variant": str(variant.get("label", label_of(changes) or "base"))} if whole.variants else {}
        base = _changed(tables, changes, "study.variants")
        for values in itertools.product(*whole.sweep.values()):
            point = dict(zip(whole.sweep, values, strict=True))
            shown = {key: value if isinstance(value, int | float) else label_of(value) for key, value in point.items()}
            label = _joined(*title.values(), *(label_of({key: value}) for key, value in point.items()))
            yield label, title | shown, _changed(base, point, "study.sweep")


def _changed(tables: Mapping[str, Any], changes: Mapping[str, Any], field: str) -> dict[str, Any]:
    """A copy with dotted keys set. A table is laid over the job's, but a [method] that has a name replaces it."""
    new = {name: _copied(table) for name, table in tables.items()}
    for key, value in sorted(changes.items(), key=lambda item: "." in item[0]):
        section, _, rest = key.partition(".")
        if section not in _VARIABLE:
            mend = suggest(section, _VARIABLE)
            raise InputError(field, f"{shorten(key)} must start with the name of a table, as model.rho does; {mend}")
        if key == "method" and isinstance(value, str):
            value = {"name": value}
        if not rest and not isinstance(value, Mapping):
            raise InputError(field, f"{key} takes tables, not {shorten(value)}; name one of its keys, as {key}.KEY")
        if key == "method" and "name" in value:
            new["method"] = {}
        for name, entry in [(rest, value)] if rest else value.items():
            if section == "study" and (field not in ("study.sweep", "study.variants") or name in ("sweep", "variants")):
                raise InputError(field, f"cannot change study.{name}; leave it out")
            set_key(new, f"{section}.{name}", _copied(entry))
    return new


def _copied(value: Any) -> Any:
    return {key: _copied(entry) for key, entry in value.items()} if isinstance(value, Mapping) else copy.copy(value)


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


@contextmanager
def _naming(*name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.field, error.problem + (f" (in {_joined(*name)})" if any(name) else "")) from None


def _check_order(levels: tuple[Case, ...]) -> None:
    for n, pair in enumerate(itertools.pairwise(levels), 1):
        counts = [[getattr(case.job.grid, name) for case in pair] for name in COUNTS]
        if pair[0] is pair[1] or any(coarse and fine and fine < coarse for coarse, fine in counts):
            raise InputError(
                "study.levels", f"level {n} is no finer than the one before; go from coarse to fine, or raise the ratio"
            )
