"""Warnings about input options that work, but may not do what the user expects."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.config.presets import PRESETS
from jetcal.ntuple.expressions import Branch, joined
from jetcal.ntuple.guessing import guess_event_branches
from jetcal.ntuple.joined_tree import JoinedTree
from jetcal.ntuple.pairing import make_pairs
from jetcal.ntuple.read_plan import ReadPlan

# Ordinary jets of one collection lie further apart than the matching distance, and lose far fewer.
_NOTABLE_LOSS = 0.02


def _weights_beside(tree: JoinedTree) -> Iterator[str]:
    yield from guess_event_branches(tree.short_names)["weight"]
    for other in tree.other_trees():
        if other.entries == tree.entries:
            for name in guess_event_branches(list(other.branch_names))["weight"]:
                yield f"{other.name}.{name}"


def _about_weights(plan: ReadPlan, tree: JoinedTree) -> Iterator[Finding]:
    preset = PRESETS.get(plan.options.preset or "")
    if plan.options.weight is not None:
        return
    if likely := next(_weights_beside(tree), None):
        yield (
            Finding(
                "unweighted",
                f"events are not weighted, though there is a branch {likely!r}; give it as "
                "--weight, or confirm with --weight 1",
            )
        )
    elif preset and "truth_eta" in preset.required:  # An experiment's own format has weights.
        yield Finding(
            "unweighted", f"there is no {preset.optional['weight']}, so events are not weighted"
        )


def _about_matching(plan: ReadPlan) -> Iterator[Finding]:
    wanted = plan.quantities
    options = plan.options
    is_directed = wanted.truth.directed and wanted.reco.directed
    if not wanted.matched and wanted.truth.phi and wanted.reco.phi:
        yield Finding(
            "matching", "not all four directions are given, so jets are taken as already paired"
        )
    if wanted.match_index and not is_directed:
        yield Finding(
            "matching",
            "not all four directions are given, so dR of the stored matches is unchecked",
        )
    if "max_dr" in options.model_fields_set and not (is_directed or options.dr):
        yield Finding(
            "unused_setting",
            "--max-dr has no effect on paired jets, unless --dr names their stored distance",
        )


def _about_mixed_collection(plan: ReadPlan, tree: JoinedTree) -> Iterator[Finding]:
    """Compare the cuts on reco jets with the same conditions applied before matching."""
    wanted = plan.quantities
    cuts = [(text, node) for text, node in wanted.cuts if plan.level(node) == "reco"]
    if not (cuts and wanted.matched and plan.jagged) or wanted.reco_selection:
        return
    selection = joined("and", [node for _, node in cuts])
    with suppress(JetcalError):  # The pass over the jets will report it.
        columns = tree.sample(wanted.branches)
        early = replace(plan, quantities=replace(wanted, reco_selection=selection))
        kept, possible = (
            np.isfinite(make_pairs(p, columns, tree.sampled).reco).sum() for p in (plan, early)
        )
        if possible - kept > max(_NOTABLE_LOSS * possible, 2):
            yield (
                Finding(
                    "cut_after_matching",
                    f"the cut {cuts[0][0]!r} loses {1 - kept / possible:.0%} of the pairs, "
                    "whose truth jet was matched to an object that fails it; to choose the "
                    "reco jets before matching, give it as --select-reco",
                )
            )


def setting_warnings(plan: ReadPlan, tree: JoinedTree, named_tree: str | None) -> list[Finding]:
    options = plan.options
    wanted = plan.quantities
    doubts = [
        *_about_weights(plan, tree),
        *_about_matching(plan),
        *_about_mixed_collection(plan, tree),
    ]
    preset = PRESETS.get(options.preset or "")
    if preset and preset.caveat and options.reco == preset.value_of("reco", options.quantity):
        doubts.append(Finding("scaled_reco", preset.caveat))
    if bool(options.truth_mass) != bool(options.reco_mass):
        given, other = ("truth", "reco") if options.truth_mass else ("reco", "truth")
        doubts.append(
            Finding(
                "mixed_masses",
                f"only --{given}-mass is given, so the {other} mass is the usual one; if the "
                f"first is groomed, give --{other}-mass too",
            )
        )
    if (asked := named_tree or options.tree) and tree.name is None:
        doubts.append(
            Finding(
                "unused_setting",
                f"the tree {asked!r} has no effect on {tree.path}, which is one table",
            )
        )
    if isinstance(wanted.event, Branch) and plan.level(wanted.event) == "event":
        numbers = tree.sample([wanted.event])[wanted.event].values
        if len(numbers) > 100 and (numbers == numbers[0]).all():
            doubts.append(
                Finding(
                    "constant_event_number",
                    f"{options.event!r} is {numbers[0]} in the first {tree.sampled} entries "
                    f"of {tree.path}, so a holdout takes them for one event; name another "
                    "branch with --event",
                )
            )
    return doubts
