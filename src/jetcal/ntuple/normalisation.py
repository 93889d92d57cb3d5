"""Samples weighted to their cross sections.

An event's weight is multiplied by the cross section over Σg, where g is the generator's part of
that very weight and the sum runs over all generated events. A filter may have dropped some since.
NanoAOD still counts those in its tree Runs, but only for a reference weight r, which is genWeight
or 1. So

    Σg = (Σr in Runs) × (Σg of the entries that are read) / (Σr of all stored entries).

That is exact if no event was dropped, or if g is proportional to r. Otherwise it takes the
filter's efficiency to be the same under both weights, and a warning says so.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jetcal.base.byte_source import Range
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.config.input_files import InputFile, Normalisation
from jetcal.config.presets import PRESETS
from jetcal.ntuple.collection import Collection
from jetcal.ntuple.expressions import Branch, Node, Number, branches_in, factors, joined, parse
from jetcal.ntuple.joined_tree import RUNS_TREE, JoinedTree, sum_over_runs
from jetcal.ntuple.read_plan import ReadPlan

_GEN_WEIGHT = Branch("genWeight")
_GENERATOR_WEIGHTS = (_GEN_WEIGHT, Branch("Generator_weight"), Branch("LHEWeight_originalXWGTUP"))
_ENTRIES_AT_ONCE = 2_000_000
_SINGLE_PRECISION = 1e-6


@dataclass(frozen=True)
class WeightSums:
    """What one file adds to the Σg of its sample.

    Attributes
    ----------
    basis
        Where the sums are from, for the report.
    direct
        Σg, if it needs no conversion.
    generated, read, stored
        Otherwise the three sums of the formula. They are added over the files before they are
        divided, since a small file may have no entries, or weights that cancel.
    """

    basis: str
    direct: float = 0.0
    generated: float = 0.0
    read: float = 0.0
    stored: float = 0.0
    doubt: str = ""


class _Moments(NamedTuple):
    """Sums over events of g and r, and the number of rows that differ in g from their event."""

    events: float
    g: float
    r: float
    gg: float
    gr: float
    rr: float
    uneven_rows: float

    @property
    def are_proportional(self) -> bool:
        """Only then is the Cauchy-Schwarz inequality an equality."""
        return math.isclose(self.gr**2, self.gg * self.rr, rel_tol=_SINGLE_PRECISION)


def _moments(tree: JoinedTree, plan: ReadPlan, g: Node, r: Node, entries: Range) -> _Moments:
    """Before any cut. In flat rows, those that repeat the event number before them count once."""
    event = None if plan.jagged else plan.quantities.event
    branches = branches_in(g, r, event)
    total = np.zeros(len(_Moments._fields))
    for start, stop in tree.ranges(branches, *entries, _ENTRIES_AT_ONCE):
        first = max(start - 1, entries[0])  # With the row before, to compare with.
        rows = Collection(tree.read(branches, first, stop), stop - first)
        weights = np.array([rows.floats(g), rows.floats(r)])
        weights[~np.isfinite(weights)] = 0
        repeats = np.zeros(rows.size, np.bool_)
        if event is not None:
            numbers = rows.values(event)
            repeats[1:] = numbers[1:] == numbers[:-1]
        uneven = np.count_nonzero(repeats[1:] & (np.diff(weights[0]) != 0))
        repeats[: start - first] = True
        own, reference = weights[:, ~repeats]
        products = (own @ own, own @ reference, reference @ reference)
        total += np.array([len(own), own.sum(), reference.sum(), *products, uneven])
    return _Moments(*total)


def _generator_weight(tree: JoinedTree, plan: ReadPlan) -> tuple[Node, str]:
    """g, and a name for it. Factors beside a known generator weight, as for pileup, stay out."""
    weight = plan.quantities.weight
    if any(tree.is_runs(tree.owner(branch.name)[0]) for branch in branches_in(weight)):
        raise JetcalError(f"the weight uses a sum from {RUNS_TREE}, so xsec would divide twice")
    known = set(_GENERATOR_WEIGHTS)
    if (preset := PRESETS.get(plan.options.preset or "")) and "weight" in preset.optional:
        known.update(branches_in(parse(preset.optional["weight"], tree.has)))
    own = [part for part in factors(weight) if known.intersection(branches_in(part))]
    g = joined("*", own) if own else weight
    if plan.level(g) != "event":
        raise JetcalError(
            "the weight is per jet, so xsec needs the events' sum of weights as sumw="
        )
    if isinstance(g, Branch):
        return g, g.name
    if own and len(own) < len(factors(weight)):
        return g, f"the factors of {plan.options.weight} that use {branches_in(g)[0].name}"
    return g, plan.options.weight or "1"


def _from_runs(tree: JoinedTree, name: str) -> float | None:
    if RUNS_TREE not in tree.file.tree_names:
        return None
    runs = tree.file.tree(RUNS_TREE)
    # Version 6 of NanoAOD ends these names with an underscore.
    return next((sum_over_runs(runs, n) for n in (name, f"{name}_") if runs.has(n)), None)


def weight_sums(item: InputFile, tree: JoinedTree, plan: ReadPlan) -> WeightSums:
    """Of a file in a normalised sample."""
    whole = (0, tree.entries)
    entries = item.entries or whole
    if item.normalisation and item.normalisation.sum_of_weights:
        doubt = "only some entries are read, and its sumw must be for those alone"
        return WeightSums("given as sumw", doubt="" if entries == whole else doubt)
    count = _from_runs(tree, "genEventCount")
    sumw = _from_runs(tree, "genEventSumw")
    is_counted = count is not None and (sumw is None or not branches_in(plan.quantities.weight))
    generated, origin = (count, "genEventCount") if is_counted else (sumw, "genEventSumw")
    if not tree.entries:
        return WeightSums("", generated=generated or 0.0)
    g, name = _generator_weight(tree, plan)
    if g == _GEN_WEIGHT and sumw is not None and entries == whole:
        return WeightSums(f"genEventSumw in {RUNS_TREE}", direct=sumw)

    is_reference_stored = is_counted or tree.has(_GEN_WEIGHT.name)
    r: Node = Number(1.0) if is_counted else _GEN_WEIGHT
    if generated is None or not is_reference_stored:
        r = next(iter(branches_in(g)), g)
    read = _moments(tree, plan, g, r, entries)
    doubt = ""
    if read.uneven_rows:
        doubt = f"{name} differs among the rows of an event, and the first of each was summed"
    if generated is None:
        return WeightSums(f"{name}, summed over the stored events", direct=read.g, doubt=doubt)

    stored = read if entries == whole else _moments(tree, plan, g, r, whole)
    if count == stored.events or math.isclose(stored.r, generated, rel_tol=_SINGLE_PRECISION):
        generated = stored.r  # No event was dropped.
    elif not is_reference_stored:
        doubt = f"there is no genWeight, so {origin} is taken to be the sum of what the weight uses"
    elif not stored.are_proportional:
        doubt = f"a filter dropped events whose {name} is unknown, so its efficiency is by {origin}"
    basis = f"{name} of the entries read, scaled by {origin} in {RUNS_TREE} for dropped events"
    return WeightSums(basis, generated=generated, read=read.g, stored=stored.r, doubt=doubt)


def sum_of_weights(sample: Normalisation, sums: Sequence[WeightSums]) -> float:
    """From the sums of each of its files that is used."""
    stored = sum(each.stored for each in sums)
    conversion = sum(each.read for each in sums) / stored if stored else 1.0
    total = sample.sum_of_weights or sum(each.direct + each.generated * conversion for each in sums)
    if not total > 0:
        raise JetcalError(f"the weights of the sample {sample.specification} add up to {total:g}")
    return float(total)


def doubt_warnings(sample: Normalisation, sums: Sequence[WeightSums]) -> list[Finding]:
    start = f"the sample {sample.specification} may be normalised wrongly against others"
    remedy = "" if sample.sum_of_weights else "; give this weight's sum before any filter as sumw="
    doubts = dict.fromkeys(each.doubt for each in sums if each.doubt)
    return [Finding("normalisation", f"{start}: {doubt}{remedy}") for doubt in doubts]


def normalisation_warnings(
    inputs: Sequence[InputFile], skipped: Sequence[InputFile]
) -> list[Finding]:
    patterns: dict[Normalisation, set[str]] = {}
    for item in inputs:
        if item.normalisation and item.listed_as and not item.normalisation.sample:
            patterns.setdefault(item.normalisation, set()).add(item.listed_as)
    found = [
        Finding(
            "normalisation",
            f"{' and '.join(sorted(names)[:3])} have the same {sample.specification}, and are "
            "taken as one sample; if they are different processes, give each its own "
            "sample=NAME",
        )
        for sample, names in patterns.items()
        if len(names) > 1
    ]
    bare = [item for item in inputs if not item.normalisation and item.factor == 1]
    if bare and any(item.normalisation for item in inputs):
        found.append(
            Finding(
                "normalisation",
                f"{bare[0].path} has no cross section as other files do, so its weights stay "
                "as they are",
            )
        )
    given = (item.normalisation for item in skipped if item.normalisation)
    return found + [
        Finding(
            "normalisation",
            f"the sample {sample.specification} lacks skipped files, which its sumw does not "
            "allow for",
        )
        for sample in dict.fromkeys(given)
        if sample.sum_of_weights
    ]
