"""The tree with the jets, together with its friends and with the other trees of its file.

The tree's own branches come first, then those of the friends that the user gave. Another tree of
the file is looked at only for a name that starts with that tree's, or for one that the user asked
for and nothing else has. A preset therefore never picks up a branch of other jets by accident.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jetcal.base.byte_source import Range
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.config.input_files import InputFile
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import NO_PRESET, PRESETS
from jetcal.ntuple.expressions import Branch, branches_in, parse
from jetcal.ntuple.formats import errors_name_file, open_tree_file
from jetcal.ntuple.formats.tree import Column, ColumnReader, Columns, Tree, TreeFile, dotted

RUNS_TREE = "Runs"
"""NanoAOD keeps the sums over all generated events there."""


SAMPLE_ENTRIES = 2000
"""What is decided before the first pass, is decided from this many."""

JETS_PER_CHUNK = 400_000

EVENT_NUMBER = re.compile(r"(.*\.)?(event|evt)_?(num|number|no|id)?", re.IGNORECASE)
_RUN_NUMBER = re.compile(r"(.*\.)?(run|lumi|luminosity)_?(num|number|block)?", re.IGNORECASE)


def within(tree_name: str | None, name: str) -> str | None:
    """What follows the tree's name, with or without its directories, in `name`."""
    parts = dotted((tree_name or "").partition(";")[0]).split(".")
    text = dotted(name)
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


