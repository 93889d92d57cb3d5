"""Many ntuples as one sequence of chunks, each of which reads as pairs."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.ntuple import handles
from jetcal.ntuple.chunks import SAMPLE_ENTRIES, Chunk, entries_per_chunk, entry_ranges
from jetcal.ntuple.detection import choose_table, resolve
from jetcal.ntuple.formats import open_container
from jetcal.ntuple.handles import Location
from jetcal.ntuple.options import InputOptions
from jetcal.ntuple.pairing import make_pairs
from jetcal.ntuple.plan import Plan, make_plan
from jetcal.ntuple.presets import PRESETS
from jetcal.ntuple.quantities import parse_quantities
from jetcal.ntuple.skim_format import UNMATCHED_TREE, SkimNote, read_skim_note
from jetcal.ntuple.sources import Source, distinct, expand, repeat_warning
from jetcal.ntuple.table import BadFileError, Table, concerning
from jetcal.response.pairs import Pairs


@dataclass(eq=False, repr=False)
class Dataset:
    """The input of a study, or one shard of it.

    A pickled dataset is for workers: it can `read`, but leaves behind `chunks`, `inputs`, `files`,
    `warnings` and `skipped`, which grow with the number of files.

    Attributes
    ----------
    options
        With the preset and all defaults written out, so that they repeat the run.
    inputs
        For each tree read: path, tree, entries, factor, identity, and the start and stop of the
        entries in this shard.
    files
        Specifications of the whole input, of all shards, that work from any directory.
    """

    plan: Plan
    options: InputOptions
    chunks: list[Chunk]
    inputs: list[dict[str, Any]]
    files: list[str]
    warnings: list[str]
    skipped: list[str]

    @property
    def counts_unmatched(self) -> bool:
        """Whether the truth jets that found no match are known."""
        return self.plan.counts_unmatched

    def read(self, chunk: Chunk) -> Pairs:
        """The selected truth jets of a chunk, in GeV. Safe to call from several threads."""
        path = chunk.location.path
        try:
            with handles.borrow(chunk.location) as table:
                columns = table.read(self.plan.quantities.branches, chunk.start, chunk.stop)
        except BadFileError as error:
            if not self.options.skip_bad_files:
                raise
            return Pairs(
                *(np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.uint64)),
                variables={name: np.empty(0) for name in self.plan.quantities.variables},
                cutflow={"events": {"unreadable": chunk.entries}},
                skipped=(f"{error} (entries {chunk.start} to {chunk.stop})",),
            )
        # Events with no stored number are counted from a point that only the content decides.
        origin = int.from_bytes(hashlib.sha256(chunk.location.identity.encode()).digest()[:7])
        with concerning(path):
            return make_pairs(self.plan, columns, chunk.entries, chunk.factor, origin + chunk.start)

    def close(self) -> None:
        """Close the files. A later `read` opens them again."""
        handles.release(chunk.location for chunk in getattr(self, "chunks", ()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {"plan": self.plan, "options": self.options}


@dataclass
class _Survey:
    """Visits files one at a time; the first with entries sets the plan that all must fit."""

    options: InputOptions
    variables: Sequence[str]
    plan: Plan | None = None
    planned_from: str = ""
    chunk_size: int = 0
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
            for record, chunks in pieces:
                self.inputs.append(record)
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
        quantities = parse_quantities(table, options, self.variables)
        if self.plan is None:
            entries = min(table.entries, SAMPLE_ENTRIES)
            sample = table.read(quantities.branches, 0, entries)
            self.plan = make_plan(options, quantities, sample, entries, skim)
            self.planned_from, self.chunk_size = table.path, entries_per_chunk(sample, entries)
            return
        for key in InputOptions.model_fields:
            if (own := getattr(options, key)) != (usual := getattr(self.plan.options, key)):
                raise JetcalError(
                    f"{table.path} and {self.planned_from} differ in layout: "
                    f"--{key.replace('_', '-')} would be {own} for one and {usual} for the other"
                )
        if skim != self.plan.skim or quantities != self.plan.quantities:
            raise JetcalError(f"{table.path} and {self.planned_from} were not made in the same way")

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
            ranges = entry_ranges(start, stop, boundaries, self.chunk_size)
        chunks = [Chunk(location, *entries, source.factor) for entries in ranges]
        return location._asdict() | record, chunks


def _plan_without_entries(survey: _Survey, sources: Sequence[Source]) -> Plan:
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


def _doubts(plan: Plan) -> list[str]:
    options, wanted = plan.options, plan.quantities
    doubts = []
    preset = PRESETS.get(options.preset or "")
    if preset and options.weight is None and preset.required.get("truth_eta"):
        doubts.append(f"there is no {preset.optional['weight']}, so events are not weighted")
    if not wanted.matched and wanted.truth.phi and wanted.reco.phi:
        doubts.append("not all four directions are given, so jets are taken as already paired")
    if wanted.match_index and not (wanted.truth.directed and wanted.reco.directed):
        doubts.append("not all four directions are given, so dR of the stored matches is unchecked")
    return doubts


def open_dataset(
    files: Sequence[PathLike],
    options: InputOptions,
    variables: Sequence[str] = (),
    shard: tuple[int, int] | None = None,
) -> Dataset:
    """Check the files and divide them into chunks.

    Parameters
    ----------
    files
        Paths, globs, directories, file lists, ``file.root:tree`` and URLs.
    variables
        Names to bin by: eta, abseta, pileup, a key of ``options.variable``, or a branch.
    shard
        ``(i, n)`` selects part i of n: whole files if there are at least n, else entry ranges.
    """
    index, count = shard or (0, 1)
    if not 0 <= index < count:
        raise JetcalError(f"there is no shard {index} of {count}: they are numbered from 0")
    sources, warnings = distinct(expand(files))
    by_file = len(sources) >= count
    survey = _Survey(options, variables, warnings=warnings)
    try:
        for source in sources[index::count] if by_file else sources:
            try:
                survey.add(source, (0, 1) if by_file else (index, count))
            except BadFileError as error:
                if not options.skip_bad_files:
                    raise
                survey.skipped.append(str(error))
        plan = survey.plan or _plan_without_entries(survey, sources)
    except BaseException:
        handles.release(chunk.location for chunk in survey.chunks)
        raise
    return Dataset(
        plan=plan,
        options=plan.options,
        chunks=survey.chunks,
        inputs=survey.inputs,
        files=[source.specification for source in sources],
        warnings=survey.warnings + _doubts(plan),
        skipped=survey.skipped,
    )
