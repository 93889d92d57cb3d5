"""A tree together with its friends, and with the other trees of its file.

The tree's own branches come first, then those of the friends that the user gave. Another tree of
the file is looked at only for a name that starts with that tree's, or for one that the user asked
for and nothing else has. A preset therefore never picks up a branch of other jets by accident.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.ntuple.chunks import SAMPLE_ENTRIES
from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import BadFileError
from jetcal.ntuple.formats.columns import Column
from jetcal.ntuple.formats.opener import open_tree_file
from jetcal.ntuple.formats.tree import Shortcut, Tree, TreeFile, dotted

RUNS_TREE = "Runs"
"""NanoAOD keeps the sums over all generated events there."""


def within(tree_name: str | None, name: str) -> str | None:
    """What follows the tree's name, with or without its directories, in `name`."""
    parts, text = dotted((tree_name or "").partition(";")[0]).split("."), dotted(name)
    prefixes = (".".join(parts[first:]) + "." for first in range(len(parts)))
    return next((text.removeprefix(prefix) for prefix in prefixes if text.startswith(prefix)), None)


def own_name(tree: Tree, name: str) -> str | None:
    """The name under which the tree has this branch, which may be written as ``tree.branch``."""
    return next((n for n in (name, within(tree.name, name)) if n and tree.has(n)), None)


def sum_over_runs(runs: Tree, name: str) -> float:
    column = runs.read([Branch(name)], 0, runs.entries)[Branch(name)]
    if column.offsets is not None:
        raise JetcalError(
            f"{runs.path}: {name!r} of {RUNS_TREE} holds lists, which have no one sum"
        )
    return float(column.values.sum(dtype=np.float64))


@dataclass(frozen=True)
class _JoinedShortcut:
    """Each part comes with the name in its own tree of every branch that it serves."""

    parts: Sequence[tuple[Shortcut, dict[Branch, Branch]]]

    def read(self) -> dict[Branch, Column]:
        read = ((shortcut.read(), names) for shortcut, names in self.parts)
        return {branch: columns[own] for columns, names in read for branch, own in names.items()}


