"""What every file format offers: named columns that are read by entry range."""

import atexit
import hashlib
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from jetcal.base.arrays import Ints
from jetcal.base.byte_source import ByteSource
from jetcal.base.errors import BadFileError, JetcalError, suggest
from jetcal.config.input_files import InputFile
from jetcal.ntuple.expressions import Branch, Values
from jetcal.ntuple.formats import damaged, errors_mean_bad_file, errors_name_file, open_tree_file

MOST_OPEN_TREES = 4


class Column(NamedTuple):
    """Numbers in their stored type: one per entry, or a list per entry if there are offsets."""

    values: Values
    offsets: Ints | None = None


Columns = dict[Branch, Column]

ColumnReader = Callable[[], Columns]
"""Reads certain branches for certain entries. It pickles, so any thread or worker can call it."""


def to_column(array: Any, branch: Branch) -> Column:
    """Flatten an Awkward array. A missing number becomes NaN, and a missing list is empty."""
    import awkward as ak  # Slow to import, and plain TTrees are read without it.

    if array.fields:
        raise JetcalError(
            f"branch {branch.name!r} is a record; name a member: {', '.join(array.fields[:8])}"
        )
    if branch.pick is not None:
        if array.ndim == 1:
            raise JetcalError(f"branch {branch.name!r} holds no lists to index or count")
        if branch.pick == "count":
            array = ak.num(array, axis=-1)
        else:
            array = ak.firsts(array[..., branch.pick : branch.pick + 1], axis=-1)
    if array.ndim > 2:
        raise JetcalError(
            f"branch {branch.name!r} holds lists of lists; pick an element, as in {branch.name}[0]"
        )
    layout = array.layout
    offsets = None
    if array.ndim == 2:
        if layout.is_option or layout.is_indexed:
            layout = ak.to_packed(ak.fill_none(array, [], axis=0)).layout
        lists = (layout.to_RegularArray() if layout.is_numpy else layout).to_ListOffsetArray64(True)
        offsets = np.require(lists.offsets.data, np.int64, ["C", "A", "W"])
        layout = lists.content[: offsets[-1]]
    return Column(_numbers(layout, branch.name), offsets)


def picked(column: Column, branch: Branch) -> Column:
    """As `to_column`, for numbers that are flat already."""
    if branch.pick is None:
        return column
    if column.offsets is None:
        raise JetcalError(f"branch {branch.name!r} holds no lists to index or count")
    counts = np.diff(column.offsets)
    if branch.pick == "count":
        return Column(counts)
    present = counts > branch.pick
    found = column.values[column.offsets[:-1][present] + branch.pick]
    if present.all():
        return Column(found)
    values = np.full(len(counts), np.nan)
    values[present] = found
    return Column(values)


def _numbers(layout: Any, name: str) -> Values:
    import awkward as ak

    if layout.is_unknown:
        return np.empty(0)
    values = None if layout.is_list or layout.is_union else ak.to_numpy(layout)
    if values is None or values.dtype.kind not in "biuf":
        raise JetcalError(f"branch {name!r} holds {layout.form.type}, not numbers")
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    return np.asarray(values)


def fingerprint(source: ByteSource) -> str:
    """A digest of a file's size and two ends, where formats keep their index and checksums."""
    digest = hashlib.sha256(str(source.size).encode())
    for start in (0, max(source.size - 2**18, 0)):
        digest.update(source.read(start, start + 2**18))
    return digest.hexdigest()[:32]


def dotted(name: str) -> str:
    """A branch name with every separator (``/``, ``:`` or ``.``) written as a dot."""
    return re.sub(r"[./:]+", ".", name)


@lru_cache(maxsize=16)  # The files of a dataset have the same names.
def _spellings(names: tuple[str, ...]) -> list[dict[str, list[str]]]:
    """Other ways to write the names, the most literal first."""
    whole: dict[str, list[str]] = {}
    tails: dict[str, list[str]] = {}
    joined: dict[str, list[str]] = {}
    for stored in names:
        whole.setdefault(dotted(stored), []).append(stored)
        for slash in re.finditer("/", stored):
            tails.setdefault(dotted(stored[slash.end() :]), []).append(stored)
        joined.setdefault(dotted(stored).replace(".", "_"), []).append(stored)
    return [whole, tails, joined]


