"""Write the manual's Python and command references from the docstrings and from Click.

    python scripts/reference_pages.py

In each page it replaces what lies between `<!-- from the code: NAME -->` and `<!-- end -->`. The headings and examples
outside those marks are written by hand.
"""

from __future__ import annotations

import inspect
import pkgutil
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from hpc_heston.inputs.spec import Spec

REFERENCE = Path(__file__).resolve().parent.parent / "docs" / "reference"
MARKED = re.compile(r"(<!-- from the code: (\S+) -->\n).*?(<!-- end -->)", re.S)
# A line of a list of terms: the term, and its description after two spaces or on the next line.
_TERM = re.compile(r"(\w+(?:, \w+)*)(?: {2,}(.*))?")
# What Markdown would read as emphasis, a link or HTML, outside code.
_MARKUP = re.compile(r"(`[^`]*`)|([*<\[]|(?<!\w)_)")
_DEFAULT = re.compile(r"\[default: (.*)]")


def _text(words: str) -> str:
    return _MARKUP.sub(lambda found: found[1] or ("&lt;" if found[2] == "<" else f"\\{found[2]}"), words)


def _table(headings: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    lines = [headings, ("---", "---"), *((name, _text(" ".join(about.split()))) for name, about in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _paragraph(text: str) -> str:
    """Prose as it is, and an aligned list of terms as a table."""
    if not _TERM.fullmatch(text.splitlines()[0]):
        return _text(text)
    rows = []
    for entry in re.split(r"\n(?=\S)", text):
        first, _, rest = entry.partition("\n")
        term = _TERM.fullmatch(first)
        if term is None:
            raise ValueError(f"put two spaces after the term in: {first}")
        rows.append((re.sub(r"\w+", r"`\g<0>`", term[1]), f"{term[2] or ''} {rest}"))
    return _table(("Name", "Meaning"), rows)


def _parameters(thing: Any) -> list[inspect.Parameter]:
    if not (inspect.isclass(thing) and issubclass(thing, Spec)):
        return [one for one in inspect.signature(thing).parameters.values() if one.name != "self"]
    defaults = {name: field.default for name, field in thing.model_fields.items() if not field.is_required()}
    defaults |= dict.fromkeys(thing._unstored)
    by_name = [name for name in (*thing.model_fields, *thing._unstored) if name not in thing._positional]
    kinds = dict.fromkeys(thing._positional, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    kinds |= dict.fromkeys(by_name, inspect.Parameter.KEYWORD_ONLY)
    empty = inspect.Parameter.empty
    return [inspect.Parameter(name, kind, default=defaults.get(name, empty)) for name, kind in kinds.items()]


def _call(name: str, thing: Any) -> str:
    bare = [one.replace(annotation=one.empty) for one in _parameters(thing)]
    # Unchecked, since Option has a required argument after optional ones.
    signature = inspect.Signature(bare, __validate_parameters__=False)
    return f"`{name}{signature}`".replace("slice(None, None, None)", "slice(None)").replace("'", '"')


def _members(kind: type) -> Iterator[tuple[str, str]]:
    """The public methods and properties that this package defines and documents."""
    owners = [one for one in reversed(kind.__mro__) if one.__module__.startswith("hpc_heston")]
    members = {name: member for owner in owners for name, member in vars(owner).items()}
    for name, member in sorted(members.items()):
        public = not name.startswith(("_", "model_")) and member.__doc__
        if public and isinstance(member, property):
            yield f"`{name}`", member.__doc__
        elif public and inspect.isfunction(member):
            yield _call(name, member), member.__doc__


def python_entry(path: str) -> str:
    thing = pkgutil.resolve_name(path)
    parts = [_paragraph(text) for text in inspect.cleandoc(thing.__doc__).split("\n\n")]
    # Users make inputs and open studies. The other classes they only receive.
    if inspect.isfunction(thing) or issubclass(thing, Spec) or thing.__name__ == "Study":
        parts.insert(0, _call(f"hh.{thing.__name__}", thing))
    if inspect.isclass(thing) and (members := list(_members(thing))):
        parts.append(_table(("Member", "Meaning"), members))
    return "\n\n".join(parts)


def command_entry(name: str) -> str:
    command = pkgutil.resolve_name(f"hpc_heston.cli.{name}:command")
    context = click.Context(command)
    parts = [f"`hpc-heston {name} {' '.join(command.collect_usage_pieces(context))}`"]
    for text in inspect.cleandoc(command.help).split("\n\n"):
        heading, _, body = text.removeprefix("\b\n").partition("\n")
        if not text.startswith("\b") or not (body or "hpc-heston" in text):
            parts.append(_text(text.removeprefix("\b\n")))
        elif "hpc-heston" not in text:  # the examples of --help name files that only the user has
            parts += [heading, _paragraph(textwrap.dedent(body))]
    options = filter(None, (one.get_help_record(context) for one in command.params if isinstance(one, click.Option)))
    rows = [(f"`{flag.replace('|', ' or ')}`", _DEFAULT.sub(r"Default: \1.", about)) for flag, about in options]
    return "\n\n".join([*parts, _table(("Option", "Meaning"), rows)])


ENTRIES: dict[Path, Callable[[str], str]] = {
    REFERENCE / "python.md": python_entry,
    REFERENCE / "commands.md": command_entry,
}


def current_text(page: Path) -> str:
    return MARKED.sub(lambda marks: f"{marks[1]}\n{ENTRIES[page](marks[2])}\n\n{marks[3]}", page.read_text("utf-8"))


if __name__ == "__main__":
    for page in ENTRIES:
        page.write_text(current_text(page), "utf-8")
