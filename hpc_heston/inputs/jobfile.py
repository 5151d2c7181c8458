"""Job files: TOML, forgiving of what cannot be misread."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

from hpc_heston.inputs.text import read_text
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten
from hpc_heston.runtime.paths import user_path

LIMIT = 2**22  # room for the largest leverage, which `submit` writes into the job
DEEPEST = 16  # parts of a dotted key, and brackets within brackets; a study's curves need six
_NUMBER = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?"
# Strings and comments are matched too, only so that nothing inside them is. One that is not closed runs to the end of
# its line or of the file, since searching for its end from every quote would take quadratic time.
_KEPT = r"""\"{3}(?:[^\\]|\\[\s\S]?)*?(?:"{3,5}|\Z)|'{3}[\s\S]*?(?:'{3,5}|\Z)|"(?:[^"\\\n]|\\.?)*+"?|'[^'\n]*+'?|\#.*"""
_STRUCTURE = re.compile(rf"{_KEPT}|[][{{}}.,=\n]")
_LOOSE = re.compile(
    rf"""(?P<kept>{_KEPT})
    |(?<![\w.])(?P<number>{_NUMBER}[ ]?%|[-+]?\.\d+|[-+]?\d++\.(?![\w.])|\d++[dDwWmMyY](?![\w.]))
    |(?<==)[ \t]*+(?P<word>[A-Za-z][\w/-]*+)(?=[ \t]*+(?:\#.*)?$)
    |(?P<space>[\xa0\u2009\u202f])""",
    re.VERBOSE | re.MULTILINE,
)
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, as 0.05, and lists in brackets, as [8, 9]"),
    (r"[\u2018\u2019\u201c\u201d]", 'use straight quotes, as "put"'),
    (r"[\u2212\u2013]", "use the keyboard's minus sign"),
    (r"^[^=\[]*([,;\t][^=\[ ]+){2}", "if this is a book of options, give it to `hpc-heston price`"),
    (r"^[^=\[]*$", "start a title or a remark with #"),
    (r"", 'lines read key = 0.5, key = "text" or key = [1, 2], and no key or table comes twice'),
)


def _tighten(match: re.Match[str]) -> str:
    if match["kept"] or match["space"]:
        return match["kept"] or " "
    word = match["word"] or ""
    if word.lower() in ("true", "false"):
        return word.lower()
    return f'"{word or match["number"]}"'


def _check_depth(text: str, field: str) -> None:
    """The parser's time and memory grow with the square of a key's depth, so this comes first."""
    brackets = dots = 0
    for found in _STRUCTURE.finditer(text):
        mark = found[0]
        brackets = max(brackets + (mark in ("[", "{")) - (mark in ("]", "}")), 0)
        dots = dots + 1 if mark == "." else 0 if mark in (",", "=", "\n") else dots
        if max(brackets, dots + 1) > DEEPEST:
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(field, f"line {line} is too deep: the limit is {DEEPEST} parts of a key, or open brackets")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_LOOSE.sub(_tighten, text))


def _fold(table: Any, prefix: str = "") -> Any:
    """Keys in lower case, at every depth, and dates as text, which JSON can hold."""
    if isinstance(table, date | time):
        return table.isoformat()
    if isinstance(table, list):
        return [_fold(entry, prefix) for entry in table]
    if not isinstance(table, dict):
        return table
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower()
        if name in folded:
            raise InputError(prefix + name, "is given twice, in different letter case; keep one")
        folded[name] = _fold(value, f"{prefix}{name}.")
    return folded


def parse_tables(text: str, path: Path, field: str = "job") -> dict[str, Any]:
    """The tables in the text of the file `path`. Errors name `field`."""
    _check_depth(text, field)
    try:
        return _fold(_parse(text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        hint = next(hint for pattern, hint in _HINTS if re.search(pattern, lines[number - 1]))
        raise InputError(
            field, f"{path}, line {number}: cannot read {shorten(lines[number - 1].strip())}; {hint}"
        ) from None
    except (RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(field, f"{path} has a number too long or a list too deep to read; simplify it") from None


def read_tables(path: Path, settings: Iterable[str] = ()) -> dict[str, Any]:
    """The tables of a job file, with each `section.key=value` of `settings` laid over them."""
    tables = parse_tables(read_text(path, "job", LIMIT), path)
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or "." not in key:
            raise InputError("--set", f"{shorten(setting)} must read section.key=value, as grid.time_steps=200")
        _check_depth(setting, "--set")
        try:
            parsed = _fold(_parse(f"value = {value}")["value"])
        except (ValueError, RecursionError):
            parsed = value
        set_key(tables, key, parsed)
    return with_leverage(tables, path.parent)


def with_leverage(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With a leverage's file, which is relative to `folder`, replaced by its table, so that it is read only once.

    The files that a study sweeps over keep their names, which label its series.
    """
    model = tables.get("model")
    if isinstance(model, dict) and _names_file(given := model.get("leverage")):
        from hpc_heston.inputs.leverage import leverage_table  # few jobs need it, and a site's profile never does

        try:
            model["leverage"] = leverage_table(given, folder).table()
        except ValueError as error:
            field, problem = (f".{error.field}", error.problem) if isinstance(error, InputError) else ("", str(error))
            raise InputError(f"model.leverage{field}", problem) from None
    if "study" in tables:
        tables["study"] = with_whole_paths(tables["study"], folder, _is_leverage)
    return tables


def _names_file(leverage: Any) -> bool:
    return isinstance(leverage, str) or (isinstance(leverage, dict) and "file" in leverage)


def _is_leverage(key: str, text: str) -> bool:
    return key.endswith((".model.leverage", ".model.leverage.file"))


def with_whole_paths(value: Any, folder: Path, is_path: Callable[[str, str], bool], key: str = "") -> Any:
    """A part of a job whose files, relative to `folder`, can be found from anywhere. `key` is its dotted name."""
    if isinstance(value, Mapping):
        return {name: with_whole_paths(entry, folder, is_path, f"{key}.{name}") for name, entry in value.items()}
    if isinstance(value, list):
        return [with_whole_paths(entry, folder, is_path, key) for entry in value]
    return str((folder / user_path(value)).absolute()) if isinstance(value, str) and is_path(key, value) else value


def set_key(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, making the tables on the way."""
    *path, last = (part.strip().lower() for part in key.split("."))
    if len(path) >= DEEPEST:
        raise InputError(shorten(key), f"is too deep: the limit is {DEEPEST} parts of a key")
    for part in path:
        tables = tables.setdefault(part, {})
        if not isinstance(tables, dict):
            raise InputError(key, f"{part} is not a table; set it as a whole")
    tables[last] = value
