"""Many ntuples as one sequence of chunks, each of which reads as pairs.

The first file with entries decides how the jets are read. Every file is then opened once, on any
thread or worker, to check that it fits and to note how each of its chunks can be read.
"""

import hashlib
import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from jetcal.base.byte_source import Range
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.findings import Finding
from jetcal.config.input_files import InputFile, Normalisation
from jetcal.config.input_options import InputOptions
from jetcal.config.provenance import InputRecord
from jetcal.ntuple.finding import FoundFiles, absolute_friend, repeat_warning
from jetcal.ntuple.formats import errors_name_file
from jetcal.ntuple.formats.tree import ColumnReader, close_trees
from jetcal.ntuple.joined_tree import JoinedTree, open_events
from jetcal.ntuple.normalisation import (
    WeightSums,
    doubt_warnings,
    normalisation_warnings,
    sum_of_weights,
    weight_sums,
)
from jetcal.ntuple.pairing import make_pairs
from jetcal.ntuple.quantities import Quantities
from jetcal.ntuple.read_plan import ReadPlan, Request, make_read_plan
from jetcal.ntuple.setting_warnings import setting_warnings
from jetcal.ntuple.skim_note import UNMATCHED_TREE, SkimNote, raw_value, read_skim_note, truth_value
from jetcal.response.pairs import Pairs

