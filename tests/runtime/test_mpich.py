"""MPICH's faults, played by any MPI. tests/cluster/test_nodes.py meets the real ones when it runs on MPICH."""

import ctypes.util
import mmap
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import python

from hpc_heston.runtime import mpich


def library(version):
    return SimpleNamespace(Get_library_version=lambda: version, __file__=ctypes.util.find_library("c"))


@pytest.mark.parametrize(
    ("device", "chosen", "expected"),
    [("ch4:ucx ofi", None, "ofi"), ("ch4:ucx ofi", "ucx", "ucx"), ("ch4:ucx", None, None), ("ch3:nemesis", None, None)],
)
def test_ofi_is_chosen_only_where_it_exists_and_the_user_is_silent(monkeypatch, device, chosen, expected):
    monkeypatch.setattr(os, "environ", {"MPIR_CVAR_CH4_NETMOD": chosen} if chosen else {})
    mpich.prefer_ofi(library(f"MPICH Version:\t5.0.2\nMPICH Device:\t{device}\nMPICH configure: --without-ofi\n"))
    assert os.environ.get("MPIR_CVAR_CH4_NETMOD") == expected


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        ("MPICH Version: 5.0.2\nMPICH configure: --with-pm=hydra\n", True),
        ("MPICH Version: 4.2.0\nMPICH configure: --with-pmix=/usr\n", False),
        ("Intel(R) MPI Library 2021.10", False),
    ],
)
def test_only_an_mpich_built_without_pmix_is_said_to_lack_it(version, expected):
    assert mpich.lacks_pmix(library(version)) == expected


def test_only_the_segment_that_this_process_has_mapped_is_unlinked():
    def segment(prefix):
        descriptor, name = tempfile.mkstemp(prefix=prefix, dir="/dev/shm")
        os.write(descriptor, b".")
        with open(descriptor):
            return Path(name), mmap.mmap(descriptor, 1)

    (ours, memory), (other_kind, other_memory), (other_job, unmapped) = map(segment, ("mpich_shm_", "x", "mpich_shm_"))
    unmapped.close()
    mpich.unlink_shared_memory()
    left = [path for path in (ours, other_kind, other_job) if path.exists()]
    for path in left:
        path.unlink()
    assert left == [other_kind, other_job] and memory[:] == other_memory[:] == b"."


@pytest.mark.slow
def test_a_receive_that_one_rank_loses_is_refused_by_all():
    script = """
import hpc_heston as hh, pytest
from mpi4py import MPI
from hpc_heston.runtime import mpich

class Lossy(MPI.Intracomm):
    def Dup(self):
        return Lossy(super().Dup())

    def Irecv(self, buffer, source):
        if self.rank == 1:
            self.Recv(buffer, 0)  # so the message is gone
        return super().Irecv(buffer, source)

mpich._PAUSE = 0.001
with pytest.raises(hh.InputError, match="^MPI: rank 1 cannot receive .* MPIR_CVAR_CH4_NETMOD=ofi"):
    hh.solve(hh.Heston(2, 0.09, 0.5, -0.6), hh.Option("put", 100, 1), hh.Grid(33, 17, 8), comm=Lossy(MPI.COMM_WORLD))
"""
    python("-c", script, ranks=2, timeout=100)


def test_a_rank_goes_no_further_when_abort_returns():
    script = """
from types import SimpleNamespace
from hpc_heston.runtime.team import abort_job
try:
    abort_job(SimpleNamespace(Abort=lambda code: None), "error: last words", 3)
finally:
    print("went on")
"""
    done = python("-c", script, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (3, "", "error: last words\n")
