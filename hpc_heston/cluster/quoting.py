"""Users' text as it may stand in a batch script."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten


def shell_word(text: str) -> str:
    """One word for bash, on one line of ASCII."""
    if text.isascii() and text.isprintable():
        return shlex.quote(text)
    plain = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in "'\\" else f"\\x{byte:02x}" for byte in os.fsencode(text)
    )
    return f"$'{''.join(plain)}'"


def slug(text: str) -> str:
    """A likeness of `text` that means nothing to the shell, to an #SBATCH line or to Slurm's file name patterns."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text)[:60].strip("_.-") or "heston"


def toml(tables: Mapping[str, Mapping[str, Any]]) -> str:
    """A job file in ASCII. Each line is a heading or has an equals sign, so none can end a here-document."""
    lines = []
    for name, table in tables.items():
        lines += [f"[{_key(name)}]", *(f"{_key(key)} = {_value(value)}" for key, value in table.items())]
    return "\n".join(lines)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(key)} = {_value(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, int | float):
        return repr(value).lower()
    if re.search("[\ud800-\udfff]", text := str(value)):
        raise InputError("job", f"{shorten(text)} is not UTF-8, which a job must be; rename it")
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: f"\\U{ord(found[0]):08x}", text) + '"'
