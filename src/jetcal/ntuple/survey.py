"""Visiting the files once before any is read in full, to check them and cut them up."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.ntuple import handles
from jetcal.ntuple.chunks import SAMPLE_ENTRIES, Chunk, entry_ranges
from jetcal.ntuple.detection import choose_table, resolve
from jetcal.ntuple.expression import Branch, branches_in
from jetcal.ntuple.formats import open_container
from jetcal.ntuple.guessing import guess_event_branches
from jetcal.ntuple.handles import Location
from jetcal.ntuple.options import InputOptions
from jetcal.ntuple.plan import Plan, make_plan
from jetcal.ntuple.presets import PRESETS
from jetcal.ntuple.quantities import parse_quantities
from jetcal.ntuple.skim_format import UNMATCHED_TREE, SkimNote, raw_value, read_skim_note
from jetcal.ntuple.sources import Source, repeat_warning
from jetcal.ntuple.table import BadFileError, Table, concerning


@dataclass
class Survey:
    """Visits files one at a time; the first with entries sets the plan that all must fit."""

    options: InputOptions
    variables: Sequence[str]
    if_known: Sequence[str]
    plan: Plan | None = None
    planned_from: str = ""
    chunks: list[Chunk] = field(default_factory=list)
    inputs: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    seen: dict[str, Source] = field(default_factory=dict)

    def add(self, source: Source, part: tuple[int, int]) -> None:
        """Take the i-th of n equal parts of the source's entries."""
        with ExitStack() as cleanup, concerning(source.path):
            container = open_container(source.path)
            cleanup.callback(container.close)
            table = choose_table(container, source.tree, self.options)
            if table.identity in self.seen:
                self.warnings.append(repeat_warning(source, self.seen[table.identity]))
                return
            skim = read_skim_note(container, table.tree)
            tables = [table, container.table(UNMATCHED_TREE)] if skim else [table]
            filled = [each for each in tables if each.entries]
            if filled:
                self._check(filled[0], skim)
            else:
                self.warnings.append(f"{source.path} has no entries")
            # Nothing is recorded until all is known to work, so a skipped file leaves no trace.
            pieces = [self._cut(each, source, part) for each in filled or [table]]
            self.seen[table.identity] = source
            reco = raw_value(self.plan.options.reco, skim) if self.plan and filled else ""
            origin = {"reco": reco, "origins": list(skim.origins) if skim else [table.identity]}
            for record, chunks in pieces:
                self.inputs.append(record | origin)
                self.chunks += chunks
            if chunks := pieces[0][1]:
                cleanup.pop_all()
                handles.offer(chunks[0].location, container)

    def plan_from(self, source: Source, *, even_if_empty: bool) -> None:
        """Make the plan from a file without taking its entries."""
        with ExitStack() as cleanup, concerning(source.path):
            container = open_container(source.path)
            cleanup.callback(container.close)
            table = choose_table(container, source.tree, self.options)
            if table.entries or even_if_empty:
                self._check(table, read_skim_note(container, table.tree))

    def _check(self, table: Table, skim: SkimNote | None) -> None:
        options = resolve(table, self.options)
        quantities = parse_quantities(table, options, self.variables, self.if_known)
        if self.plan is None:
            plan = make_plan(table, options, quantities, skim)
            self.warnings += _doubts(plan, table)
            self.plan, self.planned_from = plan, table.path
            return
        for key in InputOptions.model_fields:
            if (own := getattr(options, key)) != (usual := getattr(self.plan.options, key)):
                raise JetcalError(
                    f"{table.path} and {self.planned_from} differ in layout: "
                    f"--{key.replace('_', '-')} would be {own} for one and {usual} for the other"
                )
        if skim != self.plan.skim or quantities != self.plan.quantities:
            raise JetcalError(f"{table.path} and {self.planned_from} were not made in the same way")
        if not all(table.has(branch.name) for branch in branches_in(self.plan.quantities.stored)):
            # As for a skim of format 1 among newer ones: thresholds are then found without it.
            without = replace(self.plan.quantities, stored=None, stored_name="")
            self.plan = replace(self.plan, quantities=without)

    def _cut(
        self, table: Table, source: Source, part: tuple[int, int]
    ) -> tuple[dict[str, Any], list[Chunk]]:
        index, count = part
        start, stop = table.entries * index // count, table.entries * (index + 1) // count
        location = Location(table.path, table.tree, table.identity)
        record = {"entries": table.entries, "factor": source.factor, "start": start, "stop": stop}
        ranges = []
        if self.plan is not None and stop > start:
            boundaries = table.boundaries(self.plan.quantities.branches)
            ranges = entry_ranges(start, stop, boundaries, self.plan.chunk_entries)
        chunks = [Chunk(location, *entries, source.factor) for entries in ranges]
        return location._asdict() | record, chunks


def plan_without_entries(survey: Survey, sources: Sequence[Source]) -> Plan:
    """A shard with nothing to read must still resolve its options as the other shards do."""
    first_error = None
    for even_if_empty in (False, True):
        for source in sources:
            try:
                survey.plan_from(source, even_if_empty=even_if_empty)
            except BadFileError as error:
                first_error = first_error or error
            if survey.plan is not None:
                return survey.plan
    raise JetcalError(
        f"no input is usable: {first_error}" if len(sources) > 1 else f"{first_error}"
    )


def _doubts(plan: Plan, table: Table) -> list[str]:
    """Warnings about settings that work but may not do what the user expects."""
    options, wanted = plan.options, plan.quantities
    doubts = []
    preset = PRESETS.get(options.preset or "")
    if options.weight is None:
        if likely := guess_event_branches(list(map(table.short_name, table.names)))["weight"]:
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
        entries = min(table.entries, SAMPLE_ENTRIES)
        numbers = table.read([wanted.event], 0, entries)[wanted.event].values
        if len(numbers) > 100 and (numbers == numbers[0]).all():
            doubts.append(
                f"{options.event!r} is {numbers[0]} in the first {entries} entries of "
                f"{table.path}, so a holdout takes them for one event"
            )
    return doubts
