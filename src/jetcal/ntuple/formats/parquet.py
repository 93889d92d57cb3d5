"""Parquet files, with flat, jagged or nested columns."""

import threading
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import awkward as ak
import pyarrow as pa
import pyarrow.parquet as pq

from jetcal.base.byte_source import ByteSource
from jetcal.config.input_files import InputFile
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats.tree import Tree, TreeFile, fingerprint


def _leaves(kind: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The member names down to each physical column, in the file's order."""
    kind = getattr(kind, "storage_type", kind)
    if kind.num_fields == 0:
        yield path
    for child in map(kind.field, range(kind.num_fields)):
        yield from _leaves(child.type, (*path, child.name) if pa.types.is_struct(kind) else path)


class ParquetTree(Tree):
    def __init__(self, item: InputFile, source: ByteSource) -> None:
        identity = fingerprint(source)
        self._file = pq.ParquetFile(source.stream())
        self._lock = threading.Lock()
        metadata = self._file.metadata
        sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        self._edges = [0, *accumulate(sizes)]
        leaves = (
            leaf for top in self._file.schema_arrow for leaf in _leaves(top.type, (top.name,))
        )
        self._columns = {
            "/".join(filter(None, leaf)): (leaf, self._file.schema.column(number))
            for number, leaf in enumerate(leaves)
        }
        super().__init__(item, None, metadata.num_rows, identity, self._columns)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        members, column = self._columns[stored]
        edges = self._edges
        groups = [i for i in range(len(edges) - 1) if edges[i] < stop and edges[i + 1] > start]
        with self._lock:
            arrow = self._file.read_row_groups(groups, columns=[column.path], use_threads=False)
        rows = arrow.column(0).slice(start - edges[groups[0]] if groups else 0, stop - start)
        array = ak.from_arrow(rows.combine_chunks())
        for member in members[1:]:
            array = array[member]
        return array

    def type_of(self, stored: str) -> str:
        column = self._columns[stored][1]
        return str(column.physical_type.lower() + "[]" * column.max_repetition_level)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        return self._edges


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    return TreeFile(item, ParquetTree(item, source))
