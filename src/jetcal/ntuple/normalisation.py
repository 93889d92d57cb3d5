"""Samples weighted to their cross sections: the factor is that over the sum of their weights."""

from collections.abc import Iterable, Sequence

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.ntuple.chunks import entry_ranges
from jetcal.ntuple.expressions.nodes import Branch, Node, branches_in
from jetcal.ntuple.files.input_file import InputFile, Normalisation
from jetcal.ntuple.joined_tree import RUNS_TREE, JoinedTree, sum_over_runs
from jetcal.ntuple.selection.collection import Collection
from jetcal.ntuple.selection.read_plan import ReadPlan

_GENERATOR_WEIGHT = Branch("genWeight")
_ENTRIES_AT_ONCE = 2_000_000


def _stored_sum(tree: JoinedTree, name: str) -> float | None:
    """From the tree Runs, which also counts the events that a filter has dropped since."""
    if RUNS_TREE not in tree.file.tree_names:
        return None
    runs = tree.file.tree(RUNS_TREE)
    # Version 6 of NanoAOD ends these names with an underscore.
    return next((sum_over_runs(runs, n) for n in (name, f"{name}_") if runs.has(n)), None)


def _sum_over_events(item: InputFile, tree: JoinedTree, plan: ReadPlan, weight: Node) -> float:
    """Before any cut. In flat rows, those that repeat the event number before them count once."""
    if plan.level(weight) != "event":
        raise JetcalError(
            "the weight is per jet, so xsec needs the events' sum of weights as sumw="
        )
    event = None if plan.jagged else plan.quantities.event
    branches, total, previous = branches_in(weight, event), 0.0, np.nan
    first, last = item.entries or (0, tree.entries)
    for start, stop in entry_ranges(first, last, tree.boundaries(branches), _ENTRIES_AT_ONCE):
        events = Collection(tree.read(branches, start, stop), stop - start)
        weights = events.floats(weight)
        if event is not None and stop > start:
            numbers = events.floats(event)
            weights, previous = weights[np.diff(numbers, prepend=previous) != 0], numbers[-1]
        total += weights[np.isfinite(weights)].sum()
    return total


def sum_of_weights(item: InputFile, tree: JoinedTree, plan: ReadPlan) -> float:
    """Of one file. A factor beside the generator's weight, such as for pileup, stays out of it."""
    if item.normalisation and item.normalisation.sum_of_weights:
        return 0.0
    weight, stored = plan.quantities.weight, None
    used = branches_in(weight)
    if item.entries in (None, (0, tree.entries)):
        if _GENERATOR_WEIGHT in used or not tree.has(_GENERATOR_WEIGHT.name):
            stored = _stored_sum(tree, "genEventSumw")
        elif not used and (count := _stored_sum(tree, "genEventCount")) is not None:
            stored = count * Collection({}, 1).floats(weight)[0]
    if stored is not None or not tree.entries:
        return stored or 0.0
    if _GENERATOR_WEIGHT in used:
        weight = _GENERATOR_WEIGHT
    return _sum_over_events(item, tree, plan, weight)


def sample_factors(sums: Iterable[tuple[InputFile, float]]) -> dict[Normalisation, float]:
    """From the sum of weights of each file that is used."""
    totals: dict[Normalisation, float] = {}
    for item, total in sums:
        if sample := item.normalisation:
            totals[sample] = sample.sum_of_weights or totals.get(sample, 0.0) + total
    for sample, total in totals.items():
        if not total > 0:
            raise JetcalError(
                f"the weights of the sample {sample.specification} add up to {total:g}"
            )
    return {sample: sample.cross_section / total for sample, total in totals.items()}


def normalisation_warnings(inputs: Sequence[InputFile], skipped: Sequence[InputFile]) -> list[str]:
    patterns: dict[Normalisation, set[str]] = {}
    for item in inputs:
        if item.normalisation and item.listed_as and not item.normalisation.sample:
            patterns.setdefault(item.normalisation, set()).add(item.listed_as)
    found = [
        f"{' and '.join(sorted(names)[:3])} have the same {sample.specification}, and are taken as "
        "one sample; if they are different processes, give each its own sample=NAME"
        for sample, names in patterns.items()
        if len(names) > 1
    ]
    bare = [item for item in inputs if not item.normalisation and item.factor == 1]
    if bare and any(item.normalisation for item in inputs):
        found.append(
            f"{bare[0].path} has no cross section as other files do, so its weights stay as they "
            "are"
        )
    given = (item.normalisation for item in skipped if item.normalisation)
    return found + [
        f"the sample {sample.specification} lacks skipped files, which its sumw does not allow for"
        for sample in dict.fromkeys(given)
        if sample.sum_of_weights
    ]
