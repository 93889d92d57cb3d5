"""Tables that a Python program holds: DataFrames, dictionaries of arrays and record arrays."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import reason
from jetcal.config.file_names import InMemory, is_histogram
from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.formats.arrays import as_awkward
from jetcal.ntuple.formats.columns import HeldColumns
from jetcal.ntuple.formats.tree import AnyCaseTree, Shortcut, SingleTreeFile, TreeFile


def _column_names(table: Any) -> Sequence[Any]:
    if hasattr(table, "layout"):
        return list(table.fields)
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return list(names)
    for attribute in ("column_names", "columns"):
        if hasattr(type(table), attribute):
            return list(getattr(table, attribute))
    return list(table.keys())


def _as_array(column: Any) -> Any:
    if isinstance(column, ak.Array | list | tuple):
        return ak.Array(column)
    dtype = getattr(column, "dtype", None)
    if not isinstance(dtype, np.dtype) and getattr(dtype, "kind", "O") in "biuf":
        return ak.from_numpy(column.to_numpy(np.float64, na_value=np.nan))  # pandas' nullable types
    return as_awkward(np.asanyarray(column))


def _leaves(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    if not array.fields:
        yield name, array
    for field in array.fields:
        yield from _leaves(f"{name}/{field}", array[field])


def _digest(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(repr(list(arrays)).encode())
    for array in arrays.values():
        for buffer in ak.to_buffers(ak.to_packed(array))[2].values():
            digest.update(np.ascontiguousarray(buffer).view(np.uint8).data)
    return digest.hexdigest()[:32]


class MemoryTree(AnyCaseTree):
    def __init__(self, name: InMemory) -> None:
        self._arrays: dict[str, Any] = {}
        self._unusable: dict[str, str] = {}
        try:
            keys = _column_names(name.value)
        except (AttributeError, TypeError, ValueError) as error:
            raise JetcalError(f"{name} is not a table of named columns: {reason(error)}") from error
        if len(set(map(str, keys))) < len(keys):
            raise JetcalError(f"{name} has two columns of one name")
        for key in keys:
            try:
                self._arrays.update(_leaves(str(key), _as_array(name.value[key])))
            except (TypeError, ValueError, LookupError, RuntimeError) as error:
                self._unusable[str(key)] = reason(error)  # Such a column may never be asked for.
        if len(lengths := set(map(len, self._arrays.values()))) != 1:
            raise JetcalError(f"the columns of {name} have unequal lengths, or there are none")
        names = [*self._arrays, *self._unusable]
        super().__init__(str(name), None, lengths.pop(), _digest(self._arrays), names)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        if stored in self._unusable:
            raise JetcalError(f"column {stored!r} holds no numbers: {self._unusable[stored]:.100}")
        return self._arrays[stored][start:stop]

    def type_of(self, stored: str) -> str:
        return str(self._arrays[stored].type.content) if stored in self._arrays else "object"

    def shortcut(self, branches: Sequence[Branch], start: int, stop: int) -> Shortcut:
        return HeldColumns(self.read(branches, start, stop))


def open_table(name: InMemory) -> TreeFile:
    if is_histogram(name.value):
        raise JetcalError(
            f"{name} has no single jets; derive_files takes it, but not beside ntuples"
        )
    if type(name.value).__module__.startswith("dask"):
        raise JetcalError(f"{name} is lazy; compute() it, or give jetcal the files themselves")
    return SingleTreeFile(MemoryTree(name), None)
