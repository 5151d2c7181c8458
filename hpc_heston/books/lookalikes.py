"""Columns that may not be what their headings say, or may be an input under another heading.

Nothing is ever read on the strength of these guesses. They only decide what to ask the user.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Collection
from itertools import takewhile
from typing import NamedTuple

from hpc_heston.books.cells import NOT_APPLICABLE
from hpc_heston.books.columns import is_output
from hpc_heston.inputs import notation
from hpc_heston.inputs.headings import key_of
from hpc_heston.inputs.sheet import Sheet

_GREEKS = {"delta", "gamma", "vega"}
_PARAMETERS = {"kappa", "sigma", "v0"}
_BARRIERS = {"barrier_low", "barrier_high"}
_EITHER = {"theta", "rho"}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(?:%|bps?)?")
_ANY_STYLE = notation.Style(groups=True)
# Patterns are searched for in a heading's words, in lower case with one space between them.
_OTHER_NAMES = {
    "type": r"^(option ?(type?|side)|cp( flag)?|(call ?put|put ?call)( flag)?|right)$",
    "strike": r"^(k|strike ?(price|pr|px)?|exercise ?price)$",
    "maturity": r"^(t|tau|ttm|dte|tenor|ex ?date|(days to )?(expiry|expiration|maturity)( date| dt)?)$",
    "spot": r"^(s|s0|(spot|stock|underlying|index) ?(price|last|px)?)$",
}


def _sizes(cells: Collection[str]) -> list[float]:
    """The sizes of the numbers, if most cells are numbers."""
    found = [match for cell in cells if (match := _NUMBER.fullmatch(notation.number(cell, _ANY_STYLE)))]
    return [abs(float(match[1].replace(",", "."))) for match in found] if 2 * len(found) >= len(cells) else []


def _nonzero(cells: Collection[str]) -> bool:
    return any(_sizes(cells))


def _rates(cells: Collection[str]) -> bool:
    """As fractions, percentages or basis points; not as dates or open interest."""
    return 0 < max(_sizes(cells), default=0) <= 2000


def _any(pattern: str) -> Callable[[Collection[str]], bool]:
    return lambda cells: any(re.search(pattern, cell) for cell in cells)


def _styles(cells: Collection[str]) -> bool:
    words = {cell.split()[0] for cell in cells}
    return words <= {"american", "european", "bermudan"} and bool(words - {"european"})


class Sign(NamedTuple):
    """A column may hold the input `name` if its heading fits and its cells would change the default."""

    name: str
    heading: str
    cells: Callable[[Collection[str]], bool]
    only_with: str = ""  # an input without which this one plays no part


_DIVIDEND = r"\b(divs?|dvd|dividends?|div(idend)?(yield|yld|rate)s?|foreign(rate)?|borrow|repo)\b"
_OTHER_RATE = (
    r"\b(fx|exchange|conversion|fee|tax|commission|margin|hit|fill|win|growth|reversion|jump|open|short interest)\b"
)
_RATE = (
    r"\b(rates?|interest|risk ?free(rate)?|(interest|int|discount|domestic|zero|rf)rate|discount factor"
    r"|sofr|libor|euribor|sonia|ois|t ?bill|treasury)\b"
)
_SIGNS = (
    Sign("cash_dividends", _DIVIDEND, _any(r"\d ?: ?\d+([.,]\d+)?(?![\d:])")),
    Sign(
        "dividend_yield", rf"^(?!.*\b(date|days|freq\w*|count)\b).*({_DIVIDEND}|^(q|yield|yld|carry)( pct)?$)", _rates
    ),
    Sign(
        "rate",
        rf"^(r|r ?[fd]|rfr|ir)( pct)?$|^(?!.*({_DIVIDEND}|{_OTHER_RATE})).*{_RATE}",
        _rates,
    ),
    Sign("exercise", "", _styles),
    Sign("exercise", r"style|exer|^(a ?e|e ?a)$", _any(r"^(a|b|am|amer.*|berm.*)$")),
    Sign("exercise", r"american|early exercise", _any(r"^(1|y|yes|t|true)$")),
    Sign("payoff", r"payoff|product|kind|style|type|instrument", _any(r"^(digital|binary|cash.or.nothing)")),
    Sign("payoff", r"digital|binary", _any(r"^(1|y|yes|t|true)$")),
    Sign("cash", r"^(payout|cash (amount|payoff|payout))$", _nonzero, "payoff"),
    Sign("knock", r"barrier|knock", _any(r"(\b|knock|and|up|down)in\b|^(ki|ui|di)$")),
    Sign("barrier_low", r"^(?!.*(up|high|time|date|type)).*(barrier|knock ?(out|in)|^k[io]( level)?$)", _nonzero),
    Sign("barrier_high", r"^(?!.*(down|low|time|date|type)).*(barrier|knock ?(out|in)|^k[io]( level)?$)", _nonzero),
    Sign("jump_intensity", r"^(jump )?(lambda|lambd|lamb|lam|λ|intensity|jump (rate|freq\w*))( ?j| jump)?$", _nonzero),
    Sign("risk_premium", r"^(lambda|λ|vol(atility)? risk premium)$", _nonzero),
    Sign("jump_mean", r"^(nu|mu ?j|mu jump|jump (mu|size)|mean jump)$", _nonzero, "jump_intensity"),
    Sign("jump_std", r"^(delta ?j?|sigma ?j|sigma jump|jump (vol\w*|sigma|sd|stdev))$", _nonzero, "jump_intensity"),
)


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:80]).lower()))


def is_other_name(name: str, heading: str) -> bool:
    """Whether a heading is a usual one for a required input."""
    return name in _OTHER_NAMES and bool(re.search(_OTHER_NAMES[name], _words(heading)))


def misspelt(heading: str, names: Collection[str]) -> str | None:
    """The name that a heading is a slip of the keyboard or a bracketed unit away from."""
    letters = re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading[:80].lower())
    spellings = {key_of(name): name for name in names}
    near = difflib.get_close_matches(letters, spellings, n=1, cutoff=0.85)
    near += [spelling for spelling in spellings if sorted(spelling) == sorted(letters)]
    return spellings[near[0]] if near else None


def may_hold(sheet: Sheet, place: int, lacking: Collection[str]) -> list[str]:
    """The inputs among `lacking` that an unread column may hold, with values other than their defaults."""
    heading = _words(sheet.headings[place])
    if heading in ("lambda", "delta") and len(_GREEKS & set(map(key_of, sheet.headings))) > 1:
        return []  # lambda is also the Greek for elasticity
    if not (_BARRIERS.issubset(lacking) or re.search("low|down|up|high", heading)):
        lacking = set(lacking) - _BARRIERS  # a barrier of no side is the one that is given already
    signs = [sign for sign in _SIGNS if sign.name in lacking and sign.only_with not in lacking]
    cells = {notation.bare(row.cells[place]).lower() for row in sheet.rows if not row.fault} - {"", *NOT_APPLICABLE}
    return list(dict.fromkeys(sign.name for sign in signs if re.search(sign.heading, heading) and sign.cells(cells)))


def is_greek(sheet: Sheet, place: int) -> bool:
    """Whether the column theta or rho at `place` keeps the company of Greeks, and not of the model's parameters."""
    if is_output(sheet.headings):
        return False
    keys = [re.sub(r"^greeks?\.?", "", key_of(heading)) for heading in sheet.headings]
    if "theta" in keys and "kappa" not in keys:
        thetas = [notation.number(notation.bare(row.cells[keys.index("theta")]), _ANY_STYLE) for row in sheet.rows]
        if 2 * sum(theta.startswith("-") for theta in thetas) > len(thetas):
            return True  # no variance is negative, and most options' time decay is
    neighbours = set()
    for side in (keys[place:], keys[place::-1]):
        passed = len(list(takewhile(_EITHER.__contains__, side)))
        neighbours.update(side[passed : passed + 1])
    if neighbours & _GREEKS:
        # As in kappa, theta, sigma, rho, delta, where the parameters end and the Greeks begin.
        return not (neighbours & _PARAMETERS and "kappa" in keys)
    return len(_GREEKS & set(keys)) > 1 and "kappa" not in keys
