"""Tables of text for documents. Whatever a cell holds is shown as typed."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hpc_heston.runtime.tables import printable

_NUMBER = re.compile(r"(-?\d+(?:\.\d*)?)(?:e([-+]\d+))?")
# An underscore within a word is plain text. A colon or a dot could make a link of what is around it.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=[wW]{3})\.")
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # this and the star would be options of the \\ that ends the row above
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "-": "{-}",
}


def _numeric(rows: Sequence[Sequence[str]], column: int) -> bool:
    return all(not row[column] or _NUMBER.fullmatch(row[column]) for row in rows)


def markdown(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    cells = [[_MARKDOWN.sub(r"\\\g<0>", printable(cell)) for cell in row] for row in (columns, *rows)]
    cells.insert(1, ["--:" if _numeric(rows, n) else ":--" for n in range(len(columns))])
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)


def latex(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A `tabular` that needs no package."""
    layout = "".join("r" if _numeric(rows, n) else "l" for n in range(len(columns)))
    head, *body = (" & ".join(map(_latex_cell, row)) + r" \\" for row in (columns, *rows))
    return "\n".join(
        [rf"\begin{{tabular}}{{{layout}}}", r"\hline", head, r"\hline", *body, r"\hline", "\\end{tabular}\n"]
    )


def _latex_cell(text: str) -> str:
    if number := _NUMBER.fullmatch(text):
        return rf"${number[1]} \times 10^{{{int(number[2])}}}$" if number[2] else f"${text}$"
    return "".join(_LATEX.get(char, char) for char in printable(text))
