"""What decides a job's numbers, so that a checkpoint is taken up by its own job and by no other.

The mesh, the steps and the method's defaults are not compared but stored, and a resumed solve goes on with them. So a
release that chooses them differently still finishes what an earlier one began.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
import shlex
from typing import Any

import numpy as np

from hpc_heston.discrete.plan import Plan
from hpc_heston.discrete.schedule import Schedule
from hpc_heston.equation.contract import payoff
from hpc_heston.inputs.curve import Curve
from hpc_heston.inputs.leverage import LeverageTable, fingerprint
from hpc_heston.inputs.model import other_dynamics, varying
from hpc_heston.inputs.spec import Spec
from hpc_heston.runtime.messages import shorten
from hpc_heston.solver.job import REPORTING, Job

_TABLES = ("model", "option", "grid", "method", "output")
_IRRELEVANT = {
    "grid.spot_ranks",
    "output.greeks",
    "output.exercise_boundary",
    "output.error",
    "output.file",
    "output.checkpoint_seconds",
}
_FRAME = ("unit", "anchor", "moving", "compounded", "constrained")
_FUNCTION = "a function"
_SAMPLES_PER_CELL = 8


def _deciding(options: str) -> str:
    """The PETSc options that can change a result."""
    kept, keep = [], True
    try:
        words = shlex.split(options)
    except ValueError:  # the method says what is wrong with them
        return options
    for word in words:
        if re.match(r"-[A-Za-z]", word):
            keep = not REPORTING.search(word)
        if keep:
            kept.append(word)
    return shlex.join(kept)


def _plain(key: str, value: Any) -> Any:
    """A value as it comes back from JSON."""
    if key == "method.petsc_options":
        return _deciding(value)
    if isinstance(value, LeverageTable):
        return f"the table {hashlib.sha256(json.dumps(value.table()).encode()).hexdigest()[:24]}"
    if callable(value) and not isinstance(value, Curve):
        return _FUNCTION
    return json.loads(json.dumps(value, default=lambda one: one.__dict__ if isinstance(one, Spec) else _FUNCTION))


def _fields(job: Job) -> dict[str, tuple[Spec, str]]:
    every = {f"{table}.{name}": (getattr(job, table), name) for table in _TABLES for name in vars(getattr(job, table))}
    return {key: place for key, place in every.items() if key not in _IRRELEVANT}


def _keys(job: Job) -> dict[str, Any]:
    found = {key: _plain(key, getattr(spec, name)) for key, (spec, name) in _fields(job).items()}
    if dynamics := other_dynamics(job.model):
        found["model.dynamics"] = dynamics
    return {"method.name": job.method.name, **found}


def _samples(job: Job, plan: Plan) -> dict[str, np.ndarray]:
    """Functions are known by their values: at the ends and the middle of each step, or within each cell."""
    found, schedule = {}, plan.schedule
    for name, function in varying(job.model).items():
        if not isinstance(function, Curve):
            times = schedule.tau[-1] - np.append(schedule.tau, schedule.tau[:-1] + schedule.sizes / 2)
            found[f"samples/model.{name}"] = np.array([float(function(time)) for time in times.tolist()])
    if (leverage := job.model.leverage) is not None and not isinstance(leverage, LeverageTable):
        middles = schedule.tau[-1] - schedule.tau[:-1] - schedule.sizes / 2
        found["samples/model.leverage"] = fingerprint(leverage, plan.spots(), middles)
    if callable(job.option.payoff):
        places = np.linspace(0, plan.x.size - 1, _SAMPLES_PER_CELL * (plan.x.size - 1) + 1)
        x = np.interp(places, np.arange(plan.x.size), plan.x)
        found["samples/option.payoff"] = payoff(job.option, plan.legs[0].spots(x, 0.0))
    return found


def record(job: Job, plan: Plan) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A job and its plan, as what JSON can hold and as arrays."""
    header = {
        "job": _keys(job),
        "defaulted": [key for key, (spec, name) in _fields(job).items() if name not in spec.model_fields_set],
        "legs": [{name: np.asarray(getattr(leg, name)).item() for name in _FRAME} for leg in plan.legs],
        "variance": float(plan.variance),
    }
    schedule = plan.schedule
    arrays = {"x": plan.x, "v": plan.v, "tau": schedule.tau, "sizes": schedule.sizes}
    arrays |= {"rough": schedule.rough.astype(np.uint8), "events": np.array(list(schedule.events), np.int64)}
    return header, {f"plan/{name}": array for name, array in arrays.items()} | _samples(job, plan)


class Mismatch(Exception):
    """How a job differs from the recorded one."""


def recorded_job(job: Job, header: dict[str, Any]) -> Job:
    """`job` with the method's defaults of the time of the record. Raises `Mismatch` if it is another job."""
    then, now, fields, adopted = header["job"], _keys(job), _fields(job), {}
    for key in [*now, *(key for key in then if key not in now)]:
        if key in then and key in now and then[key] == now[key]:
            continue
        if key in fields:
            spec, name = fields[key]
            unset = name not in spec.model_fields_set
            if key not in then and (unset or now[key] == _plain(key, type(spec).model_fields[name].default)):
                continue  # a key newer than the record
            if unset and key in header["defaulted"] and spec is job.method:
                adopted[name] = then[key]
                continue
        elif key in header["defaulted"]:
            continue
        there, here = ("not set" if side.get(key) is None else shorten(side[key]) for side in (then, now))
        raise Mismatch(f"{key} is {there} there and {here} here")
    return dataclasses.replace(job, method=job.method.replace(**adopted)) if adopted else job


def recorded_plan(job: Job, plan: Plan, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Plan:
    """`plan` with the recorded nodes and steps. Raises `Mismatch` if one of the job's functions has changed."""
    tau, places, events = arrays["plan/tau"], arrays["plan/events"].tolist(), plan.schedule.events
    if len(places) != len(events) or len(header["legs"]) != len(plan.legs):
        raise Mismatch("its contract has other dates or parts")
    schedule = Schedule(
        tau, arrays["plan/sizes"], arrays["plan/rough"].astype(bool), dict(zip(places, events.values(), strict=True))
    )
    legs = tuple(dataclasses.replace(leg, **frame) for leg, frame in zip(plan.legs, header["legs"], strict=True))
    plan = plan._replace(
        legs=legs, x=arrays["plan/x"], v=arrays["plan/v"], schedule=schedule, variance=header["variance"]
    )
    for name, values in _samples(job, plan).items():
        # Another machine's exp or sin may differ in the last place.
        if not np.allclose(values, arrays[name], 1e-13, 1e-15 * plan.legs[0].unit, equal_nan=True):
            raise Mismatch(f"the function given as {name.removeprefix('samples/')} has other values there")
    return plan
