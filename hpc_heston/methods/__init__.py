"""The methods by name. Each module is imported only when its method is asked for."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from hpc_heston.inputs.spec import to_word
from hpc_heston.methods.base import Method
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import shorten, suggest

# name: the class, or "module within this package:class"
METHODS: dict[str, str | type[Method]] = {
    "adi": "adi.method:Adi",
    "implicit": "petsc.implicit.method:Implicit",
    "ts": "petsc.ts.method:Ts",
    "updownwind": "papers.updownwind.method:UpDownwind",
    "compact": "papers.compact.method:Compact",
    "canonical-explicit": "papers.canonical.method:CanonicalExplicit",
    "canonical-etd": "papers.canonical.method:CanonicalEtd",
}


def method_class(name: Any) -> type[Method]:
    word = to_word(name)
    if not isinstance(word, str) or word not in METHODS:
        raise InputError("method.name", f"{shorten(name)} is not a method; {suggest(word, METHODS)}")
    if not isinstance(entry := METHODS[word], str):
        return entry
    module, _, member = entry.partition(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), member)


def make_method(table: Any) -> Method:
    """The method that a `[method]` table describes."""
    if not isinstance(table, Mapping):
        raise InputError("method", 'must be a table: write [method] and, on the line below, name = "adi"')
    options = dict(table)
    return method_class(options.pop("name", "adi"))._from_table("method", options)
