"""The pages of the manual, and the fenced blocks on them."""

import re
from dataclasses import dataclass

from support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
_FENCED = re.compile(r'^```(?P<language>\w*)(?: title="(?P<file>[^"]+)")?\n(?P<text>.*?)^```\n', re.M | re.S)


@dataclass
class Block:
    """`file` is the name in a fence's title, and `shown` the output that a `text` block directly below it shows."""

    language: str
    file: str | None
    text: str
    line: int
    shown: str | None = None
    shown_at: slice | None = None


def blocks(page):
    source, found, end = page.read_text("utf-8"), [], 0
    for match in _FENCED.finditer(source):
        if match["language"] == "text" and found and not source[end : match.start()].strip():
            found[-1].shown, found[-1].shown_at = match["text"], slice(*match.span("text"))
        else:
            found.append(Block(**match.groupdict(), line=source.count("\n", 0, match.start()) + 1))
        end = match.end()
    assert "```" not in _FENCED.sub("", source), f"{page} has a fence that is indented, or that has other attributes"
    return found


def pictures(page):
    return [page.parent / path for path in re.findall(r"!\[[^]]*]\(([^)]+)\)", page.read_text("utf-8"))]


def show_outputs(page, outputs):
    """Rewrite the page with new outputs, given as pairs of a block and what it printed."""
    source = page.read_text("utf-8")
    for block, printed in reversed(outputs):
        source = source[: block.shown_at.start] + printed + source[block.shown_at.stop :]
    page.write_text(source, "utf-8")
