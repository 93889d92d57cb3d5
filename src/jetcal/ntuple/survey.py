"""A first visit to each file, to check its layout and to divide it into chunks."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import PRESETS
from jetcal.config.provenance import InputRecord
from jetcal.ntuple import file_pool
from jetcal.ntuple.chunks import SAMPLE_ENTRIES, Chunk, entry_ranges
from jetcal.ntuple.expressions.nodes import Branch, branches_in
from jetcal.ntuple.file_pool import Location
from jetcal.ntuple.formats.opener import open_tree_file
from jetcal.ntuple.formats.tree import BadFileError, Tree, errors_name_file
from jetcal.ntuple.input_files import InputFile, repeat_warning
from jetcal.ntuple.layouts.detection import apply_preset, choose_tree
from jetcal.ntuple.layouts.guessing import guess_event_branches
from jetcal.ntuple.layouts.quantities import Quantities, parse_quantities
from jetcal.ntuple.layouts.skim_note import (
    UNMATCHED_TREE,
    SkimNote,
    raw_value,
    read_skim_note,
    truth_value,
)
from jetcal.ntuple.selection.read_plan import ReadPlan, make_read_plan


@dataclass
class Survey:
    """Visits the files one at a time.

    The first file with entries decides how the jets are read, and all others must have the same
    layout.
    """

    options: InputOptions
    variables: Sequence[str]
    if_known: Sequence[str]
    plan: ReadPlan | None = None
    planned_from: str = ""
    chunks: list[Chunk] = field(default_factory=list)
    inputs: list[InputRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    seen: dict[str, InputFile] = field(default_factory=dict)

    def add(self, item: InputFile, part: tuple[int, int]) -> None:
        """Add the i-th of n equal parts of a file's entries, with (i, n) in `part`."""
        with ExitStack() as cleanup, errors_name_file(item.path):
            file = open_tree_file(item.path)
            cleanup.callback(file.close)
            tree = choose_tree(file, item.tree, self.options)
            if tree.identity in self.seen:
                self.warnings.append(repeat_warning(item, self.seen[tree.identity]))
                return
            skim = read_skim_note(file, tree.name)
            trees = [tree, file.tree(UNMATCHED_TREE)] if skim else [tree]
            filled = [each for each in trees if each.entries]
            if filled:
                self._check(filled[0], skim)
            else:
                self.warnings.append(f"{item.path} has no entries")
            # Nothing is recorded until all is known to work, so a skipped file leaves no trace.
            pieces = [self._divide(each, item, part) for each in filled or [tree]]
            self.seen[tree.identity] = item
            reco = raw_value(self.plan.options.reco, skim) if self.plan and filled else ""
            origin: dict[str, Any] = {
                "truth": truth_value(self.plan.options.truth, skim) if self.plan and filled else "",
                "reco": reco,
                "origins": list(skim.origins) if skim else [tree.identity],
            }
            for record, chunks in pieces:
                self.inputs.append(InputRecord(**record, **origin))
                self.chunks += chunks
            if chunks := pieces[0][1]:
                cleanup.pop_all()
                file_pool.offer(chunks[0].location, file)

    def plan_from(self, item: InputFile, *, even_if_empty: bool) -> None:
        """Make the plan from a file without taking its entries."""
        with ExitStack() as cleanup, errors_name_file(item.path):
            file = open_tree_file(item.path)
            cleanup.callback(file.close)
            tree = choose_tree(file, item.tree, self.options)
            if tree.entries or even_if_empty:
                self._check(tree, read_skim_note(file, tree.name))

    def _check(self, tree: Tree, skim: SkimNote | None) -> None:
        """Make the plan from this tree if there is none yet, or else check that it fits."""
        options = apply_preset(tree, self.options)
        quantities = parse_quantities(tree, options, self.variables, self.if_known)
        if self.plan is None:
            plan = _plan_with_usable_variables(tree, options, quantities, skim)
            self.warnings += _setting_warnings(plan, tree)
            self.plan, self.planned_from = plan, tree.path
            return
        for key in InputOptions.model_fields:
            if (own := getattr(options, key)) != (usual := getattr(self.plan.options, key)):
                raise JetcalError(
                    f"{tree.path} and {self.planned_from} differ in layout: "
                    f"--{key.replace('_', '-')} would be {own} for one and {usual} for the other"
                )
        planned = self.plan.quantities
        differing = {
            n for n, node in planned.variables.items() if quantities.variables.get(n) != node
        }
        self.plan = replace(self.plan, quantities=planned.without(differing))
        if skim != self.plan.skim or quantities != planned or differing - planned.optional:
            raise JetcalError(f"{tree.path} and {self.planned_from} were not made in the same way")
        if not all(tree.has(branch.name) for branch in branches_in(self.plan.quantities.stored)):
            # As for a skim of format 1 among newer ones: thresholds are then found without it.
            without = replace(self.plan.quantities, stored=None, stored_name="")
            self.plan = replace(self.plan, quantities=without)

    def _divide(
        self, tree: Tree, item: InputFile, part: tuple[int, int]
    ) -> tuple[dict[str, Any], list[Chunk]]:
        """The record of this shard's entries in the tree, and their chunks."""
        index, count = part
        start, stop = tree.entries * index // count, tree.entries * (index + 1) // count
        location = Location(tree.path, tree.name, tree.identity)
        record = {"entries": tree.entries, "factor": item.factor, "start": start, "stop": stop}
        ranges = []
        if self.plan is not None and stop > start:
            boundaries = tree.boundaries(self.plan.quantities.branches)
            ranges = entry_ranges(start, stop, boundaries, self.plan.chunk_entries)
        chunks = [Chunk(location, *entries, item.factor) for entries in ranges]
        return location._asdict() | record, chunks


