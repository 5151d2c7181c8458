"""The shell commands of the manual that the tests cannot run, and what is checked of them in place of that."""

import configparser
import re
import shlex

from support import ROOT

# By how the command starts, leaving aside a `python` in front.
NOT_RUN = {
    "pip install": "it would download every dependency; the tests install the wheel without them",
    "module load": "it exists only on a cluster",
    "source .venv/bin/activate": "the tests put their own environment on the path",
    "scripts/setup": "it installs system packages, and scripts/test has just run it",
    "scripts/run": "it starts with scripts/setup",
    "scripts/test": "it is the test command itself",
    "UPDATE_MANUAL=1 scripts/test": "it is the test command itself",
    "scripts/benchmark": "it takes minutes",
    "scripts/reproduce": "it takes minutes",
    "scripts/faults": "it takes up to an hour; tests/cluster/test_faults.py runs a few trials",
    "scripts/error_record.py": "it takes minutes",
    "scripts/method_figures.py": "it takes minutes",
    "scripts/reference_pages": "it rewrites the checkout; test_site.py calls the same code",
    'eval "$(scripts/local-slurm start)"': "the tests start their Slurm with this script, and run the next lines on it",
    "scripts/local-slurm stop": "the tests stop their own Slurm",
    "mkdocs": "it needs the checkout; test_site.py builds the manual there",
}


def runnable_part(script):
    """The script without the commands of NOT_RUN, each of which is checked."""
    kept = []
    for line in script.replace("\\\n", " ").splitlines():
        command = re.sub(r"^(\.venv/bin/)?python ", "", line)
        if command.startswith(tuple(NOT_RUN)):
            check_unrun(command)
        else:
            kept.append(line)
    return "\n".join(kept)


def check_unrun(command):
    """The files that it names exist, pip's extras are defined, and a script's source knows each flag and word."""
    words = shlex.split(command, comments=True)
    for path in re.findall(r"\b(?:scripts|jobs|tests)/[\w./-]+", " ".join(words)):
        assert (ROOT / path).exists(), f"{path} does not exist"
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    for extra in re.findall(r"\.\[(\w+)]", command):
        assert extra in setup["options.extras_require"], f"there is no extra {extra}"
    if words[0].startswith("scripts/"):
        script = ROOT / words[0]
        files = [script] if script.is_file() else script.glob("*.py")
        source = "".join(path.read_text() for path in [*files, *script.with_name(f"{script.name}s").glob("*.py")])
        unknown = [word for word in words[1:] if re.fullmatch(r"-*[a-z][a-z_-]*", word) and word not in source]
        assert not unknown, f"{words[0]} does not know {unknown}"
