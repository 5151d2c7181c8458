"""The `[slurm]` table: a site's profile, with the job's own keys laid over it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from hpc_heston.cluster import SLURM_FILES
from hpc_heston.cluster.commands import hardware
from hpc_heston.inputs.duration import to_seconds
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.spec import Count, Many, NonNegative, Positive, Spec, Word, to_count
from hpc_heston.runtime.errors import HestonError, InputError
from hpc_heston.runtime.messages import shorten, suggest
from hpc_heston.runtime.paths import user_path

_HARDWARE = ("nodes", "cores_per_node", "memory_per_node", "longest_time")
# sbatch options that `submit` sets, or that would undo its work, with the key to use instead.
_TAKEN = {
    "ntasks": "ranks",
    "time": "time",
    "mem": "memory_per_rank",
    "mem-per-cpu": "memory_per_rank",
    "partition": "partition",
    "account": "account",
    "nodes": "nodes",
    "no-requeue": "requeues",
} | dict.fromkeys(("array", "chdir", "signal", "output", "open-mode", "wrap"), "")


def _name(value: Any) -> str:
    if isinstance(value, bool) or not re.fullmatch(r"\w[\w.,+/:@-]*", text := str(value), re.ASCII):
        raise ValueError(f"must be a name of letters, digits and _.,+/:@-, not {shorten(value)}")
    return text


def _option(text: str) -> str:
    if not (found := re.fullmatch(r"--([a-z][a-z-]*)(=[\w.,+/:@=&|*\[\]()-]+)?", text, re.ASCII)):
        raise ValueError(f"must each read --name or --name=value, with no space, quote or %, not {shorten(text)}")
    if found[1] in _TAKEN:
        mend = f"use the key {_TAKEN[found[1]]}" if _TAKEN[found[1]] else "leave it out"
        raise ValueError(f"cannot hold --{found[1]}, which submit decides; {mend}")
    return text


def _minutes(value: Any) -> float:
    if (seconds := to_seconds(value)) < 60:
        raise ValueError(f"must be at least a minute, since Slurm counts in minutes, not {shorten(value)}")
    return seconds


Name = Annotated[str, BeforeValidator(_name)]
Seconds = Annotated[float, BeforeValidator(_minutes)]


class Profile(Spec):
    """Memory is in GB of 2^30 bytes, as Slurm counts it. `ranks`, `time` and `memory_per_rank` replace estimates."""

    nodes: Annotated[Count, Field(le=10**6)] = 1
    cores_per_node: Annotated[Count, Field(le=10**4)] = 1
    memory_per_node: Annotated[NonNegative, Field(le=1e5)] = 0.0  # 0 where Slurm does not count memory
    longest_time: Seconds = 86400.0
    slowness: Annotated[Positive, Field(le=1e6)] = 1.0

    launcher: Annotated[Literal["mpiexec", "srun"], Word] = "mpiexec"
    mpi: Name | None = None
    partition: Name | None = None
    account: Name | None = None
    options: Annotated[tuple[Annotated[str, AfterValidator(_option)], ...], Many] = ()
    modules: Annotated[tuple[Name, ...], Many] = ()
    setup: Annotated[tuple[str, ...], BeforeValidator(lambda one: [one] if isinstance(one, str) else one)] = ()
    requeues: Annotated[int, BeforeValidator(to_count), Field(ge=0, le=10**4)] = 20
    simultaneous: Count | None = None

    ranks: Annotated[Count, Field(le=10**7)] | None = None
    time: Seconds | None = None
    memory_per_rank: Annotated[Positive, Field(le=1e5)] | None = None


def load_profile(own: Any, named: str | None, folder: Path) -> Profile:
    """From a job's table `own` and the profile that is `named`, or that it names, relative to its `folder`."""
    if not isinstance(own, Mapping):
        raise InputError("slurm", "must be a table: write [slurm] with its keys on the lines below")
    if "setup" in own:
        raise InputError("slurm.setup", "holds shell commands, which a job may not; move it to a profile")
    own = dict(own)
    in_job = own.pop("profile", None)
    if named is not None:
        table = _read(named, Path(), "--profile") | own
    else:
        table = own if in_job is None else _read(str(in_job), folder, "slurm.profile") | own
    profile = Profile._from_table("slurm", table)
    if profile.mpi and profile.launcher != "srun":
        raise InputError("slurm.mpi", 'is for srun; set launcher = "srun" or leave it out')
    if missing := [key for key in _HARDWARE if key not in table]:
        try:
            profile = Profile._from_table(
                "slurm", hardware(profile.partition or os.environ.get("SBATCH_PARTITION")) | table
            )
        except HestonError as error:
            problem = f"is not given, and {error}; or give a profile that has it, as --profile baylor"
            raise InputError(f"slurm.{missing[0]}", problem) from None
    return profile


def _read(name: str, folder: Path, field: str) -> dict[str, Any]:
    shipped = {path.stem: path for path in sorted((SLURM_FILES / "profiles").glob("*.toml"))}
    is_path = "/" in name or name.lower().endswith(".toml")
    if not is_path and name.lower() not in shipped:
        raise InputError(field, f"{shorten(name)} is neither a .toml file nor a profile; {suggest(name, shipped)}")
    path = folder / user_path(name, field) if is_path else shipped[name.lower()]
    try:
        tables = read_tables(path)
    except InputError as error:
        raise InputError(field, error.problem) from None
    if list(tables) != ["slurm"] or not isinstance(tables["slurm"], dict):
        raise InputError(field, f"{path} must hold the one table [slurm], as slurm/profiles/template.toml does")
    return tables["slurm"]
