"""`diff`: one result less another."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from hpc_heston.cli.job_flags import format_option
from hpc_heston.cli.viewing import on_one_rank, point_options, quantity_option, range_options, time_option
from hpc_heston.runtime.paths import user_path
from hpc_heston.runtime.tables import print_table


@click.command("diff")
@click.argument("first", metavar="FIRST.h5", type=user_path)
@click.argument("second", metavar="[SECOND.h5]", type=user_path, required=False)
@quantity_option
@time_option
@point_options
@range_options("the region of interest")
@format_option
@on_one_rank
def command(first: Path, second: Path | None, quantity: str | None, time: str | None, style: str, **where: Any) -> None:
    """Compare two results, or one with the closed form.

    The grids and domains may differ. The table gives FIRST less SECOND at each spot and variance, then over the ranges:
    its largest size (max), its root mean square by area (l2), and that over SECOND's (relative_l2).
    """
    import numpy as np

    from hpc_heston.post.difference import Pair, measure
    from hpc_heston.post.region import frame, table_points

    pair = Pair(first, second, quantity or "price", time)
    region = frame(pair.solutions, where["spot_range"], where["variance_range"])
    spots, variances = table_points(pair.solutions, where["spot"], where["v0"])
    values = pair.values(spots, variances)
    table = np.array([*np.meshgrid(spots, variances), *values, values[0] - values[1]])
    found = measure(pair, region)
    rows = [("point", *row) for row in table.reshape(5, -1).T]
    rows.append(("max", *found.max_at, *pair.values(*np.array(found.max_at)[:, None]).ravel(), found.max))
    rows += [(name, None, None, None, None, getattr(found, name)) for name in ("l2", "relative_l2")]
    print_table(("measure", "spot", "v0", "first", "second", "difference"), rows, style)
    spot_range, variance_range = (f"{low:.6g} to {high:.6g}" for low, high in region)
    against = "" if second else " against the closed form"
    print(f"{pair.quantity}{against}; norms over spots {spot_range}, variances {variance_range}", file=sys.stderr)