class Tree(ABC):
    """A TTree, an RNTuple or a table of another format: named branches with entries.

    Reading is safe from several threads.

    Attributes
    ----------
    identity
        The same for copies of the data, wherever they lie.
    """

    ignores_case = False
    """For tables whose column names people typed, in which ``Truth`` may be meant by ``truth``."""

    def __init__(
        self, item: InputFile, name: str | None, entries: int, identity: str, names: Iterable[str]
    ) -> None:
        self._item = InputFile(item.address, name)
        self.path = item.path
        self.name = name
        self.entries = int(entries)
        self.identity = identity
        self.branch_names = dict.fromkeys(names)

    @property
    def description(self) -> str:
        return f"tree {self.name!r} of {self.path}" if self.name else self.path

    @abstractmethod
    def _array(self, stored: str, start: int, stop: int) -> Any:
        """The Awkward array of one of `branch_names`."""

    @abstractmethod
    def type_of(self, stored: str) -> str:
        """The type of one of `branch_names`, as the format spells it."""

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        """Entries at which reading can start without unpacking anything twice."""
        return []

    def reader(self, branches: Sequence[Branch], start: int, stop: int) -> ColumnReader:
        """Does later what `read` does now, and opens the tree again if it has to."""
        _slot(self._item, self.identity).tree = self
        return partial(_read_reopened, self._item, self.identity, branches, start, stop)

    @cached_property
    def _spellings(self) -> list[dict[str, list[str]]]:
        return _spellings(tuple(self.branch_names))

    def candidates(self, name: str) -> list[str]:
        """The stored names that `name` may mean."""
        if name in self.branch_names:
            return [name]
        key = dotted(name)
        found = next((spelling[key] for spelling in self._spellings if key in spelling), [])
        if self.ignores_case and not found:
            return [stored for stored in self.branch_names if stored.casefold() == name.casefold()]
        return found

    def short_name(self, stored: str) -> str:
        """The name to show for a branch: ``Jet.PT`` for ``Jet/Jet.PT``, if that is unambiguous."""
        parent, _, last = stored.rpartition("/")
        repeats = last.startswith(parent.partition("/")[0].rstrip(".") + ".")
        name = dotted(last if repeats else stored)
        return name if self.candidates(name) == [stored] else stored

    def has(self, name: str) -> bool:
        try:
            return bool(self.candidates(name)) or self._member(name) is not None
        except BadFileError:  # An unreadable object matters only once it is really needed.
            return False

    def _member(self, name: str) -> tuple[str, list[str]] | None:
        """Split a name into a branch of records, such as an unsplit object, and a path inside."""
        parts = dotted(name).split(".")
        for length in range(len(parts) - 1, 0, -1):
            if len(found := self.candidates(".".join(parts[:length]))) != 1:
                continue
            with errors_mean_bad_file(self.path):
                array = self._array(found[0], 0, min(self.entries, 1))
            for member in parts[length:]:
                if member not in array.fields:
                    return None
                array = array[member]
            return found[0], parts[length:]
        return None

    def locate(self, name: str) -> tuple[str, list[str]]:
        """The stored name for `name`, and the members to descend through."""
        found = self.candidates(name)
        if len(found) > 1:
            choices = ", ".join(found[:6])
            raise JetcalError(f"{self.path}: {name!r} could be any of {choices}; type one of those")
        if located := (found[0], []) if found else self._member(name):
            return located
        nearest = suggest(name, map(self.short_name, self.branch_names))
        raise BadFileError(f"no branch {name!r} in {self.description}{nearest}")

    def read(self, branches: Iterable[Branch], start: int, stop: int) -> Columns:
        """Read the entries from `start` up to `stop`."""
        arrays: dict[str, Any] = {}
        columns = {}
        for branch in branches:
            stored, members = self.locate(branch.name)
            if stored not in arrays:
                with errors_mean_bad_file(self.path):
                    arrays[stored] = self._array(stored, start, stop)
            if len(array := arrays[stored]) != stop - start:
                cause = f"branch {branch.name!r} gave {len(array)} entries, not {stop - start}"
                raise damaged(self.path, cause)
            for member in members:
                array = array[member]
            with errors_name_file(self.path):
                columns[branch] = to_column(array, branch)
        return columns


class TreeFile:
    """A file and the trees in it. This class serves the formats that hold one, with no name."""

    def __init__(self, item: InputFile, only_tree: Tree | None = None) -> None:
        self.item = item
        self.path = item.path
        self._only_tree = only_tree

    @property
    def tree_names(self) -> Sequence[str | None]:
        return [None]

    def tree(self, name: str | None) -> Tree:
        assert self._only_tree is not None
        return self._only_tree

    def note(self, name: str) -> str | None:
        """A text stored beside the trees."""
        return None

    @property
    def histogram_names(self) -> Sequence[str]:
        """Those of the histograms with two or more axes."""
        return []

    def histogram(self, name: str) -> Any:
        """One of `histogram_names`, as uproot gives it."""
        raise NotImplementedError


@dataclass
class _Slot:
    tree: Tree | None = None
    opening: threading.Lock = field(default_factory=threading.Lock)


@lru_cache(maxsize=MOST_OPEN_TREES)
def _slot(item: InputFile, identity: str) -> _Slot:
    """The last few trees stay open, since opening one may cost more than reading a chunk of it.

    They belong to the process, because a worker gets new copies of its readers with every task.
    """
    return _Slot()


close_trees = atexit.register(_slot.cache_clear)


def _read_reopened(
    item: InputFile, identity: str, branches: Sequence[Branch], start: int, stop: int
) -> Columns:
    slot = _slot(item, identity)
    with slot.opening:
        tree = slot.tree = slot.tree or open_tree_file(item).tree(item.tree)
    if tree.identity != identity:
        raise BadFileError(f"{item.path} was changed while it was being used")
    return tree.read(branches, start, stop)
