"""ROOT files: TTrees and RNTuples."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import uproot

from jetcal.base.errors import suggest
from jetcal.ntuple.expression import Branch
from jetcal.ntuple.sources import is_url
from jetcal.ntuple.table import BadFileError, Container, Table, fingerprint, reading

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


class TreeTable(Table):
    def __init__(self, path: str, name: str, tree: Any, file_identity: str) -> None:
        self._branches = {
            key: branch for key, branch in tree.iteritems(recursive=True) if not branch.branches
        }
        # A copy that was updated afterwards keeps its UUID, so the size of the data counts too.
        identity = f"{file_identity}:{name}:{tree.num_entries}:{tree.member('fZipBytes')}"
        super().__init__(path, name, tree.num_entries, identity, self._branches)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        return self._branches[stored].array(entry_start=start, entry_stop=stop)

    def type_of(self, stored: str) -> str:
        return str(self._branches[stored].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        stored = [self._branches[self.locate(branch.name)[0]] for branch in branches]
        with reading(self.path):
            return sorted(set.intersection(*(set(branch.entry_offsets) for branch in stored)))


class NTupleTable(Table):
    def __init__(self, path: str, name: str, ntuple: Any, file_identity: str) -> None:
        self._ntuple, self._lock = ntuple, threading.Lock()
        # RNTuple.keys() takes time quadratic in the fields: ten seconds for a NanoAOD file.
        records = ntuple.field_records
        paths: list[tuple[str, ...]] = []
        self._field_ids: dict[str, int] = {}
        for number, record in enumerate(records):
            parent = paths[record.parent_field_id] if record.parent_field_id != number else ()
            anonymous = ntuple.all_fields[number].is_anonymous
            paths.append(parent if anonymous else (*parent, record.field_name))
            if not anonymous:
                self._field_ids["/".join(paths[-1])] = number
        for parts in paths:
            self._field_ids.pop("/".join(parts[:-1]), None)
        identity = f"{file_identity}:{name}:{ntuple.num_entries}"
        super().__init__(path, name, ntuple.num_entries, identity, self._field_ids)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        with self._lock:  # uproot builds an RNTuple's page lists on first use, unguarded.
            return self._ntuple.all_fields[self._field_ids[stored]].array(start, stop)

    def type_of(self, stored: str) -> str:
        return str(self._ntuple.all_fields[self._field_ids[stored]].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        with reading(self.path):
            return [int(cluster.num_first_entry) for cluster in self._ntuple.cluster_summaries]


class RootFile(Container):
    def __init__(self, path: str) -> None:
        self.path = path
        self._tables: dict[str, Table] = {}
        self._file = uproot.ReadOnlyFile(path, array_cache=None)
        try:
            size, expected = self._file.source.num_bytes, self._file.fEND
            if size < expected:
                raise BadFileError(f"{path} is truncated: it has {size} of {expected} bytes")
            self._directory = self._file.root_directory
        except BaseException:
            self.close()
            raise

    @cached_property
    def _identity(self) -> str:
        if self._file.uuid.int or is_url(self.path):
            return str(self._file.uuid)
        # ROOT's "reproducible" mode leaves the UUID zero.
        with open(self.path, "rb") as stream:  # noqa: PTH123
            return fingerprint(stream)

    @cached_property
    def trees(self) -> list[str]:
        with reading(self.path):
            classes = self._directory.classnames(recursive=True, cycle=False)
        return [name for name, kind in classes.items() if kind in _TREE_CLASSES]

    def table(self, tree: str | None) -> Table:
        name = (tree or "").strip("/")
        if name.partition(";")[0] not in self.trees:
            held = ", ".join(self.trees[:20]) or "none"
            raise BadFileError(
                f"no tree {name!r} in {self.path}{suggest(name, self.trees)}; its trees: {held}"
            )
        if name not in self._tables:
            with reading(self.path):
                stored = self._directory[name]
                kind = TreeTable if isinstance(stored, uproot.TTree) else NTupleTable
                self._tables[name] = kind(self.path, name, stored, self._identity)
        return self._tables[name]

    def note(self, name: str) -> str | None:
        with reading(self.path):
            return str(self._directory[name]) if name in self._directory else None

    def close(self) -> None:
        self._file.close()
