"""Formats that hold one array for each quantity, with entries along the first axis."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from jetcal.ntuple.formats.bad_file import BadFileError
from jetcal.ntuple.formats.tree import Tree

Header = tuple[tuple[int, ...], np.dtype[Any]]
"""The shape and the type of an array."""


class ArraysTree(Tree):
    def __init__(self, path: str, identity: str, headers: Mapping[str, Header]) -> None:
        lengths = Counter(shape[0] for shape, _ in headers.values() if shape)
        if not lengths:
            raise BadFileError(f"{path} holds no arrays")
        # Short arrays, such as bin edges, may be stored beside the data.
        entries = max(lengths, key=lambda length: (lengths[length], length))
        self._headers = headers
        super().__init__(path, None, entries, identity, headers)

    @abstractmethod
    def _rows(self, stored: str, start: int, stop: int) -> Any:
        """A NumPy array, which holds arrays if the rows differ in length."""

    def _array(self, stored: str, start: int, stop: int) -> Any:
        shape, _ = self._headers[stored]
        if shape[:1] != (self.entries,):
            raise BadFileError(
                f"{self.path}: arrays of unequal length: {stored!r} has shape {shape}, "
                f"but others have {self.entries} entries"
            )
        return as_awkward(self._rows(stored, start, stop))

    def type_of(self, stored: str) -> str:
        shape, dtype = self._headers[stored]
        return f"{dtype}" + "".join(f"[{size}]" for size in shape[1:])


def as_awkward(rows: Any) -> Any:
    if rows.dtype.kind != "O":
        return ak.from_numpy(rows.astype(rows.dtype.newbyteorder("=")), regulararray=True)
    if len(rows) and all(isinstance(row, np.ndarray) and row.ndim == 1 for row in rows):
        return ak.unflatten(np.concatenate(list(rows)), [len(row) for row in rows])
    return ak.from_iter(rows)
