"""Many ntuples as one sequence of chunks, each of which reads as pairs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.config.file_names import InMemory
from jetcal.config.input_options import InputOptions
from jetcal.config.provenance import InputRecord
from jetcal.ntuple import file_pool
from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.files.expansion import expand_input_files
from jetcal.ntuple.files.friends import absolute_friend, with_friends
from jetcal.ntuple.files.input_file import local_paths, without_repeats
from jetcal.ntuple.formats.bad_file import BadFileError, errors_name_file
from jetcal.ntuple.formats.columns import Column
from jetcal.ntuple.selection.pairing import make_pairs
from jetcal.ntuple.selection.read_plan import ReadPlan
from jetcal.ntuple.survey import MapInOrder, Survey, visit_all
from jetcal.ntuple.visit import ALL_ENTRIES, NO_ENTRIES, Chunk, Visitor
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
    files
        Specifications of the whole input, of all shards, that work from any directory.
    paths
        Those of all these files and their friends.
    """

    plan: ReadPlan
    options: InputOptions
    chunks: list[Chunk]
    inputs: list[InputRecord]
    files: list[str]
    paths: list[str]
    warnings: list[str]
    skipped: list[str]

    @property
    def counts_unmatched(self) -> bool:
        """Whether the truth jets that found no match are known."""
        return self.plan.counts_unmatched

    def _columns(self, chunk: Chunk) -> dict[Branch, Column]:
        if chunk.shortcut:
            return chunk.shortcut.read()
        with file_pool.opened_tree(chunk.location) as tree:
            return tree.read(self.plan.quantities.branches, chunk.start, chunk.stop)

    def read(self, chunk: Chunk) -> Pairs:
        """The selected truth jets of a chunk, in GeV. Safe to call from several threads."""
        path = chunk.location.item.path
        try:
            columns = self._columns(chunk)
        except BadFileError as error:
            if not self.options.skip_bad_files:
                raise
            return Pairs(
                *(np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.uint64)),
                variables={name: np.empty(0) for name in self.plan.quantities.variables},
                cutflow={"events": {"unreadable": chunk.entries}},
                skipped=(f"{error} (entries {chunk.start} to {chunk.stop})",),
                stored=None if self.plan.quantities.stored is None else np.empty(0),
            )
        # Events with no stored number are counted from a point that only the content decides.
        origin = int.from_bytes(hashlib.sha256(chunk.location.identity.encode()).digest()[:7])
        with errors_name_file(path):
            return make_pairs(self.plan, columns, chunk.entries, chunk.factor, origin + chunk.start)

    def close(self) -> None:
        """Close the files. A later `read` opens them again."""
        file_pool.release(chunk.location for chunk in getattr(self, "chunks", ()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {"plan": self.plan, "options": self.options}


def open_dataset(
    files: Any,
    options: InputOptions,
    variables: Sequence[str] = (),
    shard: tuple[int, int] | None = None,
    *,
    if_known: Sequence[str] = (),
    map_in_order: MapInOrder = map,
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
    if_known
        Further variables, which are left out if the files lack them.
    map_in_order
        How the files are visited, which may be in parallel.
    """
    index, count = shard or (0, 1)
    if not 0 <= index < count:
        raise JetcalError(f"there is no shard {index} of {count}: they are numbered from 0")
    inputs, warnings = without_repeats(with_friends(expand_input_files(files), options.friend))
    by_file = len(inputs) >= count
    own = inputs[index::count] if by_file else inputs
    parts = dict.fromkeys(own, ALL_ENTRIES if by_file else (index, count))
    # The sum of weights of a sample takes all its files, also those of other shards.
    summed = {
        i.normalisation for i in own if i.normalisation and not i.normalisation.sum_of_weights
    }
    tasks = [
        (i, parts.get(i, NO_ENTRIES)) for i in inputs if i in parts or i.normalisation in summed
    ]
    if any(isinstance(item.address, InMemory) for item in inputs):
        map_in_order = map
    survey = Survey(options, variables, if_known, warnings=warnings)
    plan, first, tree = survey.first_plan([*own, *(item for item in inputs if item not in parts)])
    verify = options.skip_bad_files and count == 1
    visitor = Visitor(options, variables, if_known, plan, first.path, verify)
    try:
        visits = visit_all(visitor, tasks, (first, tree), map_in_order)
        plan = survey.add(plan, visits, set(parts))
    except BaseException:
        file_pool.release_idle()
        raise
    friends = {"friend": list(map(absolute_friend, options.friend))} if options.friend else {}
    return Dataset(
        plan=plan,
        options=plan.options.model_copy(update=friends),
        chunks=survey.chunks,
        inputs=survey.inputs,
        files=[item.specification for item in inputs],
        paths=local_paths(inputs),
        warnings=survey.warnings,
        skipped=survey.skipped,
    )
