"""How a table's headings are compared. Light to import: `--help` reads it."""

from __future__ import annotations

import re


def key_of(heading: str) -> str:
    """Equal for headings that differ only in letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", heading.lstrip("#")).lower()
