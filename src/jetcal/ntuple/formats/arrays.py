"""Tables of one array for each quantity: NumPy archives, and tables that a program holds."""

import hashlib
import threading
import zipfile
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import awkward as ak
import numpy as np
from numpy.lib import format as npy

from jetcal.base.byte_source import ByteSource
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.files import reason
from jetcal.config.input_files import InputFile, is_histogram
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats.tree import ColumnReader, Tree, TreeFile, fingerprint

Header = tuple[tuple[int, ...], np.dtype[Any]]
"""The shape and the type of an array."""


class ArraysTree(Tree):
    def __init__(
        self, item: InputFile, name: str | None, identity: str, headers: Mapping[str, Header]
    ) -> None:
        lengths = Counter(shape[0] for shape, _ in headers.values() if shape)
        if not lengths:
            raise BadFileError(f"{item.path} holds no arrays")
        # Short arrays, such as bin edges, may be stored beside the data.
        entries = max(lengths, key=lambda length: (lengths[length], length))
        self._headers = headers
        super().__init__(item, name, entries, identity, headers)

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


class NpzTree(ArraysTree):
    def __init__(self, item: InputFile, source: ByteSource) -> None:
        self._archive = zipfile.ZipFile(source.stream())
        self._lock = threading.Lock()
        self._loaded: dict[str, Any] = {}
        members = self._archive.namelist()
        if "mimetype" in members or "xl/workbook.xml" in members:
            raise BadFileError(f"{item.path} is a spreadsheet; save its table as CSV")
        headers = {m.removesuffix(".npy"): self._header(m) for m in members if m.endswith(".npy")}
        super().__init__(item, None, fingerprint(source), headers)

    def _header(self, member: str) -> Header:
        with self._archive.open(member) as stream:
            first_version = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, _, dtype = read(stream)
        return shape, dtype

    def _rows(self, stored: str, start: int, stop: int) -> Any:
        with self._lock:
            if stored not in self._loaded:
                with self._archive.open(f"{stored}.npy") as stream:
                    self._loaded[stored] = npy.read_array(stream, allow_pickle=False)
        return self._loaded[stored][start:stop]


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    return TreeFile(item, NpzTree(item, source))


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


class MemoryTree(Tree):
    ignores_case = True

    def __init__(self, item: InputFile, table: Any) -> None:
        name = item.path
        self._arrays: dict[str, Any] = {}
        self._unusable: dict[str, str] = {}
        try:
            keys = _column_names(table)
        except (AttributeError, TypeError, ValueError) as error:
            raise JetcalError(f"{name} is not a table of named columns: {reason(error)}") from error
        if len(set(map(str, keys))) < len(keys):
            raise JetcalError(f"{name} has two columns of one name")
        for key in keys:
            try:
                self._arrays.update(_leaves(str(key), _as_array(table[key])))
            except (TypeError, ValueError, LookupError, RuntimeError) as error:
                self._unusable[str(key)] = reason(error)  # Such a column may never be asked for.
        if len(lengths := set(map(len, self._arrays.values()))) != 1:
            raise JetcalError(f"the columns of {name} have unequal lengths, or there are none")
        names = [*self._arrays, *self._unusable]
        super().__init__(item, None, lengths.pop(), _digest(self._arrays), names)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        if stored in self._unusable:
            raise JetcalError(f"column {stored!r} holds no numbers: {self._unusable[stored]:.100}")
        return self._arrays[stored][start:stop]

    def type_of(self, stored: str) -> str:
        return str(self._arrays[stored].type.content) if stored in self._arrays else "object"

    def reader(self, branches: Sequence[Branch], start: int, stop: int) -> ColumnReader:
        """It takes its own columns along, so that the whole table need not go to a worker."""
        return partial(dict, self.read(branches, start, stop))


def open_table(item: InputFile, table: Any) -> TreeFile:
    if is_histogram(table):
        raise JetcalError(
            f"{item.path} has no single jets; derive_files takes it, but not beside ntuples"
        )
    if type(table).__module__.startswith("dask"):
        raise JetcalError(f"{item.path} is lazy; compute() it, or give jetcal the files themselves")
    return TreeFile(item, MemoryTree(item, table))
