"""The result of a solve, in memory or in a file."""

from __future__ import annotations

import os
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hpc_heston.equation.contract import may_stop_early, payoff
from hpc_heston.equation.registry import equation_of
from hpc_heston.inputs.model import Heston
from hpc_heston.inputs.option import Option
from hpc_heston.inputs.points import points
from hpc_heston.inputs.quote import GREEK_ERRORS, QUANTITIES, QUANTITY_NAMES, Array, Quote
from hpc_heston.results.errors import ErrorTable
from hpc_heston.results.free_boundary import SEARCH, read_beside_boundary
from hpc_heston.results.probe import WINDOW, Field, Probes, around
from hpc_heston.results.rights import contact_level, knocked, settle
from hpc_heston.results.store import Store
from hpc_heston.results.views import dataset, page
from hpc_heston.runtime.arrays import cells_of
from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.messages import suggest
from hpc_heston.runtime.paths import user_path


def check_inside(name: str, nodes: np.ndarray, values: np.ndarray) -> None:
    """Refuse to extrapolate."""
    outside = (values < nodes[0] * (1 - 1e-12)) | (values > nodes[-1] * (1 + 1e-12))
    if outside.any():
        key = "spots" if "spot" in name else "variances"
        raise InputError(
            name,
            f"{values[outside][0]:g} is outside the mesh, {nodes[0]:.6g} to {nodes[-1]:.6g}; solve with it listed in "
            f"{key}, and with no grid.{key[:-1]}_min or _max that shuts it out",
        )


def check_spots(name: str, option: Option, nodes: np.ndarray, spots: np.ndarray) -> None:
    """Likewise for spots. One that is knocked out needs no mesh."""
    check_inside(name, nodes, spots if option.knock == "in" else spots[~knocked(option, spots)])