MapInOrder = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`, but free to work on threads or on a cluster."""

Shard = tuple[int, int]
"""Part i of n, with 0 <= i < n."""

WHOLE: Shard = (0, 1)


@dataclass(frozen=True, eq=False)
class Chunk:
    """The entries from `start` up to `stop` of one tree, whose weights get `factor`."""

    path: str
    identity: str
    start: int
    stop: int
    columns: ColumnReader = field(repr=False)
    factor: float = 1.0

    @property
    def entries(self) -> int:
        return self.stop - self.start


def _read_chunk(plan: ReadPlan, chunk: Chunk) -> Pairs:
    try:
        columns = chunk.columns()
    except BadFileError as error:
        if not plan.options.skip_bad_files:
            raise
        nothing = np.empty(0)
        return Pairs(
            truth=nothing,
            reco=nothing,
            weight=nothing,
            event=np.empty(0, np.uint64),
            variables=dict.fromkeys(plan.quantities.variables, nothing),
            cutflow={"events": {"unreadable": chunk.entries}},
            skipped=(f"{error} (entries {chunk.start} to {chunk.stop})",),
            stored=None if plan.quantities.stored is None else nothing,
        )
    # Events with no stored number are counted from a point that only the content decides.
    origin = int.from_bytes(hashlib.sha256(chunk.identity.encode()).digest()[:7])
    with errors_name_file(chunk.path):
        return make_pairs(plan, columns, chunk.entries, chunk.factor, origin + chunk.start)


@dataclass(eq=False, repr=False)
class Dataset:
    """The input of a study, or one shard of it.

    Attributes
    ----------
    found
        The files of all shards.
    inputs
        The record of each tree that this shard reads.
    skipped
        Why files were passed over, if that was allowed.
    """

    plan: ReadPlan
    found: FoundFiles
    warnings: list[Finding]
    chunks: list[Chunk] = field(default_factory=list)
    inputs: list[InputRecord] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    @property
    def options(self) -> InputOptions:
        """With the preset and all defaults written out, so that they repeat the run."""
        options = self.plan.options
        friends = {"friend": list(map(absolute_friend, options.friend))} if options.friend else {}
        return options.model_copy(update=friends)

    @property
    def read(self) -> Callable[[Chunk], Pairs]:
        """Gives the selected truth jets of a chunk, in GeV. It can go to a worker by itself."""
        return partial(_read_chunk, self.plan)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        close_trees()


@dataclass
class _Contents:
    """What was found in one file, or the `failure` for which it is skipped.

    Its `quantities` are the plan's, less the optional ones that it lacks; None if it is empty.
    """

    item: InputFile
    identity: str = ""
    failure: str = ""
    quantities: Quantities | None = None
    records: list[InputRecord] = field(default_factory=list)
    chunks: list[Chunk] = field(default_factory=list)
    sums: WeightSums = field(default=WeightSums(""))


def _filled_trees(tree: JoinedTree, skim: SkimNote | None) -> list[JoinedTree]:
    """A skim has a second tree, for the truth jets with no match."""
    item = tree.file.item
    if skim and (item.friends or item.entries or item.normalisation):
        raise JetcalError("a skim takes no friend, entries or xsec; give those to jetcal skim")
    trees = [tree, JoinedTree(tree.file, tree.file.tree(UNMATCHED_TREE))] if skim else [tree]
    return [each for each in trees if each.entries]


def _first_plan(files: Sequence[InputFile], request: Request) -> tuple[ReadPlan, JoinedTree]:
    """A shard with nothing to read needs one too, or it could not be merged with the others."""
    errors = []
    for even_if_empty, item in itertools.product((False, True), files):
        try:
            with errors_name_file(item.path):
                tree = open_events(item, request.options)
                skim = read_skim_note(tree.file, tree.name)
                filled = _filled_trees(tree, skim)
                if filled or even_if_empty:
                    return make_read_plan(next(iter(filled), tree), request, skim), tree
        except BadFileError as error:
            if not (request.options.skip_bad_files or even_if_empty):
                raise
            errors.append(error)
    raise JetcalError(f"no input is usable: {errors[0]}" if len(files) > 1 else f"{errors[0]}")


def _entries_of(item: InputFile, tree: JoinedTree, part: Shard | None) -> Range:
    first, last = item.entries or (0, tree.entries)
    if last > tree.entries:
        raise JetcalError(f"entries {first}:{last} were asked for, but there are {tree.entries}")
    if part is None:
        return first, first
    index, count = part
    return first + (last - first) * index // count, first + (last - first) * (index + 1) // count


def _contents_of(tree: JoinedTree, plan: ReadPlan, part: Shard | None) -> _Contents:
    item = tree.file.item
    contents = _Contents(item, tree.identity)
    skim = read_skim_note(tree.file, tree.name)
    filled = _filled_trees(tree, skim)
    origin: dict[str, Any] = {"origins": list(skim.origins) if skim else [tree.main.identity]}
    branches = []
    if filled:
        contents.quantities = plan.quantities_in(filled[0], skim)
        branches = contents.quantities.branches
        origin["truth"] = truth_value(plan.options.truth, skim)
        origin["reco"] = raw_value(plan.options.reco, skim)
    for each in filled or [tree]:
        start, stop = _entries_of(item, each, part) if filled else (0, 0)
        record = InputRecord(
            path=each.path,
            tree=each.name,
            identity=each.identity,
            entries=each.entries,
            start=start,
            stop=stop,
            **origin,
        )
        contents.records.append(record)
        for first, last in each.ranges(branches, start, stop, plan.chunk_entries):
            reader = each.reader(branches, first, last)
            contents.chunks.append(Chunk(each.path, each.identity, first, last, reader))
    if item.normalisation:
        contents.sums = weight_sums(item, tree, plan)
    return contents


def _look_into(
    plan: ReadPlan,
    is_whole_run: bool,
    task: tuple[InputFile, Shard | None],
    tree: JoinedTree | None = None,
) -> _Contents:
    """The task is a file and the part of its entries to read, if any. `tree` may be open."""
    item, part = task
    try:
        with errors_name_file(item.path):
            contents = _contents_of(
                tree or open_events(item, plan.model.request.options), plan, part
            )
            if item.normalisation and is_whole_run and plan.options.skip_bad_files:
                for chunk in contents.chunks:  # A damaged file must stay out of the sum of weights.
                    chunk.columns()
            return contents
    except BadFileError as error:
        if not plan.options.skip_bad_files:
            raise
        return _Contents(item, failure=str(error))


def _is_copy(one: _Contents, other: _Contents) -> bool:
    """An identity stems from a part of the file, so all that would be read is compared too."""
    if one.item.entries != other.item.entries:
        return True
    if [chunk.stop for chunk in one.chunks] != [chunk.stop for chunk in other.chunks]:
        return False
    for left, right in zip(one.chunks, other.chunks, strict=True):
        columns = zip(left.columns().values(), right.columns().values(), strict=True)
        if not all(a.values.tobytes() == b.values.tobytes() for a, b in columns):
            return False
    return True


def _without_copies(files: Iterable[_Contents], warnings: list[Finding]) -> Iterator[_Contents]:
    by_identity: dict[str, list[_Contents]] = {}
    for contents in files:
        alike = by_identity.setdefault(contents.identity, [])
        if first := next((other for other in alike if _is_copy(contents, other)), None):
            warnings.append(repeat_warning(contents.item, first.item))
            continue
        if alike:
            update = {"identity": f"{contents.identity}#{len(alike)}"}
            contents.records = [record.model_copy(update=update) for record in contents.records]
        alike.append(contents)
        yield contents


def _assemble(dataset: Dataset, files: Sequence[_Contents], own: Container[InputFile]) -> None:
    """Take the entries of the files in `own`. Any others count only in the sums of weights."""
    failed = [contents for contents in files if contents.failure]
    used = list(_without_copies((each for each in files if not each.failure), dataset.warnings))
    dataset.skipped += [contents.failure for contents in failed if contents.item in own]
    dataset.warnings += normalisation_warnings([c.item for c in used], [c.item for c in failed])
    sums: dict[Normalisation, list[WeightSums]] = {}
    for contents in used:
        if contents.item.normalisation:
            sums.setdefault(contents.item.normalisation, []).append(contents.sums)
    totals = {sample: sum_of_weights(sample, sums[sample]) for sample in sums}
    dataset.warnings += [text for sample in sums for text in doubt_warnings(sample, sums[sample])]
    for contents in (each for each in used if each.item in own):
        factor = contents.item.factor
        update: dict[str, Any] = {}
        if sample := contents.item.normalisation:
            update["sample"] = sample.specification
            update["sample_factor"] = sample.cross_section / totals[sample]
            update["sample_sum"] = totals[sample]
            update["sample_basis"] = contents.sums.basis
            factor *= update["sample_factor"]
        update["factor"] = factor
        dataset.inputs += [record.model_copy(update=update) for record in contents.records]
        dataset.chunks += [replace(chunk, factor=factor) for chunk in contents.chunks]
        if contents.quantities is None:
            dataset.warnings.append(Finding("empty_file", f"{contents.item.path} has no entries"))
        else:
            common = dataset.plan.quantities.common_with(contents.quantities)
            dataset.plan = replace(dataset.plan, quantities=common)


def open_dataset(
    found: FoundFiles, request: Request, shard: Shard = WHOLE, map_in_order: MapInOrder = map
) -> Dataset:
    """Check the files and divide them into chunks.

    A `shard` takes whole files if there are enough for all, and else a range of entries of each.
    """
    index, count = shard
    if not 0 <= index < count:
        raise JetcalError(f"there is no shard {index} of {count}: they are numbered from 0")
    found = found.with_friends(request.options.friend).without_repeats()
    if len(found.files) >= count:
        own = dict.fromkeys(found.files[index::count], WHOLE)
    else:
        own = dict.fromkeys(found.files, shard)
    # The sum of weights of a sample takes all its files, also those of other shards.
    samples = {item.normalisation for item in own}
    summed = {sample for sample in samples if sample and not sample.sum_of_weights}
    needed = [item for item in found.files if item in own or item.normalisation in summed]

    plan, tree = _first_plan([*own, *(item for item in found.files if item not in own)], request)
    first = tree.file.item
    dataset = Dataset(plan, found, [*found.warnings, *setting_warnings(plan, tree, first.tree)])
    look_into = partial(_look_into, plan, shard == WHOLE)
    contents = {first: look_into((first, own.get(first)), tree)} if first in needed else {}
    others = [(item, own.get(item)) for item in needed if item != first]
    if any(item.in_memory for item in needed):
        map_in_order = map
    contents |= {
        task[0]: each for each, task in zip(map_in_order(look_into, others), others, strict=True)
    }
    _assemble(dataset, [contents[item] for item in needed], own)
    return dataset
