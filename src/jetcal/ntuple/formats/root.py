"""ROOT files: TTrees, RNTuples, and the histograms beside them."""

import queue
import re
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import uproot
from uproot.source.chunk import Chunk, Source

from jetcal.base.byte_source import ByteSource, Range
from jetcal.base.errors import BadFileError, suggest
from jetcal.base.own_files import FRIEND, SIMULATION, declared_kind
from jetcal.base.root_records import check_seal
from jetcal.config.input_files import InputFile
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats import damaged, errors_mean_bad_file
from jetcal.ntuple.formats.root_baskets import Baskets, interpretation_of, read_baskets
from jetcal.ntuple.formats.tree import ColumnReader, Columns, Tree, TreeFile, fingerprint

_TTREE_CLASSES = ("TTree", "TNtuple", "TNtupleD")
_RNTUPLE_CLASS = "ROOT::RNTuple"
_HISTOGRAM_CLASS = re.compile(r"TH[23][CSILFD]|THn(Sparse)?T<.*>")
_LIST_CLASS = re.compile(r"\w*List|TObjArray")


class _Source(Source):  # type: ignore[misc]
    """A `ByteSource` behind the interface that uproot documents for a handler."""

    def __init__(self, file_path: str, jetcal_bytes: ByteSource, **options: Any) -> None:
        super().__init__()
        self._bytes = jetcal_bytes
        self._name = file_path

    @property
    def file_path(self) -> str:
        return self._name

    @property
    def num_bytes(self) -> int:
        return self._bytes.size

    def chunk(self, start: int, stop: int) -> Any:
        return self.chunks([(start, stop)], queue.Queue())[0]

    def chunks(self, ranges: list[Range], notifications: queue.Queue[Any]) -> list[Any]:
        ranges = [(int(start), int(stop)) for start, stop in ranges]
        blocks = self._bytes.read_many(ranges)
        chunks = [
            Chunk.wrap(self, np.frombuffer(block, np.uint8), start)
            for (start, _), block in zip(ranges, blocks, strict=True)
        ]
        for chunk in chunks:
            notifications.put(chunk)
        return chunks

    @property
    def closed(self) -> bool:
        return False

    def __exit__(self, *exception: object) -> None:
        """There is nothing to close."""


def open_with_uproot(path: str, source: ByteSource) -> Any:
    """The `uproot.ReadOnlyFile`, once it is known to be whole."""
    # uproot would read a colon in the real name as the start of an object's path.
    file = uproot.ReadOnlyFile("file", array_cache=None, handler=_Source, jetcal_bytes=source)
    if source.size < file.fEND:
        raise BadFileError(
            f"{path} is truncated: it has {source.size} of {file.fEND} bytes; copy it again"
        )
    is_sealed = source.size > file.fEND
    # Toy events and friends are read in part, and their checksum would take all of them.
    is_read_whole = is_sealed and declared_kind(source) not in (SIMULATION, FRIEND)
    if is_read_whole and check_seal(source) == "broken":
        raise damaged(path, "its checksum does not match")
    return file


def all_branches(tree: Any) -> dict[str, Any]:
    return {path: end for path, end in tree.iteritems(recursive=True) if not end.branches}


class Branches:
    """The branches that have no sub-branches, by their paths. `tree` has the tree's own members.

    They are built on demand if that works, and else all at once by uproot.
    """

    def __init__(self, key: Any) -> None:
        self._key = key
        self._lock = threading.Lock()
        self._branches: Mapping[str, Any]
        try:
            self._open_lazily()
        except OSError:
            raise
        except Exception:  # uproot has changed, or the file is at fault and uproot will say so.
            self._open_fully()
        self.paths = list(self._branches)

    def _open_lazily(self) -> None:
        from jetcal.ntuple.formats.root_branches import LazyBranches

        lazy = LazyBranches(self._key)
        weakref.finalize(self, lazy.release).atexit = False
        self.tree = lazy.tree
        self._branches = lazy
        self.is_lazy = True

    def _open_fully(self) -> None:
        self.tree = self._key.get()
        self._branches = all_branches(self.tree)
        self.is_lazy = False

    def __getitem__(self, path: str) -> Any:
        with self._lock:
            if self.is_lazy:
                with suppress(Exception):
                    return self._branches[path]
                self._open_fully()
            return self._branches[path]


