"""ROOT files: TTrees and RNTuples."""

import copy
import threading
import zlib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import IO, Any

import uproot

from jetcal.base.errors import suggest
from jetcal.ntuple.expression import Branch
from jetcal.ntuple.sources import is_url
from jetcal.ntuple.table import BadFileError, Container, Table, fingerprint, reading

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


def _inflate_with_libdeflate() -> None:
    """Inflating is half the cost of reading, and libdeflate does it twice as fast as zlib.

    uproot's documented switch, ZLIB.library, reaches only its writer, and some releases call
    libdeflate wrongly. So the reader's own switch is set, once a copy has shown that it works.
    """
    with suppress(AttributeError, TypeError):
        inflater = uproot.compression._decompress_ZLIB
        trial = copy.copy(inflater)
        trial.library = "deflate"
        if trial.decompress(zlib.compress(b"jet"), 3) == b"jet":
            inflater.library = trial.library


_inflate_with_libdeflate()


class TreeTable(Table):
    def __init__(self, path: str, name: str, tree: Any, origin: str) -> None:
        self._branches = {
            key: branch for key, branch in tree.iteritems(recursive=True) if not branch.branches
        }
        # A copy that was updated afterwards keeps its UUID, so the size of the data counts too.
        identity = f"{origin}:{tree.num_entries}:{tree.member('fZipBytes')}"
        super().__init__(path, name, tree.num_entries, identity, self._branches)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        branch = self._branches[stored]
        # uproot 5.7 fails on objects like TLorentzVector if a range ends where a basket does.
        if isinstance(branch.interpretation, uproot.AsStridedObjects):
            return branch.array(entry_start=start, entry_stop=stop + 1)[: stop - start]
        return branch.array(entry_start=start, entry_stop=stop)

    def type_of(self, stored: str) -> str:
        return str(self._branches[stored].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        stored = [self._branches[self.locate(branch.name)[0]] for branch in branches]
        with reading(self.path):
            return sorted(set.intersection(*(set(branch.entry_offsets) for branch in stored)))


class NTupleTable(Table):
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
        with reading(self.path):
            return [int(cluster.num_first_entry) for cluster in self._ntuple.cluster_summaries]


class RootFile(Container):
    def __init__(self, path: str, stream: IO[bytes], resources: ExitStack) -> None:
        self.path = path
        self._tables: dict[str, Table] = {}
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
    def trees(self) -> list[str]:
        with reading(self.path):
            classes = self._directory.classnames(recursive=True, cycle=False)
        return [name for name, kind in classes.items() if kind in _TREE_CLASSES]

    def table(self, tree: str | None) -> Table:
        name = (tree or "").strip("/")
        without_cycle = name.partition(";")[0]
        if without_cycle not in self.trees:
            held = ", ".join(self.trees[:20]) or "none"
            raise BadFileError(
                f"no tree {name!r} in {self.path}{suggest(name, self.trees)}; its trees: {held}"
            )
        if name not in self._tables:
            with reading(self.path):
                stored = self._directory[name]
                kind = TreeTable if isinstance(stored, uproot.TTree) else NTupleTable
                self._tables[name] = kind(
                    self.path, name, stored, f"{self._identity}:{without_cycle}"
                )
        return self._tables[name]

    def note(self, name: str) -> str | None:
        with reading(self.path):
            return str(self._directory[name]) if name in self._directory else None

    def close(self) -> None:
        self._resources.close()
