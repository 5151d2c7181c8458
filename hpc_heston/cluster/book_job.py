"""A book as one batch job, whose ranks share out its rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_heston.books.book import Book, Trade
from hpc_heston.books.destination import destination
from hpc_heston.books.journal import Journal
from hpc_heston.books.valuation import group
from hpc_heston.cluster.profile import load_profile
from hpc_heston.cluster.script import Work, book_script
from hpc_heston.cluster.sizing import shared_out
from hpc_heston.cluster.submission import Batch
from hpc_heston.inputs.option import Option
from hpc_heston.results.whole_files import check_writable
from hpc_heston.runtime.errors import InputError
from hpc_heston.solver.checkpoint.resumable import checkpoint_of

# For rows that share their solves, on the generous side at the default tolerance: too little only costs a requeue.
_SECONDS = {"european": 0.5}
_OTHER_SECONDS = 3.0
_MEGABYTES = 512  # for the finest grid that the default limit on work allows


def plan_book(
    book: Book,
    words: Sequence[str],
    settings: Mapping[str, Any],
    output: Path | None,
    force: bool,
    profile_name: str | None,
) -> tuple[Work, list[Batch]]:
    """`words` are the arguments of `price`, the book's path first, and `settings` the tables of `--set`."""
    if others := [name for name in settings if name != "slurm"]:
        raise InputError("--set", f"a book has no table [{others[0]}]; set keys of [slurm], and use the flags of price")
    source = Path(words[0])
    target = destination(output or f"./{source.stem}-priced.csv", source, None, force)
    assert target is not None
    check_writable(target.path, force)
    Journal(checkpoint_of(target.path))  # which refuses another kind of file
    trades = {index: trade for index, trade in enumerate(book.trades) if isinstance(trade, Trade)}
    if not trades:
        raise InputError("book", f"{source} has no row that can be priced; `hpc-heston price` says why for each")
    profile = load_profile(settings.get("slurm", {}), profile_name, Path())
    tasks = [_seconds([trades[key].option for key in keys]) for keys in group(trades)]
    work, sized = Work({}, target.path, force, profile), shared_out(profile, tasks, _MEGABYTES)
    return work, [Batch("price", book_script(work, sized.request, words), sized)]


def _seconds(options: list[Option]) -> float:
    """For a group of rows. Maturities that miss the tolerance in a shared solve are priced again one by one."""
    return _SECONDS.get(options[0].exercise, _OTHER_SECONDS) * len({option.maturity for option in options})
