"""ROOT files: TTrees and RNTuples."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import IO, Any

import uproot

from jetcal.base.errors import suggest
from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.formats.root_baskets import read_numbers
from jetcal.ntuple.formats.tree import (
    BadFileError,
    Tree,
    TreeFile,
    errors_mean_bad_file,
    fingerprint,
)
from jetcal.ntuple.input_files import is_url

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


class RootTree(Tree):
    def __init__(self, path: str, name: str, tree: Any, origin: str) -> None:
        self._branches = {
            key: branch for key, branch in tree.iteritems(recursive=True) if not branch.branches
        }
        # A copy that was updated afterwards keeps its UUID, so the size of the data counts too.
        identity = f"{origin}:{tree.num_entries}:{tree.member('fZipBytes')}"
        super().__init__(path, name, tree.num_entries, identity, self._branches)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        branch = self._branches[stored]
        # uproot fetches the baskets of a remote file together, which matters more there.
        if not is_url(self.path) and (numbers := read_numbers(branch, start, stop)) is not None:
            return numbers
        # uproot 5.7 fails on objects like TLorentzVector if a range ends where a basket does.
        if isinstance(branch.interpretation, uproot.AsStridedObjects):
            return branch.array(entry_start=start, entry_stop=stop + 1)[: stop - start]
        return branch.array(entry_start=start, entry_stop=stop)

    def type_of(self, stored: str) -> str:
        return str(self._branches[stored].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        stored = [self._branches[self.locate(branch.name)[0]] for branch in branches]
        with errors_mean_bad_file(self.path):
            return sorted(set.intersection(*(set(branch.entry_offsets) for branch in stored)))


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
    def __init__(self, path: str, stream: IO[bytes], resources: ExitStack) -> None:
        self.path = path
        self._trees: dict[str, Tree] = {}
        # Given a name, uproot would parse it as a URL and open it anew for every basket.
        # A real URL it reads better by itself, with several requests at once.
        file = uproot.ReadOnlyFile(path if is_url(path) else stream, array_cache=None)
        resources.callback(file.close)
        if (size := stream.seek(0, 2)) < file.fEND:
            raise BadFileError(f"{path} is truncated: it has {size} of {file.fEND} bytes")
        # ROOT's "reproducible" mode leaves the UUID zero.
        self._identity = str(file.uuid) if file.uuid.int else fingerprint(stream)
        self._directory = file.root_directory
        self._resources = resources.pop_all()

    @cached_property
    def tree_names(self) -> list[str]:
        with errors_mean_bad_file(self.path):
            classes = self._directory.classnames(recursive=True, cycle=False)
        return [name for name, kind in classes.items() if kind in _TREE_CLASSES]

    def tree(self, name: str | None) -> Tree:
        name = (name or "").strip("/")
        without_cycle = name.partition(";")[0]
        if without_cycle not in self.tree_names:
            held = ", ".join(self.tree_names[:20]) or "none"
            nearest = suggest(name, self.tree_names)
            raise BadFileError(f"no tree {name!r} in {self.path}{nearest}; its trees: {held}")
        if name not in self._trees:
            with errors_mean_bad_file(self.path):
                stored = self._directory[name]
                kind = RootTree if isinstance(stored, uproot.TTree) else RootNTuple
                self._trees[name] = kind(
                    self.path, name, stored, f"{self._identity}:{without_cycle}"
                )
        return self._trees[name]

    def note(self, name: str) -> str | None:
        with errors_mean_bad_file(self.path):
            return str(self._directory[name]) if name in self._directory else None

    def close(self) -> None:
        self._resources.close()


def open_file(path: str, stream: IO[bytes], resources: ExitStack) -> TreeFile:
    return RootFile(path, stream, resources)
