"""HDF5: plain, padded, ragged and compound datasets, and frames that pandas saved as "fixed"."""

import threading
from collections.abc import Iterator
from typing import Any

import h5py

from jetcal.base.byte_source import ByteSource
from jetcal.base.errors import BadFileError
from jetcal.config.input_files import InputFile
from jetcal.ntuple.formats import errors_mean_bad_file
from jetcal.ntuple.formats.arrays import ArraysTree, Header
from jetcal.ntuple.formats.tree import Tree, TreeFile, fingerprint

# A dataset, and the field or the column of it that holds a quantity.
_Place = tuple[Any, str | int | None]

_MOST_DEPTH = 20


def _places(node: Any, prefix: str, depth: int = 0) -> Iterator[tuple[str, _Place]]:
    if isinstance(node, h5py.Dataset):
        if node.dtype.names is None and node.shape:
            yield prefix.rstrip("/") or node.name, (node, None)
        yield from ((prefix + field, (node, field)) for field in node.dtype.names or ())
    elif isinstance(node, h5py.Group) and "block0_items" in node:
        for block in (name.removesuffix("_items") for name in node if name.endswith("_items")):
            for column, name in enumerate(node[f"{block}_items"][:]):
                text = name.decode() if isinstance(name, bytes) else str(name)
                yield prefix + text, (node[f"{block}_values"], column)
    elif isinstance(node, h5py.Group) and depth < _MOST_DEPTH:
        for name in node:
            if isinstance(node.get(name, getlink=True), h5py.HardLink):
                yield from _places(node[name], f"{prefix}{name}/", depth + 1)


def _header(dataset: Any, part: str | int | None) -> Header:
    if isinstance(part, int):
        return dataset.shape[:1], dataset.dtype
    return dataset.shape, dataset.dtype[part] if part else dataset.dtype


class Hdf5Tree(ArraysTree):
    def __init__(self, item: InputFile, identity: str, node: Any, name: str | None) -> None:
        self._places = dict(_places(node, ""))
        self._lock = threading.Lock()
        headers = {key: _header(*place) for key, place in self._places.items()}
        super().__init__(item, name, identity, headers)

    def _rows(self, stored: str, start: int, stop: int) -> Any:
        dataset, part = self._places[stored]
        with self._lock:
            if isinstance(part, int):
                return dataset[start:stop, part]
            return (dataset.fields(part) if part else dataset)[start:stop]


class Hdf5File(TreeFile):
    """The whole file is one tree, unless a group or a compound dataset is named."""

    def __init__(self, item: InputFile, source: ByteSource) -> None:
        super().__init__(item)
        self._identity = fingerprint(source)
        self._file = h5py.File(source.stream(), "r")

    def tree(self, name: str | None) -> Tree:
        with errors_mean_bad_file(self.path):
            if name and name not in self._file:
                held = ", ".join(list(self._file)[:20])
                raise BadFileError(f"no group {name!r} in {self.path}; it holds {held}")
            return Hdf5Tree(self.item, self._identity + (name or ""), self._file[name or "/"], name)


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    return Hdf5File(item, source)