def entry_ranges(
    start: int, stop: int, boundaries: Sequence[int], size: int
) -> list[tuple[int, int]]:
    """Ranges of about `size` entries, which end at `boundaries` unless those are far apart."""
    edges = [start]
    for previous, edge in pairwise([start, *(b for b in boundaries if start < b < stop), stop]):
        if edge - edges[-1] > size and previous > edges[-1]:
            edges.append(previous)
        # Each piece of a cluster unpacks all of it, so only a very large one is split.
        if edge - previous > 4 * size:
            pieces = -((previous - edge) // (2 * size))
            edges += [previous + (edge - previous) * i // pieces for i in range(1, pieces + 1)]
    return list(pairwise(edges if edges[-1] == stop else [*edges, stop]))


class _Part(NamedTuple):
    """What one tree gives to a range of joined entries.

    Attributes
    ----------
    names
        For each branch that was asked for, the name that this tree has it under.
    keys
        Its branches that number the events, which must agree with those of the other parts.
    """

    description: str
    read: ColumnReader
    names: dict[Branch, Branch]
    keys: list[Branch]


def _are_same_events(one: Column, other: Column) -> bool:
    """One tree may store a number in fewer bits than the other, or not have filled it at all."""
    narrow, wide = sorted((one.values, other.values), key=lambda values: values.itemsize)
    if not (narrow.any() and wide.any()):
        return True
    with np.errstate(invalid="ignore"):
        return np.array_equal(narrow, wide.astype(narrow.dtype), equal_nan=True)


def _read_parts(parts: Sequence[_Part]) -> Columns:
    """Equal lengths prove little: a threaded snapshot of ROOT's shuffles whole clusters."""
    columns: Columns = {}
    first_seen: dict[Branch, tuple[_Part, Column]] = {}
    for part in parts:
        read = part.read()
        columns |= {asked: read[own] for asked, own in part.names.items()}
        for key in part.keys:
            first, numbers = first_seen.setdefault(key, (part, read[key]))
            if first is not part and not _are_same_events(numbers, read[key]):
                raise BadFileError(
                    f"{part.description} and {first.description} hold different events, or hold "
                    f"them in another order: their {key.name!r} differs"
                )
    return columns


def _filled_with(sums: Mapping[Branch, float], entries: int) -> Columns:
    return {branch: Column(np.full(entries, total)) for branch, total in sums.items()}


class JoinedTree:
    """Several trees read as one, entry by entry. `event` is the option of that name."""

    def __init__(self, file: TreeFile, main: Tree, event: str | None = None) -> None:
        self.file = file
        self.main = main
        self.path = main.path
        self.name = main.name
        self.entries = main.entries
        self._event = event
        self._owners: dict[str, tuple[Tree, str]] = {}
        friends = [self._aligned(self._open_friend(friend)) for friend in file.item.friends]
        self._given = [main, *friends]
        self.identity = "+".join(tree.identity for tree in self._given)
        self.branch_names = tuple(name for tree in self._given for name in tree.branch_names)

    def _open_friend(self, friend: InputFile) -> Tree:
        file = self.file if friend.path == self.path else open_tree_file(friend)
        names = [name for name in file.tree_names if file is not self.file or name != self.name]
        if friend.tree or len(names) == 1:
            return file.tree(friend.tree or names[0])
        if self.name in names:
            return file.tree(self.name)
        raise BadFileError(
            f"name the tree of the friend {file.path}, one of: {', '.join(map(str, names))}"
        )

    def _aligned(self, tree: Tree) -> Tree:
        if tree.entries != self.entries:
            raise BadFileError(
                f"{tree.description} has {tree.entries} entries and {self.main.description} has "
                f"{self.entries}, so they cannot be joined entry by entry"
            )
        return tree

    def other_trees(self, name_in: str | None = None) -> Iterator[Tree]:
        """The readable other trees of the file; with `name_in`, those whose name starts it."""
        for name in self.file.tree_names:
            is_other = name != (self.name or "").partition(";")[0]
            if name and is_other and (name_in is None or within(name, name_in)):
                with suppress(BadFileError):
                    yield self.file.tree(name)

    def _given_owner(self, name: str) -> tuple[Tree, str] | None:
        for tree in self._given:
            if own := own_name(tree, name):
                return tree, own
        return self._only_owner(name, self.other_trees(name))

    def _only_owner(self, name: str, trees: Iterable[Tree]) -> tuple[Tree, str] | None:
        found = [(tree, own) for tree in trees if (own := own_name(tree, name))]
        if len(found) > 1:
            choices = ", ".join(f"{tree.name}.{own}" for tree, own in found[:6])
            raise JetcalError(f"{self.path}: {name!r} could be any of {choices}; type one of those")
        return found[0] if found else None

    def owner(self, name: str) -> tuple[Tree, str]:
        """The tree that has a branch, and the name there. Raises if none has it."""
        if name not in self._owners:
            found = self._given_owner(name) or self._only_owner(name, self.other_trees())
            tree, own = found or (self.main, name)
            tree.locate(own)
            self._owners[name] = tree if self.is_runs(tree) else self._aligned(tree), own
        return self._owners[name]

    def is_runs(self, tree: Tree) -> bool:
        return tree is not self.main and tree.name == RUNS_TREE

    def has(self, name: str) -> bool:
        return self._given_owner(name) is not None

    def is_a_branch(self, name: str) -> bool:
        """Not so for a name like phi that merely ends those of several collections."""
        matches = (found for tree in self._given if (found := tree.candidates(name)))
        return len(next(matches, [])) == 1

    @property
    def short_names(self) -> list[str]:
        return [tree.short_name(name) for tree in self._given for name in tree.branch_names]

    def _by_tree(self, branches: Iterable[Branch]) -> dict[Tree, dict[Branch, Branch]]:
        groups: dict[Tree, dict[Branch, Branch]] = {tree: {} for tree in self._given}
        for branch in branches:
            tree, own = self.owner(branch.name)
            groups.setdefault(tree, {})[branch] = replace(branch, name=own)
        return groups

    def _shared_keys(self, trees: Sequence[Tree]) -> list[str]:
        """The branches that number the events or runs, and that more than one tree has."""
        if len(trees) < 2:
            return []
        names = Counter(name for tree in trees for name in tree.branch_names)
        shared = [name for name, count in names.items() if count > 1]
        keys = list(filter(_RUN_NUMBER.fullmatch, shared))
        if self._event and sum(tree.has(self._event) for tree in trees) > 1:
            return [*keys, self._event]
        return [*keys, *filter(EVENT_NUMBER.fullmatch, shared)]

    def _parts(self, branches: Iterable[Branch], start: int, stop: int, later: bool) -> list[_Part]:
        groups = self._by_tree(branches)
        shared = self._shared_keys([tree for tree in groups if not self.is_runs(tree)])
        parts = []
        for tree, names in groups.items():
            keys = [Branch(name) for name in shared if tree.has(name) and not self.is_runs(tree)]
            wanted = list(dict.fromkeys([*names.values(), *keys]))
            read: ColumnReader
            if self.is_runs(tree):  # Such a branch gives every entry its sum over the file.
                sums = {own: sum_over_runs(tree, own.name) for own in wanted}
                read = partial(_filled_with, sums, stop - start)
            elif later:
                read = tree.reader(wanted, start, stop)
            else:
                read = partial(tree.read, wanted, start, stop)
            parts += [_Part(tree.description, read, names, keys)] if wanted else []
        return parts

    def read(self, branches: Iterable[Branch], start: int, stop: int) -> Columns:
        return _read_parts(self._parts(branches, start, stop, later=False))

    def reader(self, branches: Iterable[Branch], start: int, stop: int) -> ColumnReader:
        return partial(_read_parts, self._parts(branches, start, stop, later=True))

    @property
    def sampled(self) -> int:
        """The number of entries that `sample` reads."""
        return min(self.entries, SAMPLE_ENTRIES)

    def sample(self, branches: Iterable[Branch]) -> Columns:
        return self.read(branches, 0, self.sampled)

    def entries_per_chunk(self, sample: Columns) -> int:
        """How many entries like those of the sample hold about `JETS_PER_CHUNK` jets."""
        entries = max(self.sampled, 1)
        longest = max([entries, *(len(column.values) for column in sample.values())])
        return max(JETS_PER_CHUNK * entries // longest, 1)

    def ranges(self, branches: Iterable[Branch], start: int, stop: int, size: int) -> list[Range]:
        """Chunks of about `size` entries, which suit the tree that has most of the branches."""
        groups = self._by_tree(branches)
        tree = max((t for t in groups if not self.is_runs(t)), key=lambda t: len(groups[t]))
        return entry_ranges(start, stop, tree.boundaries(list(groups[tree].values())), size)


def detect_preset(tree: Tree | JoinedTree) -> str:
    fitting = (name for name, preset in PRESETS.items() if all(map(tree.has, preset.marks)))
    return next(fitting, NO_PRESET)


def _owns(tree: Tree, expression: str) -> bool:
    def has(name: str) -> bool:
        return own_name(tree, name) is not None

    return all(has(branch.name) for branch in branches_in(parse(expression, has)))


def _fits(tree: Tree, options: InputOptions) -> bool:
    if given := [text for text in (options.truth, options.reco) if text]:
        return all(_owns(tree, text) for text in given)
    if options.preset in PRESETS:
        return all(map(tree.has, PRESETS[options.preset].marks))
    return detect_preset(tree) != NO_PRESET


def choose_tree(file: TreeFile, named: str | None, options: InputOptions) -> Tree:
    """The tree that was named, or else the one that has the jets."""
    names = file.tree_names
    path = file.path
    if named := named or options.tree:
        return file.tree(named)
    if not names:
        hint = "; its histograms are for `jetcal derive`, with no ntuple beside them"
        raise BadFileError(
            f"{path} holds no TTree or RNTuple{hint if file.histogram_names else ''}"
        )
    if len(names) == 1:
        return file.tree(names[0])
    presets = [PRESETS[options.preset]] if options.preset in PRESETS else PRESETS.values()
    usual = [name for name in names if any(name in preset.trees for preset in presets)]
    # Trying the usual names first also spares opening metadata trees, which can take seconds.
    # If the truth and the reco jets are in different trees, that of the reco jets leads.
    reco_alone = options.model_copy(update={"truth": None}) if options.reco else options
    for group, asked in ((usual, options), (names, options), (names, reco_alone)):
        fitting = [name for name in group if _fits(file.tree(name), asked)]
        if len(fitting) == 1:
            return file.tree(fitting[0])
        if fitting:
            listed = ", ".join(map(str, fitting))
            raise JetcalError(f"{path} has several trees with jets; choose with --tree: {listed}")
    if len(usual) == 1:
        return file.tree(usual[0])
    listed = ", ".join(map(str, names[:20]))
    raise BadFileError(f"no tree of {path} has the jets asked for; choose with --tree: {listed}")


def open_events(item: InputFile, options: InputOptions) -> JoinedTree:
    with errors_name_file(item.path):
        file = open_tree_file(item)
        return JoinedTree(file, choose_tree(file, item.tree, options), options.event)
