"""The package as a user gets it: built into a wheel and installed in an environment that cannot see the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from support import ENVIRONMENT, ROOT

_SOURCES = ("setup.cfg", "pyproject.toml", "README.md", "LICENSE")
_SOURCE_FOLDERS = ("hpc_heston", "jobs", "slurm")
_OPTIONAL = ("mpi4py", "petsc4py", "pandas", "xarray", "h5netcdf", "openpyxl", "QuantLib")


def _pip(python, *arguments):
    command = [python, "-m", "pip", "--disable-pip-version-check", *arguments, "--no-deps", "--no-index"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=Path(python).parent)
    assert done.returncode == 0, done.stdout + done.stderr


def _build_wheel(folder):
    """From a copy, since setuptools leaves files beside the sources and would pack stale ones."""
    source = folder / "source"
    for name in _SOURCE_FOLDERS:
        shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in _SOURCES:
        shutil.copy(ROOT / name, source)
    _pip(sys.executable, "wheel", "--no-build-isolation", "--wheel-dir", folder, source)
    shutil.rmtree(source)
    return next(folder.glob("*.whl"))


def _share_compiled_code(package):
    """Python and Numba accept cached code if its source has the same size and time, so nothing is compiled twice."""
    for module in package.rglob("*.py"):
        original = ROOT / "hpc_heston" / module.relative_to(package)
        shutil.copystat(original, module)
        if module.name == "__init__.py":
            (original.parent / "__pycache__").mkdir(exist_ok=True)
            (module.parent / "__pycache__").symlink_to(original.parent / "__pycache__")


def install(folder):
    """The variables under which `python` and `hpc-heston` are those of the wheel, installed in `folder`."""
    home = folder / "venv"
    venv.create(home, symlinks=True)
    libraries = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    # The dependencies are those that the tests run with.
    borrowed = [path for path in sys.path if path.endswith("-packages")]
    (libraries / "dependencies.pth").write_text("\n".join(borrowed))
    _pip(home / "bin" / "python", "install", "--ignore-installed", "--no-compile", _build_wheel(folder))
    _share_compiled_code(libraries / "hpc_heston")
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "PYTHONPATH"}
    if (mpich := Path(sys.prefix, "lib", "libmpi.so.12")).exists():  # mpi4py looks only beside the new Python
        environment["MPI4PY_LIBMPI"] = str(mpich)
    return environment | {"PATH": f"{home / 'bin'}{os.pathsep}{ENVIRONMENT['PATH']}"}


def without_extras(environment, folder):
    """The same, as after a plain `pip install`: no optional package can be imported."""
    (folder / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({_OPTIONAL}))\n")
    return environment | {"PYTHONPATH": str(folder)}
