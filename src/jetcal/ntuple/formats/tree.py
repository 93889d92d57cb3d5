"""What every file format offers: named columns that are read by entry range."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

from jetcal.base.byte_source import ByteSource
from jetcal.base.errors import JetcalError, suggest
from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.formats.bad_file import (
    BadFileError,
    damaged,
    errors_mean_bad_file,
    errors_name_file,
)
from jetcal.ntuple.formats.columns import Column, to_column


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


class Shortcut(Protocol):
    """Reads some branches for a range of entries without opening their tree. It pickles."""

    def read(self) -> dict[Branch, Column]: ...


class Tree(ABC):
    """A TTree, an RNTuple or a table of another format: named branches with entries.

    Reading is safe from several threads.

    Attributes
    ----------
    identity
        The same for copies of the data, wherever they lie.
    """

    def __init__(
        self, path: str, name: str | None, entries: int, identity: str, names: Iterable[str]
    ) -> None:
        self.path, self.name, self.entries, self.identity = path, name, int(entries), identity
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

    def shortcut(self, branches: Sequence[Branch], start: int, stop: int) -> Shortcut | None:
        """None if these branches can be read only through the tree."""
        return None

    @cached_property
    def _spellings(self) -> list[dict[str, list[str]]]:
        return _spellings(tuple(self.branch_names))

    def candidates(self, name: str) -> list[str]:
        """The stored names that `name` may mean."""
        if name in self.branch_names:
            return [name]
        key = dotted(name)
        return next((spelling[key] for spelling in self._spellings if key in spelling), [])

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
            for field in parts[length:]:
                if field not in array.fields:
                    return None
                array = array[field]
            return found[0], parts[length:]
        return None

    def locate(self, name: str) -> tuple[str, list[str]]:
        """The stored name for `name`, and the members to descend through."""
        found = self.candidates(name)
        if len(found) > 1:
            raise JetcalError(f"{self.path}: {name!r} could be any of {', '.join(found[:6])}")
        if located := (found[0], []) if found else self._member(name):
            return located
        nearest = suggest(name, map(self.short_name, self.branch_names))
        raise BadFileError(f"no branch {name!r} in {self.description}{nearest}")

    def read(self, branches: Iterable[Branch], start: int, stop: int) -> dict[Branch, Column]:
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


class AnyCaseTree(Tree):
    """A table whose column names people typed, so that ``Truth`` may be meant by ``truth``."""

    def candidates(self, name: str) -> list[str]:
        alike = [stored for stored in self.branch_names if stored.casefold() == name.casefold()]
        return super().candidates(name) or alike


class TreeFile(ABC):
    """An open file and the trees in it."""

    path: str
    source: ByteSource | None

    @property
    def tree_names(self) -> Sequence[str | None]:
        """The names of the trees; a format that holds just one calls it None."""
        return [None]

    @abstractmethod
    def tree(self, name: str | None) -> Tree: ...

    def note(self, name: str) -> str | None:
        """A text stored beside the trees."""
        return None

    @property
    def histogram_names(self) -> Sequence[str]:
        """Those of the histograms with two or three axes."""
        return []

    def histogram(self, name: str) -> Any:
        """One of `histogram_names`, with the methods that hist and uproot share."""
        raise NotImplementedError

    def close(self) -> None:
        if self.source is not None:
            self.source.close()


class SingleTreeFile(TreeFile):
    """A file that is one tree with no name."""

    def __init__(self, tree: Tree, source: ByteSource | None) -> None:
        self.path, self._tree, self.source = tree.path, tree, source

    def tree(self, name: str | None) -> Tree:
        return self._tree
