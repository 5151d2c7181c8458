"""`example`: the jobs, the book and the quotes in jobs/, which a wheel carries through the link hpc_heston/jobs."""

from __future__ import annotations

from pathlib import Path

import click

from hpc_heston.cli.viewing import on_one_rank
from hpc_heston.runtime.errors import InputError

_JOBS = Path(__file__).parent.parent / "jobs"


def examples() -> dict[str, Path]:
    """By name: the path below jobs/, without its suffix."""
    files = [*_JOBS.rglob("*.toml"), *_JOBS.rglob("*.csv")]
    found = {path.relative_to(_JOBS).with_suffix("").as_posix(): path for path in files}
    return {name: found[name] for name in sorted(found, key=lambda name: ("/" in name, name))}


@click.command("example")
@click.argument("name", default="american_put")
@click.option("--list", "listing", is_flag=True, help="Print the names instead.")
@on_one_rank
def command(name: str, listing: bool) -> None:
    """Print a commented job file, a book or a file of quotes. The default is the job american_put.

    \b
      hpc-heston example > put.toml
      hpc-heston run put.toml
      hpc-heston example book > book.csv
      hpc-heston example quotes > quotes.csv
    """
    from hpc_heston.runtime.messages import shorten
    from hpc_heston.runtime.tables import print_table, print_text

    known = examples()
    if not known:
        raise InputError("example", "this installation has no job files; install again from a checkout with its links")
    if listing:
        titles = (path.read_text("utf-8").partition("\n")[0] for path in known.values())
        about = (title.lstrip("# ") if title.startswith("#") else "" for title in titles)
        print_table(("name", "about"), zip(known, about, strict=True), "table")
        return
    by_spelling = {key.lower().replace("-", "_"): path for key, path in known.items()}
    spelling = name.strip().lower().replace("-", "_").removeprefix("jobs/")
    path = by_spelling.get(spelling.removesuffix(".toml").removesuffix(".csv"))
    if path is None:
        raise InputError("name", f"{shorten(name)} is not an example; use one of\n  " + "\n  ".join(known))
    print_text([path.read_text("utf-8")])
