"""The estimated errors of a solution: a small table over its mesh, which every rank holds."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from hpc_heston.inputs.quote import PRICE, QUANTITY_NAMES
from hpc_heston.runtime.arrays import cells_of


class ErrorTable(NamedTuple):
    """`bounds` is [layer, quantity, variance, spot] on some of the nodes. The layers are today and each snapshot."""

    spot: np.ndarray
    variance: np.ndarray
    bounds: np.ndarray

    def at(self, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Today's errors [quantity, point]: the largest at the corners of each point's cell."""
        return self._in_cells(self.bounds[0], spots, variances)

    def of_prices(self, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Likewise the price's errors [layer, variance, spot], at each pair of `variances` and `spots`."""
        return self._in_cells(self.bounds[:, PRICE], spots, variances[:, None])

    def _in_cells(self, tables: np.ndarray, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
        j, i = cells_of(self.variance, variances), cells_of(self.spot, spots)
        return reduce(np.maximum, (tables[:, j + up, i + right] for up in (0, 1) for right in (0, 1)))

    def at_snapshot(self, snapshot: int) -> ErrorTable:
        """The table whose today is a snapshot's time."""
        return self._replace(bounds=self.bounds[1 + snapshot][None])

    def arrays(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """The datasets of a result file, given the `times` of the snapshots."""
        axes = {"time": np.concatenate([[0.0], times]), "variance": self.variance, "spot": self.spot}
        tables = dict(zip(QUANTITY_NAMES, self.bounds.swapaxes(0, 1), strict=True))
        return {f"errors/{name}": np.ascontiguousarray(array) for name, array in (axes | tables).items()}