class Solution:
    """Prices on a mesh, from `solve` or `load`. After a solve on several ranks every method is collective.

    spot, variance  the nodes
    model, option   what was priced
    info            the resolved job, versions, ranks and timings
    names           the arrays that `read` knows
    """

    def __init__(
        self,
        model: Heston,
        option: Option,
        info: dict[str, Any],
        arrays: dict[str, np.ndarray],
        store: Store,
        *,
        errors: ErrorTable | None = None,
    ) -> None:
        self.model, self.option, self.info = model, option, info
        self.spot, self.variance = arrays["spot"], arrays["variance"]
        self.names = (*store.layers(), *arrays)
        self._arrays, self._store, self._errors = arrays, store, errors

    def __repr__(self) -> str:
        return f"<Solution by {self.info['job']['method']['name']} on {self.spot.size} x {self.variance.size} points>"

    def _repr_html_(self) -> str:
        return page(self.info, self.spot, self.variance, list(self.names), self._errors is not None)

    def to_xarray(self) -> Any:
        """An xarray dataset of the whole fields, on every rank, with `error` and `snapshot_error` if they are known."""
        return dataset({name: self.read(name) for name in self.names if "/" not in name}, self._errors, self.info)

    @overload
    def at(self, spot: float, v0: float) -> Quote[float]: ...
    @overload
    def at(self, spot: ArrayLike, v0: ArrayLike) -> Quote[Array]: ...
    def at(self, spot: ArrayLike, v0: ArrayLike) -> Quote:
        """Today's price and Greeks at a point of the mesh's range, or at arrays of points, which broadcast.

        Each has its error, or None if the solve has no estimate.
        """
        shape, (spots, variances) = points(spot=spot, v0=v0)
        check_spots("spot", self.option, self.spot, spots)
        check_inside("v0", self.variance, variances)
        inside = np.clip(spots, self.spot[0], self.spot[-1])
        table, contact = np.zeros((QUANTITIES, 0)), np.zeros(spots.size, bool)
        if spots.size:
            centre = self.spot[self.spot.size // 2]
            pieces = partial(self._store.pieces, "value", None)
            field = Field(np.log(self.spot / centre), centre, self.variance, pieces, self._store.partition.team)
            if may_stop_early(self.model, self.option):  # the nodes about the points are then needed several times
                field = field.keeping(
                    slice(*around(field.v, variances, WINDOW)), slice(*around(self.spot, inside, 2 * SEARCH))
                )
            table = read_beside_boundary(Probes(equation_of(self.model), self.option, inside, variances), field)
            if may_stop_early(self.model, self.option):
                contact = self._in_exercised_cells(field, inside, variances)
        settle(self.model, self.option, table, spots, contact)
        names = list(QUANTITY_NAMES)
        if self._errors is not None:
            errors = self._errors.at(inside, variances)
            if self.option.knock != "in":
                errors[:, knocked(self.option, spots)] = 0.0
            names, table = [*names, "error", *GREEK_ERRORS], np.concatenate([table, errors])
        fields: list[Any] = [row.reshape(shape) if shape else float(row[0]) for row in table]
        return Quote(**dict(zip(names, fields, strict=True)))

    def _in_exercised_cells(self, field: Field, spots: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Whether each point lies in a cell whose four corners are exercised."""
        rows, columns = cells_of(self.variance, variances), cells_of(self.spot, spots)
        levels, count = contact_level(self.option, payoff(self.option, self.spot)), np.zeros(spots.size)
        for row, column, piece in field.pieces(
            slice(rows.min(), rows.max() + 2), slice(columns.min(), columns.max() + 2)
        ):
            for j, i in ((rows - row + up, columns - column + right) for up in (0, 1) for right in (0, 1)):
                here = (j >= 0) & (j < piece.shape[0]) & (i >= 0) & (i < piece.shape[1])
                count[here] += piece[j[here], i[here]] <= levels[i[here] + column]
        return field.team.reduce(count) == 4

    def read(
        self,
        name: str = "value",
        *,
        variance: slice = slice(None),
        spot: slice = slice(None),
        snapshot: int | None = None,
    ) -> np.ndarray:
        """A copy of one of `names`, on every rank. Of a field, only the nodes in the slices [variance, spot] are read.

        `snapshot` picks one layer of "snapshots".
        """
        if name not in self.names:
            raise InputError("name", f"'{name}' is not in this result; {suggest(name, self.names)}")
        if name in self._arrays:
            return self._arrays[name].copy()
        layers = self._store.layers()[name]
        if layers is not None and snapshot is None:
            return np.array([self.read(name, variance=variance, spot=spot, snapshot=n) for n in range(layers)])
        if snapshot is not None and not (
            layers and isinstance(snapshot, int | np.integer) and -layers <= snapshot < layers
        ):
            raise InputError("snapshot", f"'{name}' has {layers or 'no'} layers, counted from 0; {snapshot} is not one")
        try:
            wanted = np.arange(self.variance.size)[variance], np.arange(self.spot.size)[spot]
            if wanted[0].ndim != 1 or wanted[1].ndim != 1:
                raise TypeError
        except (TypeError, IndexError, ValueError):
            raise InputError("variance, spot", "must be slices of nodes, as slice(0, 10); `at` takes values") from None
        out = np.zeros((wanted[0].size, wanted[1].size))
        box = [slice(nodes.min(), nodes.max() + 1) for nodes in wanted] if out.size else []
        for row, column, piece in self._store.pieces(name, snapshot, *box) if box else ():
            j, i = wanted[0] - row, wanted[1] - column
            here = (j >= 0) & (j < piece.shape[0]), (i >= 0) & (i < piece.shape[1])
            out[np.ix_(*here)] = piece[np.ix_(j[here[0]], i[here[1]])]
        return self._store.partition.team.reduce(out)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write one HDF5 file, whole or not at all. An existing file is replaced only with `force`."""
        from hpc_heston.results.writer import write_result  # h5py takes a tenth of a second to load

        errors = {} if self._errors is None else self._errors.arrays(self._arrays.get("time", np.zeros(0)))
        write_result(user_path(path), self.info, self._arrays | errors, self._store, force)
