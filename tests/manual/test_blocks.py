"""Every code block of the README and the manual, run from an installed wheel. Each page starts in an empty folder.

With UPDATE_MANUAL=1 the pages get the new outputs, and the tutorials the new pictures, in place of a comparison.
"""

import os
import re
import shutil
import subprocess
import tomllib

import pytest
from manual_outputs import agrees
from manual_pages import DOCS, PAGES, blocks, pictures, show_outputs
from manual_python import interpreter
from manual_shell import runnable_part
from manual_wheel import install, without_extras
from slurm_support import JOB, logs, private_slurm
from support import ROOT

pytestmark = pytest.mark.slow
UPDATING = bool(os.environ.get("UPDATE_MANUAL"))
README, *MANUAL = PAGES
_USES_SLURM = re.compile(r"hpc-heston submit|sbatch|squeue")
_SMALL_GRID = {"spot_points": 17, "variance_points": 9}
_RUN_JOB = """
import datetime, hpc_heston
job = {job!r}
hpc_heston.study(job | {{"study": job.get("study", {{"levels": 1}})}}, {output!r}, progress=False)
assert all(row["status"] == "ok" for row in hpc_heston.Study({output!r}).rows)
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return install(tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def execute(installed):
    with interpreter(installed) as execute:
        yield execute


@pytest.fixture(scope="module")
def slurm():
    with private_slurm() as slurm:
        yield slurm


class Reader:
    """Follows a page as its reader would, in one folder."""

    def __init__(self, folder, environment, execute, slurm=None):
        self.folder, self.environment, self.execute, self.slurm = folder, environment, execute, slurm
        if slurm:
            path = os.pathsep.join([environment["PATH"], slurm.env["PATH"]])
            self.environment = environment | slurm.env | {"PATH": path}

    def follow(self, page):
        found, outputs = blocks(page), []
        for n, block in enumerate(found):
            where = f"{page.relative_to(ROOT)}:{block.line}"
            if block.file:
                assert any(block.file in later.text for later in found[n + 1 :]), f"{where}: no block uses this file"
                (self.folder / block.file).write_text(block.text, "utf-8")
                continue
            assert block.language in ("python", "sh", "toml"), f"{where}: use python, sh or toml, or give a file's name"
            printed = getattr(self, block.language)(block)
            if block.shown is not None:
                assert UPDATING or agrees(block.shown, printed), f"{where} shows\n{block.shown}but printed\n{printed}"
                outputs.append((block, printed))
        if UPDATING:
            show_outputs(page, outputs)

    def python(self, block):
        return self.execute(block.text, self.folder)

    def sh(self, block):
        command = ["bash", "-euo", "pipefail", "-c", runnable_part(block.text)]
        settings = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 300}
        done = subprocess.run(command, cwd=self.folder, env=self.environment, **settings)
        assert done.returncode == 0, f"{block.text}\n{done.stdout}{done.stderr}"
        if self.slurm:
            self.slurm.finish()
            states = self.slurm("squeue", "--noheader", "--states=all", "--format=%T").split()
            assert set(states) <= {"COMPLETED"}, logs(self.folder)
        return done.stdout

    def toml(self, block):
        """A part of a job: its keys are laid over a small job, which is then solved."""
        job = tomllib.loads(JOB) | {"grid": _SMALL_GRID, "output": {}}
        for name, table in tomllib.loads(block.text).items():
            job[name] = job.get(name, {}) | table
        return self.execute(_RUN_JOB.format(job=job, output=f"line-{block.line}.h5"), self.folder)


def test_the_package_is_the_wheels(execute, tmp_path):
    path = execute("import hpc_heston; print(hpc_heston.__file__)", tmp_path)
    assert path.startswith(str(tmp_path.parent)) and "site-packages" in path


@pytest.mark.parametrize("page", list(filter(blocks, MANUAL)), ids=lambda page: str(page.relative_to(DOCS)))
def test_a_page(page, installed, execute, tmp_path, request):
    on_slurm = any(block.language == "sh" and _USES_SLURM.search(block.text) for block in blocks(page))
    Reader(tmp_path, installed, execute, request.getfixturevalue("slurm") if on_slurm else None).follow(page)
    for picture in pictures(page) if page.parent.name == "tutorials" else ():
        assert (tmp_path / picture.name).exists(), f"the tutorial does not draw {picture.name}"
        if UPDATING:
            shutil.copy(tmp_path / picture.name, picture)


def test_the_readme_twice_in_one_folder_from_a_plain_install(installed, tmp_path, tmp_path_factory):
    plain = without_extras(installed, tmp_path_factory.mktemp("plain"))
    with interpreter(plain) as execute:
        with pytest.raises(AssertionError, match="ModuleNotFoundError"):
            execute("import mpi4py", tmp_path)
        for _ in range(2):
            Reader(tmp_path, plain, execute).follow(README)