class JoinedTree(Tree):
    """It takes over `file`, and `close` closes that and the files of the friends."""

    def __init__(self, file: TreeFile, main: Tree, friends: Sequence[InputFile] = ()) -> None:
        self.file, self.main, self._files = file, main, ExitStack()
        self._files.callback(file.close)
        self._owners: dict[str, tuple[Tree, str]] = {}
        try:
            self.friends = [self._aligned(self._open_friend(friend)) for friend in friends]
        except BaseException:
            self.close()
            raise
        names = [name for tree in (main, *self.friends) for name in tree.branch_names]
        identity = "+".join(tree.identity for tree in (main, *self.friends))
        super().__init__(main.path, main.name, main.entries, identity, names)

    def close(self) -> None:
        self._files.close()

    def _open_friend(self, friend: InputFile) -> Tree:
        file = self.file
        if friend.path != self.file.path:
            file = open_tree_file(friend)
            self._files.callback(file.close)
        names = [
            name for name in file.tree_names if file is not self.file or name != self.main.name
        ]
        if friend.tree or len(names) == 1:
            return file.tree(friend.tree or names[0])
        if self.main.name in names:
            return file.tree(self.main.name)
        raise BadFileError(
            f"name the tree of the friend {file.path}, one of: {', '.join(map(str, names))}"
        )

    def _aligned(self, tree: Tree) -> Tree:
        if tree.entries != self.main.entries:
            raise BadFileError(
                f"{tree.description} has {tree.entries} entries and {self.main.description} has "
                f"{self.main.entries}, so they cannot be joined entry by entry"
            )
        return tree

    def check_event_numbers(self, name: str) -> None:
        """Files of a dataset often have equal lengths, so those alone prove little."""
        wanted, stop = [Branch(name)], min(self.entries, SAMPLE_ENTRIES)
        holders = [tree for tree in (self.main, *self.friends) if tree.has(name)]
        numbers = [tree.read(wanted, 0, stop)[wanted[0]].values for tree in holders]
        for tree, own in zip(holders[1:], numbers[1:], strict=True):
            if not np.array_equal(own, numbers[0]):
                raise BadFileError(
                    f"{tree.description} and {holders[0].description} hold different events: "
                    f"their {name!r} differs"
                )

    def other_trees(self, name_in: str | None = None) -> Iterator[Tree]:
        """The readable other trees of the file; with `name_in`, those whose name starts it."""
        for name in self.file.tree_names:
            is_other = name != ((self.main.name or "").partition(";")[0] or None)
            if name and is_other and (name_in is None or within(name, name_in)):
                with suppress(BadFileError):
                    yield self.file.tree(name)

    def _given_owner(self, name: str) -> tuple[Tree, str] | None:
        for tree in (self.main, *self.friends):
            if own := own_name(tree, name):
                return tree, own
        return self._only_owner(name, self.other_trees(name))

    def _only_owner(self, name: str, trees: Iterable[Tree]) -> tuple[Tree, str] | None:
        found = [(tree, own) for tree in trees if (own := own_name(tree, name))]
        if len(found) > 1:
            choices = ", ".join(f"{tree.name}.{own}" for tree, own in found[:6])
            raise JetcalError(f"{self.path}: {name!r} could be any of {choices}")
        return found[0] if found else None

    def _owner(self, name: str) -> tuple[Tree, str]:
        if name not in self._owners:
            found = self._given_owner(name) or self._only_owner(name, self.other_trees())
            tree, own = found or (self.main, name)
            self._owners[name] = tree if self._is_runs(tree) else self._aligned(tree), own
        return self._owners[name]

    def _is_runs(self, tree: Tree) -> bool:
        return tree is not self.main and tree.name == RUNS_TREE

    def has(self, name: str) -> bool:
        return self._given_owner(name) is not None

    def candidates(self, name: str) -> list[str]:
        trees = (self.main, *self.friends)
        return next((found for tree in trees if (found := tree.candidates(name))), [])

    def locate(self, name: str) -> tuple[str, list[str]]:
        tree, own = self._owner(name)
        return tree.locate(own)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        tree, own = self._owner(stored)
        return tree._array(own, start, stop)

    def type_of(self, stored: str) -> str:
        tree, own = self._owner(stored)
        return tree.type_of(own)

    def _by_tree(self, branches: Iterable[Branch]) -> dict[Tree, dict[Branch, Branch]]:
        groups: dict[Tree, dict[Branch, Branch]] = {}
        for branch in branches:
            tree, own = self._owner(branch.name)
            groups.setdefault(tree, {})[branch] = replace(branch, name=own)
        return groups

    def read(self, branches: Iterable[Branch], start: int, stop: int) -> dict[Branch, Column]:
        """A branch of Runs gives every entry its sum over the file."""
        columns: dict[Branch, Column] = {}
        for tree, names in self._by_tree(branches).items():
            if self._is_runs(tree):
                sums = {branch: sum_over_runs(tree, own.name) for branch, own in names.items()}
                columns |= {b: Column(np.full(stop - start, total)) for b, total in sums.items()}
            else:
                read = tree.read(dict.fromkeys(names.values()), start, stop)
                columns |= {branch: read[own] for branch, own in names.items()}
        return columns

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        groups = [pair for pair in self._by_tree(branches).items() if not self._is_runs(pair[0])]
        tree, names = max(groups, key=lambda pair: len(pair[1]), default=(self.main, {}))
        return tree.boundaries(list(names.values()))

    def shortcut(self, branches: Sequence[Branch], start: int, stop: int) -> Shortcut | None:
        parts = []
        for tree, names in self._by_tree(branches).items():
            own = list(dict.fromkeys(names.values()))
            if self._is_runs(tree) or (shortcut := tree.shortcut(own, start, stop)) is None:
                return None
            parts.append((shortcut, names))
        return _JoinedShortcut(parts)
