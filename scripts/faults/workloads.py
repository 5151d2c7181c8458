"""The three commands that keep their work, each with a small task and a way to read its answer."""

from __future__ import annotations

import csv
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hpc_heston as hh

_SAVES = 16  # each knot of a curve ends a run of steps, and so brings a checkpoint
_JOB = f"""
model.kappa = 5
model.theta = 0.16
model.sigma = 0.9
model.rho = {{times = {np.linspace(0, 0.25, _SAVES, endpoint=False).tolist()}, values = {[0.1] * _SAVES}}}
model.rate = 0.1
option = {{type = "put", strike = 10, maturity = 0.25, exercise = "american"}}
grid = {{spot_points = 129, variance_points = 65, time_steps = 64}}
output = {{spots = [10], variances = [0.0625], checkpoint_seconds = 1e-6}}
"""
_STUDY = _JOB + 'study = {levels = [[33, 17, 16], [65, 33, 32], [129, 65, 64]], reference = "finest"}'
# Rows share a solve in pairs, and each pair is saved.
_BOOK = "type,exercise,spot,strike,maturity,v0,kappa,theta,sigma,rho,rate,dividend_yield\n" + "".join(
    f"put,american,10,10,{0.1 + 0.01 * row:.2f},0.0625,{4 + row // 2 / 10},0.16,0.9,0.1,0.1,0\n" for row in range(40)
)


def _fields(path: Path) -> np.ndarray:
    return hh.load(path).read("value")


def _study(path: Path) -> np.ndarray:
    study = hh.Study(path)
    return np.array([row["price"] for row in study.prices] + [row["l2_error"] for row in study.rows])


def _book(path: Path) -> np.ndarray:
    with open(path, newline="") as file:
        return np.array([[float(row[name] or "nan") for name in ("maturity", "price")] for row in csv.DictReader(file)])


class Workload(NamedTuple):
    name: str  # of the command
    source: str
    text: str
    output: str
    answer: Callable[[Path], np.ndarray]
    flags: tuple[str, ...] = ()


WORKLOADS = (
    Workload("run", "put.toml", _JOB, "put.h5", _fields),
    Workload("study", "study.toml", _STUDY, "study.h5", _study),
    Workload("price", "book.csv", _BOOK, "priced.csv", _book, ("--tol", "1e-4")),
)
