"""Writing a result on a rank that has no address space left."""

import pytest
from support import python

CODE = """
import os, pathlib, resource
import h5py
from hpc_heston.results import field_writer
from hpc_heston.runtime.team import world

team, path = world(), pathlib.Path(".")
assert field_writer._can_write_together(path, team) == h5py.get_config().mpi
if team.rank == 1:
    held = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_AS, (held + 2**22, resource.RLIM_INFINITY))
assert not field_writer._can_write_together(path, team)
"""


@pytest.mark.slow
def test_no_rank_enters_mpi_io_if_one_cannot_map_memory(tmp_path):
    python("-c", CODE, ranks=2, cwd=tmp_path)
