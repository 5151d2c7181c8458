"""Tables on stdout: aligned for people, CSV and JSON for programs. Users' text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import json
import math
import os
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from hpc_heston.runtime.errors import SolveError

FORMATS = ("table", "csv", "json")
_DIGITS = 9
_WIDEST_PADDING = 80
_MISSING = "-"

# What could move a terminal's cursor or reorder its line. Tabs and line breaks may stand in a quoted CSV cell.
_CONTROLS = "\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069"
_UNSAFE_IN_CELL = re.compile(f"[{_CONTROLS}]")
_UNSAFE_IN_LINE = re.compile(f"[\t\n{_CONTROLS}]")
_FORMULA = re.compile(r'[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20]')
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)? ?%?")


def print_table(columns: Sequence[str], rows: Iterable[Sequence[Any]], format: str) -> None:
    """Print rows of numbers, text and None in one of `FORMATS`."""
    print_text(_pieces(columns, rows, format))


def render_table(columns: Sequence[str], rows: Iterable[Sequence[Any]], format: str) -> str:
    return "".join(_pieces(columns, rows, format))


def html_table(
    columns: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = "", remarks: Iterable[str] = ()
) -> str:
    """A table for a notebook, and lines below it. The classes and spans keep text between dollars from being TeX."""

    def element(tag: str, cell: Any) -> str:
        text = html.escape(_show(_plain(cell))).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align: left">{text}</{tag}>'

    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(element(tag, cell) for cell in cells)}</tr>"

    head = (element("caption", caption) if caption else "") + f"<thead>{line('th', columns)}</thead>"
    body, below = "".join(line("td", row) for row in rows), "".join(element("p", text) for text in remarks)
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{head}<tbody>{body}</tbody></table>{below}</div>'


def supported_digits(value: float, error: float | None) -> str:
    """`value` down to the decimal place at which its `error` begins, so that only the last digit is in doubt."""
    if not error or not math.isfinite(error) or not math.isfinite(value):
        return f"{value + 0.0:.{_DIGITS}g}"
    last = math.floor(math.log10(error) + 1e-9)
    rounded = round(float(value), -last) + 0.0
    if rounded == 0:
        return f"{0:.{-last}f}" if -_DIGITS <= last < 0 else "0"
    digits = math.floor(math.log10(abs(rounded)) + 1e-15) - last + 1
    return f"{rounded:#.{min(digits, sys.float_info.dig)}g}".replace(".e", "e").rstrip(".")


def error_digits(error: float) -> str:
    """An error to two digits, rounded up."""
    text = f"{error:.1e}"
    if float(text) < error:
        text = f"{float(text) + 10.0 ** (int(text.partition('e')[2]) - 1):.1e}"
    return text if error else "0"


def _pieces(columns: Sequence[str], rows: Iterable[Sequence[Any]], format: str) -> Iterator[str]:
    render = {"table": _aligned, "csv": _csv, "json": _json}[format]
    return render(columns, ([_plain(cell) for cell in row] for row in rows))


def print_text(pieces: Iterable[str]) -> None:
    """Write to stdout. A reader that leaves early is no failure."""
    if sys.stdout is None:
        raise SolveError("the table could not be written: standard output is closed")
    encoding = sys.stdout.encoding or "utf-8"
    try:
        for text in pieces:
            sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        # Python flushes once more as it exits, and would report the same failure with a traceback.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise SolveError(f"the table could not be written: {error.strerror}") from None


def printable(text: str) -> str:
    """Text as one line that is safe to show on a terminal."""
    return _UNSAFE_IN_LINE.sub(_escape, text)


def _escape(match: re.Match[str]) -> str:
    return match[0].encode("unicode_escape").decode()


def _plain(cell: Any) -> str | int | float | None:
    if getattr(cell, "ndim", None) == 0:
        cell = cell.item()
    if isinstance(cell, float):
        return None if math.isnan(cell) else cell + 0.0  # the sum turns -0.0 into 0.0
    return cell if cell is None or isinstance(cell, str | int) else str(cell)


def _json(columns: Sequence[str], rows: Iterable[list[Any]]) -> Iterator[str]:
    yield "["
    for index, row in enumerate(rows):
        finite = (None if cell in (math.inf, -math.inf) else cell for cell in row)
        yield (",\n" if index else "\n") + json.dumps(dict(zip(columns, finite, strict=True)))
    yield "\n]\n"


def _csv(columns: Sequence[str], rows: Iterable[list[Any]]) -> Iterator[str]:
    for row in chain([columns], rows):
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
        yield line.getvalue()


def _inert(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would evaluate, also where it may split the cell in its locale."""
    pieces = re.split("([;\t\n])", _UNSAFE_IN_CELL.sub(_escape, text))
    return "".join(
        "'" + piece if _FORMULA.match(piece) and not _NUMBER.fullmatch(piece.strip()) else piece for piece in pieces
    )


def _aligned(columns: Sequence[str], rows: Iterable[list[Any]]) -> Iterator[str]:
    body = list(rows)
    padded = [_column(name, [row[index] for row in body]) for index, name in enumerate(columns)]
    for cells in zip(*padded, strict=True):
        yield "  ".join(cells).rstrip() + "\n"


def _column(name: str, cells: list[Any]) -> list[str]:
    """A heading and its cells at one width: text to the left, numbers with their decimal points in line."""
    texts = [_show(cell) for cell in cells]
    numeric = all(text in ("", _MISSING, "inf", "-inf") or _NUMBER.fullmatch(text) for text in texts)
    if numeric:
        tails = [len(text.lstrip("+-0123456789")) for text in texts]
        longest = min(max(tails, default=0), _WIDEST_PADDING)
        texts = [text + " " * (longest - tail) for text, tail in zip(texts, tails, strict=True)]
    texts.insert(0, printable(name))
    widths = [_width(text) for text in texts]
    # One very long cell pushes its own line out, instead of padding every other line.
    widest = max((width for width in widths if width <= _WIDEST_PADDING), default=0)
    gaps = (" " * (widest - width) for width in widths)
    return [gap + text if numeric else text + gap for text, gap in zip(texts, gaps, strict=True)]


def _show(cell: Any) -> str:
    if cell is None:
        return _MISSING
    return f"{cell:.{_DIGITS}g}" if isinstance(cell, float) else printable(str(cell))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text if not unicodedata.combining(char))


def tell(line: str) -> None:
    """One line on stderr, which may hold users' text."""
    print(printable(line), file=sys.stderr, flush=True)
