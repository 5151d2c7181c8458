"""The state of a time loop, to and from a checkpoint file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpc_heston.results import checkpoint_file
from hpc_heston.results.checkpoint_file import Record
from hpc_heston.solver.timeloop import March


def save(path: Path, march: March, record: Record) -> None:
    """Replace the file by `record` and the state of `march`, or leave it as it was. Collective."""
    scalars = [{name: np.asarray(value).item() for name, value in one.scalars.items()} for one in march.steppers]
    counts = {
        f"counts/{leg}/{name}": np.asarray(by_step)
        for leg, stepper in enumerate(march.steppers)
        for name, by_step in stepper.counts.items()
    }
    whole = Record(record.header | {"step": int(march.step), "scalars": scalars}, record.arrays | counts)
    checkpoint_file.write(path, whole, march.blocks(), march.partition)


def restore(path: Path, march: March, record: Record) -> None:
    """Put a new march into the state in the file. Collective."""
    march.step = record.header["step"]
    for stepper, scalars in zip(march.steppers, record.header["scalars"], strict=True):
        stepper.scalars.update(scalars)
    for key, counts in record.arrays.items():
        if key.startswith("counts/"):
            _, leg, name = key.split("/", 2)
            march.steppers[int(leg)].counts.setdefault(name, counts.copy())[:] = counts
    checkpoint_file.read_fields(path, record, march.blocks(), march.partition)
