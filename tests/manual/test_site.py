"""The manual builds, its links lead somewhere, and its reference says what the code says."""

import re
import runpy

import pytest
from manual_outputs import agrees
from manual_pages import DOCS, PAGES, pictures
from manual_shell import runnable_part
from markdown.extensions.toc import slugify
from support import ROOT, python

import hpc_heston as hh
from hpc_heston.cli import COMMANDS
from hpc_heston.cluster.profile import Profile
from hpc_heston.inputs.output import Output
from hpc_heston.methods import METHODS, method_class
from hpc_heston.studies.settings import Settings

WRITER = runpy.run_path(str(ROOT / "scripts" / "reference_pages.py"))


def text(page):
    return (DOCS / page).read_text("utf-8")


@pytest.mark.slow
def test_the_manual_builds_with_no_warning(tmp_path):
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    assert "<table" in (tmp_path / "reference" / "python.html").read_text("utf-8")


def test_the_index_lists_every_page_and_a_page_shows_every_picture():
    listed = text("index.md") + text("papers.md")
    assert [page for page in PAGES[1:] if f"]({page.relative_to(DOCS)})" not in listed] == [DOCS / "index.md"]
    assert {picture.resolve() for page in PAGES for picture in pictures(page)} == set((DOCS / "images").iterdir())


def test_the_readme_and_the_source_name_pages_that_exist():
    sources = [path for folder in ("hpc_heston", "scripts", "examples") for path in (ROOT / folder).rglob("*.py")]
    for path in [ROOT / "README.md", *sources, *filter(lambda path: path.is_file(), (ROOT / "scripts").iterdir())]:
        for page, anchor in re.findall(r"docs/([\w/-]+\.md)(?:#([\w-]+))?", path.read_text("utf-8")):
            headings = re.findall(r"^#+ (.*)", text(page), re.M)
            assert not anchor or anchor in [slugify(heading, "-") for heading in headings], f"{path}: {page}#{anchor}"


def test_the_pages_name_files_that_exist():
    for page in PAGES:
        for path in re.findall(r"[` ]((?:scripts|tests|jobs|examples|slurm)/[\w./-]*[\w/])", page.read_text("utf-8")):
            assert (ROOT / path).exists(), f"{page} names {path}"


@pytest.mark.parametrize("page", WRITER["ENTRIES"], ids=lambda page: page.name)
def test_the_reference_is_current(page):
    assert page.read_text("utf-8") == WRITER["current_text"](page), "run python scripts/reference_pages.py"


def test_every_public_name_has_an_entry_with_an_example_and_every_command_an_entry():
    entries = re.findall(r"code: hpc_heston:(\w+) -->.*?<!-- end -->\n\n(.*?)\n", text("reference/python.md"), re.S)
    assert dict(entries) == dict.fromkeys(hh.__all__, "```python")
    assert re.findall(r"from the code: (\w+)", text("reference/commands.md")) == list(COMMANDS)


def test_every_key_of_a_job_is_documented():
    methods = text("reference/job-file.md") + "".join(map(text, (DOCS / "papers").iterdir()))
    pages = dict.fromkeys(map(method_class, METHODS), methods)
    pages |= dict.fromkeys((hh.Grid, Output), text("reference/job-file.md"))
    pages |= {hh.Heston: text("reference/models.md"), hh.Option: text("reference/contracts.md")}
    pages |= {Settings: text("reference/studies.md"), Profile: text("reference/slurm.md")}
    assert [key for table, page in pages.items() for key in table.model_fields if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("level     price  seconds  error\n    2  0.520031     9.50  3e-06", True),
        ("level     price  seconds  error\n    2  0.521031     0.10  1e-06", False),
        ("level     price  seconds  error\n    3  0.520030     0.10  1e-06", False),
        ("level     price  seconds  error\n    2  0.520030     0.10  1e-04", False),
        ("level     value  seconds  error\n    2  0.520030     0.10  1e-06", False),
        ("level     price  seconds  error", False),
    ],
)
def test_an_output_may_differ_only_in_last_digits_and_times(printed, same):
    assert agrees("level    price  seconds  error\n    2  0.52003     0.10  1e-06", printed) == same


@pytest.mark.parametrize("command", ["scripts/test tests/none.py", "pip install '.[none]'", "scripts/faults --none"])
def test_a_command_that_is_not_run_is_still_checked(command):
    with pytest.raises(AssertionError, match="none"):
        runnable_part(command)
