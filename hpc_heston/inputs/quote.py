"""A price with its Greeks."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc_heston.runtime.errors import InputError
from hpc_heston.runtime.tables import error_digits, html_table, render_table, supported_digits

Array = NDArray[np.float64]
Numbers = TypeVar("Numbers", float, Array)
GREEKS = ("delta", "gamma", "vega", "decay")
GREEK_ERRORS = tuple(f"{name}_error" for name in GREEKS)
# The rows of a table of prices and Greeks.
QUANTITY_NAMES = ("price", *GREEKS)
QUANTITIES = len(QUANTITY_NAMES)
PRICE, DELTA, GAMMA, VEGA, DECAY = range(QUANTITIES)
_END_ROWS = 10  # shown at each end of a long quote


@dataclass(frozen=True)
class Quote(Generic[Numbers]):
    """Floats for one point, arrays for several, all in currency.

    `vega` is dV/dv0 and `decay` is dV/dt per year. `error` is the estimated bound on the error of `price`, and each
    Greek has its own. `status` is "ok" or "tolerance-not-met". What is not known is None.

    It prints with only the digits that the errors support; the fields keep them all.
    """

    price: Numbers
    delta: Numbers
    gamma: Numbers
    vega: Numbers
    decay: Numbers
    error: Numbers | None = None
    status: str | NDArray[np.str_] | None = None
    _: KW_ONLY
    delta_error: Numbers | None = None
    gamma_error: Numbers | None = None
    vega_error: Numbers | None = None
    decay_error: Numbers | None = None

    def __repr__(self) -> str:
        if np.ndim(self.price):
            return render_table(*self._shown(), "table").rstrip()
        names, (cells,) = self._shown()
        return f"Quote({', '.join(f'{name}={cell}' for name, cell in zip(names, cells, strict=True))})"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return html_table(*self._shown())

    def to_frame(self) -> Any:
        """A pandas DataFrame with every digit: a row for each point, and a column for each field that is known.

        Points in several dimensions have an index with a level for each.
        """
        try:
            import pandas  # type: ignore[import-untyped, unused-ignore]  # optional
        except ImportError:
            raise InputError("to_frame", "needs pandas; install it with `pip install pandas`") from None
        shape = np.shape(self.price)
        index = pandas.MultiIndex.from_product([range(count) for count in shape]) if len(shape) > 1 else None
        return pandas.DataFrame(self._columns(), index=index)

    def _columns(self) -> dict[str, np.ndarray]:
        known = {field.name: value for field in fields(Quote) if (value := getattr(self, field.name)) is not None}
        return {name: np.broadcast_to(value, np.shape(self.price)).flatten() for name, value in known.items()}

    def _shown(self) -> tuple[list[str], list[list[str]]]:
        """Headings and rows for people: each number with its error, and only the ends of a long table."""
        columns: dict[str, np.ndarray] = self._columns()
        count: int = np.size(self.price)
        greeks: list[str] = [name for name in GREEKS if name in columns and not np.isnan(columns[name]).all()]
        names: list[str] = ["index"] * (np.ndim(self.price) > 0) + ["price", *greeks]

        def cell(name: str, point: int) -> str:
            if name == "index":
                return ",".join(map(str, np.unravel_index(point, np.shape(self.price))))
            if name == "status":
                return str(columns[name][point])
            value, errors = columns[name][point], columns.get("error" if name == "price" else f"{name}_error")
            if errors is None or np.isnan(errors[point]):
                return supported_digits(value, None)
            return f"{supported_digits(value, errors[point])} ± {error_digits(errors[point])}"

        names += ["status"] * ("status" in columns)
        points = range(count) if count <= 2 * _END_ROWS else [*range(_END_ROWS), *range(count - _END_ROWS, count)]
        rows = [[cell(name, point) for name in names] for point in points]
        if count > len(rows):
            rows.insert(_END_ROWS, [f"({count - len(rows)} more)", *[""] * (len(names) - 1)])
        return names, rows
