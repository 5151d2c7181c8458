"""Run by test_writing.py on four ranks: every route to the disk gives the same file."""

import warnings
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

import hpc_heston as hh
from hpc_heston.results import field_writer
from hpc_heston.results.reader import load_checked
from hpc_heston.results.solution import Solution
from hpc_heston.results.store import Blocks
from hpc_heston.runtime.partition import Partition
from hpc_heston.runtime.team import world

team, whole = world(), hh.load("whole.h5")
with h5py.File("whole.h5") as file:
    expected = {name: file[f"checksums/{name}"][()] for name in whole.names}


def check(path, ranks=(2, 2)):
    partition = Partition(whole.read().shape, 2, team, ranks)
    own = {"variance": partition.rows, "spot": partition.columns}
    blocks = Blocks(partition, {"value": whole.read(**own), "snapshots": list(whole.read("snapshots", **own))})
    arrays = {name: whole.read(name) for name in ("spot", "variance", "time")}
    team.on_root(lambda: path.parent.mkdir(parents=True, exist_ok=True))
    field_writer.rehearse(path, team)
    Solution(whole.model, whole.option, whole.info, arrays, blocks).save(path)
    np.testing.assert_array_equal(load_checked(path).read("snapshots"), whole.read("snapshots"))
    with open(path, "rb") as raw, h5py.File(raw) as file:
        for name, sums in expected.items():
            np.testing.assert_array_equal(file[f"checksums/{name}"], sums)
    assert not list(path.parent.glob(".*.partial"))
    team.allgather(None)


with warnings.catch_warnings():
    warnings.simplefilter("error", hh.HestonWarning)
    for ranks in ((4, 1), (2, 2), (1, 4)):
        check(Path(f"{ranks[0]}.h5"), ranks)
    check(Path("at 12:30/put.h5"))
    check(Path("long" * 30, "er" * 70, "put.h5"))

if h5py.get_config().mpi:  # MPI-IO that drops one rank's writes, in silence or with an error
    write = h5py.Dataset.__setitem__
    for number, fault in enumerate([mock.Mock(), mock.Mock(side_effect=OSError("stale file handle"))]):
        with (
            mock.patch.object(h5py.Dataset, "__setitem__", fault if team.rank == 3 else write),
            warnings.catch_warnings(record=True) as heard,
        ):
            warnings.simplefilter("always")
            check(Path(f"fault-{number}.h5"))
        assert any("rank 0 writes it instead" in str(one.message) for one in heard) == (team.rank == 0)

with pytest.raises(hh.InputError, match="absent.*choose another place"):
    field_writer.rehearse(Path("absent/put.h5"), team)