class RootTree(Tree):
    def __init__(self, item: InputFile, source: ByteSource, name: str, key: Any, origin: str):
        self._source = source
        self._branches = Branches(key)
        self._baskets: dict[str, Baskets | None] = {}
        tree = self._branches.tree
        # A copy that was updated afterwards keeps its UUID, so the size of the data counts too.
        identity = f"{origin}:{tree.num_entries}:{tree.member('fZipBytes')}"
        super().__init__(item, name, tree.num_entries, identity, self._branches.paths)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        branch = self._branches[stored]
        # uproot 5.7 fails on objects like TLorentzVector if a range ends where a basket does.
        if isinstance(branch.interpretation, uproot.AsStridedObjects):
            return branch.array(entry_start=start, entry_stop=stop + 1)[: stop - start]
        return branch.array(interpretation_of(branch), entry_start=start, entry_stop=stop)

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

    def read(self, branches: Iterable[Branch], start: int, stop: int) -> Columns:
        plain = self._plain(wanted := list(branches), start, stop)
        others = super().read([branch for branch in wanted if branch not in plain], start, stop)
        return read_baskets(self._source, self.path, plain, start, stop) | others

    def reader(self, branches: Sequence[Branch], start: int, stop: int) -> ColumnReader:
        """For plain numbers it needs only to know where their baskets lie."""
        plain = self._plain(branches, start, stop)
        if len(plain) < len(branches):
            return super().reader(branches, start, stop)
        return partial(read_baskets, self._source, self.path, plain, start, stop)

    def type_of(self, stored: str) -> str:
        with errors_mean_bad_file(self.path):
            return str(self._branches[stored].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        with errors_mean_bad_file(self.path):
            edges = [self._branches[self.locate(b.name)[0]].entry_offsets for b in branches]
        return sorted(set.intersection(*map(set, edges))) if edges else []


class RootNTuple(Tree):
    def __init__(self, item: InputFile, name: str, ntuple: Any, origin: str) -> None:
        self._ntuple = ntuple
        self._lock = threading.Lock()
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
        super().__init__(item, name, ntuple.num_entries, identity, self._field_ids)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        with self._lock:  # uproot builds an RNTuple's page lists on first use, unguarded.
            return self._ntuple.all_fields[self._field_ids[stored]].array(start, stop)

    def type_of(self, stored: str) -> str:
        return str(self._ntuple.all_fields[self._field_ids[stored]].typename)

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        with errors_mean_bad_file(self.path):
            return [int(cluster.num_first_entry) for cluster in self._ntuple.cluster_summaries]


class RootFile(TreeFile):
    def __init__(self, item: InputFile, source: ByteSource) -> None:
        super().__init__(item)
        self._source = source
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

    @cached_property
    def _histograms_in_lists(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in (name for name, kind in self._classes.items() if _LIST_CLASS.fullmatch(kind)):
            # A list that uproot cannot read must not hide the rest.
            with suppress(BadFileError), errors_mean_bad_file(self.path):
                found.update(_histograms_in(name, self._directory[name]))
        return found

    @property
    def histogram_names(self) -> list[str]:
        own = [name for name, kind in self._classes.items() if _HISTOGRAM_CLASS.fullmatch(kind)]
        return [*own, *self._histograms_in_lists]

    def histogram(self, name: str) -> Any:
        if name in self._histograms_in_lists:
            return self._histograms_in_lists[name]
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
                    self._trees[name] = RootNTuple(self.item, name, key.get(), origin)
                else:
                    self._trees[name] = RootTree(self.item, self._source, name, key, origin)
        return self._trees[name]

    def note(self, name: str) -> str | None:
        with errors_mean_bad_file(self.path):
            return str(self._directory[name]) if name in self._classes else None


def _histograms_in(name: str, stored: Any) -> Iterator[tuple[str, Any]]:
    """A list's members get names as if it were a directory."""
    if stored.classname.startswith("TProfile"):  # It inherits from a histogram, and is none.
        return
    if _HISTOGRAM_CLASS.fullmatch(stored.classname):
        yield name, stored
    elif isinstance(stored, Sequence):
        for member in stored:
            if isinstance(member, uproot.Model) and member.has_member("fName"):
                yield from _histograms_in(f"{name}/{member.member('fName')}", member)
    else:  # Such as a THashList, or ALICE's own kinds of list.
        for base in stored.bases:
            yield from _histograms_in(name, base)


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    return RootFile(item, source)
