"""Compare what a block printed with what the page shows, allowing for the digits that a change to the solver moves."""

import re
from decimal import Decimal

_NUMBER = re.compile(r"((?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
_DURATION = re.compile(r"\d+:\d\d:\d\d")
UNSTEADY_COLUMNS = ("seconds", "job")


def same_number(shown, printed):
    """Whole numbers are equal. Errors, which have exponents, agree to a factor of 10 and the rest to about 0.1%."""
    first, second = float(shown), float(printed)
    if "e" in shown and "e" in printed:
        return first == second or (first != 0 and 0.1 <= second / first <= 10)
    if "." not in shown + printed:
        return first == second
    last_digit = 10.0 ** max(Decimal(number).as_tuple().exponent for number in (shown, printed))
    return abs(first - second) <= max(1e-3 * abs(first), 3 * last_digit)


def _steady_lines(text):
    """Without durations, and without the cells under an unsteady heading, which are aligned to its right end."""
    ends = []
    for line in text.strip("\n").splitlines():
        headings = [word.end() for word in re.finditer(r"\S+", line) if word[0] in UNSTEADY_COLUMNS]
        ends = headings or (ends if line.strip() else [])
        words = [word[0] for word in re.finditer(r"\S+", line) if word.end() not in ends]
        yield _DURATION.sub("", " ".join(words))


def _same_line(shown, printed):
    first, second = _NUMBER.split(shown), _NUMBER.split(printed)
    words = [[part.strip() for part in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(same_number, first[1::2], second[1::2]))


def agrees(shown, printed):
    first, second = list(_steady_lines(shown)), list(_steady_lines(printed))
    return len(first) == len(second) and all(map(_same_line, first, second))