def _plan_with_usable_variables(
    tree: Tree, options: InputOptions, quantities: Quantities, skim: SkimNote | None
) -> ReadPlan:
    """A variable that nobody asked for must not cause an error, so it is left out instead."""
    with suppress(JetcalError):
        return make_read_plan(tree, options, quantities, skim)
    unusable = []
    for name in quantities.optional:
        try:
            make_read_plan(tree, options, quantities.without(quantities.optional - {name}), skim)
        except JetcalError:
            unusable.append(name)
    return make_read_plan(tree, options, quantities.without(unusable), skim)


def plan_without_entries(survey: Survey, inputs: Sequence[InputFile]) -> ReadPlan:
    """The plan for a shard that has nothing to read.

    Its options must come out as those of the other shards do, or the shards could not be merged.
    """
    first_error = None
    for even_if_empty in (False, True):
        for item in inputs:
            try:
                survey.plan_from(item, even_if_empty=even_if_empty)
            except BadFileError as error:
                first_error = first_error or error
            if survey.plan is not None:
                return survey.plan
    raise JetcalError(f"no input is usable: {first_error}" if len(inputs) > 1 else f"{first_error}")


def _setting_warnings(plan: ReadPlan, tree: Tree) -> list[str]:
    """Warnings about settings that work but may not do what the user expects."""
    options, wanted = plan.options, plan.quantities
    doubts = []
    preset = PRESETS.get(options.preset or "")
    if options.weight is None:
        if likely := guess_event_branches(list(map(tree.short_name, tree.branch_names)))["weight"]:
            doubts.append(
                f"events are not weighted, though there is a branch {likely[0]!r}; "
                "give it as --weight, or confirm with --weight 1"
            )
        elif preset and "truth_eta" in preset.required:  # An experiment's own format has weights.
            doubts.append(f"there is no {preset.optional['weight']}, so events are not weighted")
    if not wanted.matched and wanted.truth.phi and wanted.reco.phi:
        doubts.append("not all four directions are given, so jets are taken as already paired")
    if wanted.match_index and not (wanted.truth.directed and wanted.reco.directed):
        doubts.append("not all four directions are given, so dR of the stored matches is unchecked")
    if isinstance(wanted.event, Branch) and plan.level(wanted.event) == "event":
        entries = min(tree.entries, SAMPLE_ENTRIES)
        numbers = tree.read([wanted.event], 0, entries)[wanted.event].values
        if len(numbers) > 100 and (numbers == numbers[0]).all():
            doubts.append(
                f"{options.event!r} is {numbers[0]} in the first {entries} entries of "
                f"{tree.path}, so a holdout takes them for one event"
            )
    return doubts
