"""Pieces of error messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


def shorten(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(word: str, known: Iterable[str]) -> str:
    """The mend for an unknown name: its nearest neighbour, or all the choices."""
    choices = list(known)
    near = difflib.get_close_matches(str(word), choices, n=1)
    return f"did you mean '{near[0]}'?" if near else "use one of " + ", ".join(choices)


def without_advice(message: str) -> str:
    """A message reads "what went wrong; what to do". This is the first part, for a caller who has other advice."""
    return message.rpartition("; ")[0] or message
