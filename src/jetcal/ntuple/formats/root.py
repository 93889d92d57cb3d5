"""ROOT files: TTrees and RNTuples."""

import re
import threading
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import uproot

from jetcal.base.byte_source import ByteSource
from jetcal.base.errors import suggest
from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import BadFileError, errors_mean_bad_file
from jetcal.ntuple.formats.columns import Column
from jetcal.ntuple.formats.root_baskets import Baskets, BasketShortcut, read_baskets
from jetcal.ntuple.formats.root_branches import Branches
from jetcal.ntuple.formats.root_source import open_with_uproot
from jetcal.ntuple.formats.tree import Shortcut, Tree, TreeFile, fingerprint

_TTREE_CLASSES, _RNTUPLE_CLASS = ("TTree", "TNtuple", "TNtupleD"), "ROOT::RNTuple"
_HEAD_BYTES = 100


class RootTree(Tree):
    def __init__(self, item: InputFile, source: ByteSource, name: str, key: Any, origin: str):
        self._address, self._source, self._branches = item.address, source, Branches(key)
        self._baskets: dict[str, Baskets | None] = {}
        tree = self._branches.tree
        # A copy that was updated afterwards keeps its UUID, so the size of the data counts too.
        identity = f"{origin}:{tree.num_entries}:{tree.member('fZipBytes')}"
        super().__init__(item.path, name, tree.num_entries, identity, self._branches.paths)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        branch = self._branches[stored]
        # uproot 5.7 fails on objects like TLorentzVector if a range ends where a basket does.
        if isinstance(branch.interpretation, uproot.AsStridedObjects):
            return branch.array(entry_start=start, entry_stop=stop + 1)[: stop - start]
        return branch.array(entry_start=start, entry_stop=stop)

    def _plain(self, branches: Iterable[Branch], start: int, stop: int) -> dict[Branch, Baskets]:
        """The baskets of those branches that hold plain numbers."""
        found = {}
        for branch in branches:
            stored, members = self.locate(branch.name)
            if stored not in self._baskets:
                with errors_mean_bad_file(self.path):
                    self._baskets[stored] = Baskets.of(self._branches[stored])
            if (baskets := self._baskets[stored]) and not members:
                found[branch] = baskets.between(start, stop)
        return found

    def read(self, branches: Iterable[Branch], start: int, stop: int) -> dict[Branch, Column]:
        plain = self._plain(wanted := list(branches), start, stop)
        others = super().read([branch for branch in wanted if branch not in plain], start, stop)
        return read_baskets(self._source, self.path, plain, start, stop) | others

    def shortcut(self, branches: Sequence[Branch], start: int, stop: int) -> Shortcut | None:
        if len(plain := self._plain(branches, start, stop)) < len(branches):
            return None
        return BasketShortcut(self._address, self._source.read(0, _HEAD_BYTES), plain, start, stop)

    def type_of(self, stored: str) -> str:
        with errors_mean_bad_file(self.path):
            return str(self._branches[stored].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        with errors_mean_bad_file(self.path):
            edges = [self._branches[self.locate(b.name)[0]].entry_offsets for b in branches]
        return sorted(set.intersection(*map(set, edges))) if edges else []


class RootNTuple(Tree):
    def __init__(self, path: str, name: str, ntuple: Any, origin: str) -> None:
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
        identity = f"{origin}:{ntuple.num_entries}"
        super().__init__(path, name, ntuple.num_entries, identity, self._field_ids)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        with self._lock:  # uproot builds an RNTuple's page lists on first use, unguarded.
            return self._ntuple.all_fields[self._field_ids[stored]].array(start, stop)

    def type_of(self, stored: str) -> str:
        return str(self._ntuple.all_fields[self._field_ids[stored]].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        with errors_mean_bad_file(self.path):
            return [int(cluster.num_first_entry) for cluster in self._ntuple.cluster_summaries]


class RootFile(TreeFile):
    source: ByteSource

    def __init__(self, item: InputFile, source: ByteSource) -> None:
        self.path, self.source, self._item = item.path, source, item
        self._trees: dict[str, Tree] = {}
        file = open_with_uproot(self.path, source)
        # ROOT's "reproducible" mode leaves the UUID zero.
        self._identity = str(file.uuid) if file.uuid.int else fingerprint(source)
        self._directory = file.root_directory

    @cached_property
    def _classes(self) -> dict[str, str]:
        with errors_mean_bad_file(self.path):
            return dict(self._directory.classnames(recursive=True, cycle=False))

    @property
    def tree_names(self) -> list[str]:
        kinds = (*_TTREE_CLASSES, _RNTUPLE_CLASS)
        return [name for name, kind in self._classes.items() if kind in kinds]

    @property
    def histogram_names(self) -> list[str]:
        return [
            name for name, kind in self._classes.items() if re.fullmatch("TH[23][CSILFD]", kind)
        ]

    def histogram(self, name: str) -> Any:
        with errors_mean_bad_file(self.path):
            return self._directory[name]

    def tree(self, name: str | None) -> Tree:
        name = (name or "").strip("/")
        without_cycle = name.partition(";")[0]
        if without_cycle not in self.tree_names:
            held = ", ".join(self.tree_names[:20]) or "none"
            nearest = suggest(name, self.tree_names)
            raise BadFileError(f"no tree {name!r} in {self.path}{nearest}; its trees: {held}")
        if name not in self._trees:
            origin = f"{self._identity}:{without_cycle}"
            with errors_mean_bad_file(self.path):
                try:
                    key = self._directory.key(name)
                except KeyError:
                    raise BadFileError(f"{self.path} has no cycle {name!r}") from None
                if key.fClassName == _RNTUPLE_CLASS:
                    self._trees[name] = RootNTuple(self.path, name, key.get(), origin)
                else:
                    self._trees[name] = RootTree(self._item, self.source, name, key, origin)
        return self._trees[name]

    def note(self, name: str) -> str | None:
        with errors_mean_bad_file(self.path):
            return str(self._directory[name]) if name in self._classes else None


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    return RootFile(item, source)
