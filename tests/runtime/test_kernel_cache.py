"""The cache of compiled kernels."""

import pytest
from support import python

from hpc_heston.runtime.kernel import NOTICE

SCRIPT = """
import sys
from hpc_heston.discrete.mesh import Axis, _invert
found = Axis(0, 1, ((0.0, 0.1, 1.0),)).nodes(9)[4], len(_invert.stats.cache_misses), "scipy.linalg" in sys.modules
sys.stdout.write(" ".join(map(str, found)) + " ")
"""


@pytest.mark.slow
def test_a_cache_is_shared_loads_lightly_and_survives_damage(tmp_path):
    def run(**settings):
        return python("-c", SCRIPT, env={"NUMBA_CACHE_DIR": str(tmp_path)}, **settings).stdout.split()

    together = run(ranks=2)
    assert sorted(together[1::3]) == ["0", "1"]  # one rank compiles, and the other waits
    assert run() == [together[0], "0", "False"]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert run()[:2] == [together[0], "1"]


@pytest.mark.slow
def test_a_slow_compilation_is_announced_once_and_a_cached_run_is_silent(tmp_path):
    script = "from hpc_heston.runtime import kernel; kernel._SILENT_SECONDS = 0.01" + SCRIPT
    first, second = (python("-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path)}, ranks=2, notice=True) for _ in "12")
    assert first.stderr.count(NOTICE) == 1
    assert NOTICE not in second.stderr
