"""The one visit that each file gets: to check its layout and to divide it into chunks.

Visits depend only on the plan, so they can run on any thread or worker.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.config.file_names import InMemory
from jetcal.config.input_options import InputOptions
from jetcal.config.provenance import InputRecord
from jetcal.ntuple import file_pool
from jetcal.ntuple.chunks import entry_ranges
from jetcal.ntuple.expressions.nodes import Branch, branches_in
from jetcal.ntuple.file_pool import Location
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import BadFileError, errors_name_file
from jetcal.ntuple.formats.tree import Shortcut, Tree
from jetcal.ntuple.joined_tree import JoinedTree
from jetcal.ntuple.layouts.detection import apply_preset, open_events
from jetcal.ntuple.layouts.quantities import Quantities, parse_quantities
from jetcal.ntuple.layouts.skim_note import (
    UNMATCHED_TREE,
    SkimNote,
    raw_value,
    read_skim_note,
    truth_value,
)
from jetcal.ntuple.normalisation import sum_of_weights
from jetcal.ntuple.selection.read_plan import ReadPlan

Part = tuple[int, int]
"""The i-th of n equal parts of a file's entries."""

ALL_ENTRIES: Part = (0, 1)
NO_ENTRIES: Part = (0, 10**18)


@dataclass(frozen=True)
class Chunk:
    """The entries from `start` up to `stop` of one tree, whose weights get `factor`."""

    location: Location
    start: int
    stop: int
    factor: float = 1.0
    shortcut: Shortcut | None = field(default=None, compare=False, repr=False)

    @property
    def entries(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Visit:
    """What was found in a file, or the `failure` for which it is to be skipped.

    Attributes
    ----------
    quantities
        Those of the plan, without the optional ones that this file lacks.
    """

    item: InputFile
    failure: str = ""
    identity: str = ""
    records: Sequence[InputRecord] = ()
    chunks: Sequence[Chunk] = ()
    quantities: Quantities | None = None
    sum_of_weights: float = 0.0


@dataclass(frozen=True)
class Visitor:
    """Checks files against the `plan`, which was made from the file `planned_from`.

    `verify` reads the files of a normalised sample, so that its sum leaves out a damaged one.
    """

    options: InputOptions
    variables: Sequence[str]
    if_known: Sequence[str]
    plan: ReadPlan
    planned_from: str
    verify: bool = False
    _checked: dict[object, Quantities] = field(default_factory=dict, compare=False)

    def __call__(self, task: tuple[InputFile, Part], opened: JoinedTree | None = None) -> Visit:
        """Takes over `opened`, if the file is open already."""
        item, part = task
        try:
            with ExitStack() as cleanup, errors_name_file(item.path):
                tree = opened or open_events(item, self.options)
                cleanup.callback(tree.close)
                visit = self._visit(item, part, tree)
                if visit.chunks and visit.chunks[0].shortcut is None and tree.entries:
                    cleanup.pop_all()
                    file_pool.offer(visit.chunks[0].location, tree)
                return visit
        except BadFileError as error:
            if not self.options.skip_bad_files:
                raise
            return Visit(item, failure=str(error))

    def _visit(self, item: InputFile, part: Part, tree: JoinedTree) -> Visit:
        skim = read_skim_note(tree.file, tree.name)
        if skim and (item.friends or item.entries or item.normalisation):
            raise JetcalError("a skim takes no friend, entries or xsec; give those to jetcal skim")
        trees = [tree, tree.file.tree(UNMATCHED_TREE)] if skim else [tree]
        if not (filled := [each for each in trees if each.entries]):
            record = InputRecord(**self._record(item, tree, 0, 0), origins=[tree.main.identity])
            total = sum_of_weights(item, tree, self.plan) if item.normalisation else 0.0
            return Visit(item, "", tree.identity, [record], sum_of_weights=total)
        quantities = self._check(filled[0], skim)
        if tree.friends and isinstance(quantities.event, Branch):
            tree.check_event_numbers(quantities.event.name)
        origin: dict[str, Any] = {
            "truth": truth_value(self.plan.options.truth, skim),
            "reco": raw_value(self.plan.options.reco, skim),
            "origins": list(skim.origins) if skim else [tree.main.identity],
        }
        records, chunks = [], []
        for each in filled:
            start, stop = _entries_of(item, each, part)
            records.append(InputRecord(**self._record(item, each, start, stop), **origin))
            chunks += self._divide(item, each, quantities, start, stop)
        total = 0.0
        if item.normalisation:
            total = sum_of_weights(item, tree, self.plan)
            for chunk in chunks if self.verify else ():
                tree.read(quantities.branches, chunk.start, chunk.stop)
        return Visit(item, "", tree.identity, records, chunks, quantities, total)

    def _record(self, item: InputFile, tree: Tree, start: int, stop: int) -> dict[str, Any]:
        names = {"path": tree.path, "tree": tree.name, "identity": tree.identity}
        return {
            **names,
            "entries": tree.entries,
            "factor": item.factor,
            "start": start,
            "stop": stop,
        }

    def _check(self, tree: Tree, skim: SkimNote | None) -> Quantities:
        """Raise unless the tree is read as the plan says."""
        if skim != self.plan.skim:
            raise JetcalError(f"{tree.path} and {self.planned_from} were not made in the same way")
        if (names := tuple(tree.branch_names)) not in self._checked:
            self._checked[names] = self._check_layout(tree)
        return self._checked[names]

    def _check_layout(self, tree: Tree) -> Quantities:
        options, planned = apply_preset(tree, self.options), self.plan.quantities
        quantities = parse_quantities(tree, options, self.variables, self.if_known)
        for key in InputOptions.model_fields:
            if (own := getattr(options, key)) != (usual := getattr(self.plan.options, key)):
                raise JetcalError(
                    f"{tree.path} and {self.planned_from} differ in layout: "
                    f"--{key.replace('_', '-')} would be {own} for one and {usual} for the other"
                )
        differing = {
            n for n, node in planned.variables.items() if quantities.variables.get(n) != node
        }
        if quantities != planned or differing - planned.optional:
            raise JetcalError(f"{tree.path} and {self.planned_from} were not made in the same way")
        if not all(tree.has(branch.name) for branch in branches_in(planned.stored)):
            # As for a skim of format 1 among newer ones: thresholds are then found without it.
            planned = replace(planned, stored=None, stored_name="")
        return planned.without(differing)

    def _divide(
        self, item: InputFile, tree: Tree, quantities: Quantities, start: int, stop: int
    ) -> list[Chunk]:
        if start == stop:
            return []
        # A table in memory stays behind, since every chunk of it holds its own columns.
        address = item.path if isinstance(item.address, InMemory) else item.address
        location = Location(InputFile(str(address), tree.name, friends=item.friends), tree.identity)
        branches = quantities.branches
        ranges = entry_ranges(start, stop, tree.boundaries(branches), self.plan.chunk_entries)
        return [Chunk(location, *r, item.factor, tree.shortcut(branches, *r)) for r in ranges]


def _entries_of(item: InputFile, tree: Tree, part: Part) -> tuple[int, int]:
    (first, last), (index, count) = item.entries or (0, tree.entries), part
    if last > tree.entries:
        raise JetcalError(f"entries {first}:{last} were asked for, but there are {tree.entries}")
    return first + (last - first) * index // count, first + (last - first) * (index + 1) // count
