"""Named columns of equal length."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jetcal.base.display import Displayed, Printout, plain
from jetcal.base.errors import JetcalError, suggest
from jetcal.base.files import PathLike, as_path
from jetcal.base.own_files import TABLE, write_own_files


def _csv_cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # A spreadsheet would run it as a formula.
    return str(value)


class Table(Displayed):
    """A NumPy array for each column name; NaN stands for a value that could not be had.

    ``len(table)`` counts rows, iterating gives the names, and ``dict(table)`` suits pandas.
    """

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        try:
            arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
        except (AttributeError, ValueError) as error:
            raise JetcalError("a table needs a dictionary of columns of equal length") from error
        self._columns = {name: np.array(a) for name, a in zip(columns, arrays, strict=True)}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._columns:
            raise KeyError(f"no column {name!r}{suggest(str(name), self._columns)}")
        return self._columns[name]

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def keys(self) -> list[str]:
        """The column names, in order."""
        return list(self._columns)

    def where(self, rows: ArrayLike = True, /, **equal_to: object) -> Self:
        """Select rows.

        Parameters
        ----------
        rows
            A boolean mask.
        **equal_to
            The value that a column must have.

        Returns
        -------
        Table

        Examples
        --------
        >>> table = Table({"x": [20, 30, 40], "status": ["ok", "empty", "ok"]})
        >>> table.where(table["x"] > 25, status="ok")["x"].tolist()
        [40]
        """
        if np.shape(rows) not in ((), (1,), (len(self),)):
            raise JetcalError(f"expected a mask of {len(self)} rows, got shape {np.shape(rows)}")
        mask = np.broadcast_to(rows, len(self)).astype(bool)
        for name, value in equal_to.items():
            mask &= self[name] == value
        return type(self)({name: column[mask] for name, column in self._columns.items()})

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        return zip(*(column.tolist() for column in self._columns.values()), strict=True)

    def save(self, path: PathLike) -> None:
        """Write a CSV file, in which NaN is an empty cell.

        A file that is there already is replaced only if jetcal wrote it, as a table, and nobody
        has changed it.
        """
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows(map(_csv_cell, row) for row in (self.keys(), *self._rows()))
        data = buffer.getvalue().encode(errors="backslashreplace")
        write_own_files({as_path(path): data}, TABLE)

    def _printout(self) -> Printout:
        rows = [[plain(value) for value in row] for row in self._rows()]
        return Printout(f"{len(self)} rows", self.keys(), rows)


def stack(tables: Sequence[Table]) -> dict[str, NDArray[Any]]:
    """The rows of tables that share their columns, one after another."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
